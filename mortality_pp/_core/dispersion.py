"""The maximum-likelihood dispersion, given the predictor."""

import numpy as np
from scipy import optimize

from .._numerics import likelihood
from .._numerics.jit import Floats

# Beyond this the negative binomial is the Poisson for any real count.
LARGEST_LOG_DISPERSION = 17.0
_LEAST_VARIANCE = 1e-16
# The search for the slope's root goes up from here in such steps of the log dispersion.
_FIRST_TRIAL = -4.0
_TRIAL_STEP = 2.0
_DIFFERENCE = 1e-3
_TOLERANCE = 1e-7


def _height(cells: likelihood.Cells, eta: Floats, log_dispersion: float) -> float:
    unused_score = np.empty(eta.size)
    varying = likelihood.log_likelihood(cells, eta, log_dispersion, unused_score)
    return varying + likelihood.log_normaliser(cells, log_dispersion)


def _log_sd(cells: likelihood.Cells, eta: Floats) -> float:
    variance = np.average((cells.response - eta) ** 2, weights=cells.weight)
    return 0.5 * np.log(max(variance, _LEAST_VARIANCE))


def _log_dispersion_of_counts(cells: likelihood.Cells, eta: Floats) -> float:
    def slope(at: float) -> float:
        return _height(cells, eta, at + _DIFFERENCE) - _height(cells, eta, at - _DIFFERENCE)

    # The slope far out drowns in rounding, so its sign comes from the score test.
    mean = cells.size * np.exp(eta)
    excess_variance = cells.weight @ ((cells.response - mean) ** 2 - cells.response)
    if not excess_variance > 0:
        return LARGEST_LOG_DISPERSION
    for top in np.arange(_FIRST_TRIAL, LARGEST_LOG_DISPERSION, _TRIAL_STEP):
        if slope(top) < 0:
            bottom = top - _TRIAL_STEP
            is_bracketed = slope(bottom) > 0
            return optimize.brentq(slope, bottom, top, xtol=_TOLERANCE) if is_bracketed else top
    return LARGEST_LOG_DISPERSION


def most_likely_dispersion(cells: likelihood.Cells, eta: Floats) -> tuple[float, float]:
    """Return the best log dispersion, and the log-likelihood there up to a constant."""
    is_normal = cells.family == likelihood.GAUSSIAN
    best = _log_sd(cells, eta) if is_normal else _log_dispersion_of_counts(cells, eta)
    return best, _height(cells, eta, best)
