"""A zoo of Bayesian mortality models on PyMC, with life tables and forecasts."""

import lazy_loader as _lazy

# Names are listed in __init__.pyi and imported on first use, because PyMC takes seconds.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
