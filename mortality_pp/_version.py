__version__ = "0.1.0"

# Raise this when a stored fit changes shape, keep the older ones readable, and add fixtures.
FORMAT_VERSION = 2
