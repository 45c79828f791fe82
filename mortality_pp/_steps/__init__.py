"""PyMC step methods around the kernels, and the drivers that run them."""
