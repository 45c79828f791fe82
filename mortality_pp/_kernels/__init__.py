"""Numerical kernels on plain arrays. Nothing here knows PyMC or xarray."""
