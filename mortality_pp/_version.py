__version__ = "0.1.0"

# Raise this when a stored fit changes shape, and migrate the older ones in _workflow/storage.py.
FORMAT_VERSION = 2
