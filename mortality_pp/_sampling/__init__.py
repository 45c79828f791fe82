"""Step-method machinery, drivers and convergence checks, for no particular model."""
