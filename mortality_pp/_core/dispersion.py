"""The maximum-likelihood dispersion, given the predictor."""

import numpy as np
from scipy import optimize

from .._numerics import likelihood
from .._numerics.jit import Floats

# Beyond this the negative binomial is the Poisson for any real count.
LARGEST_LOG_DISPERSION = 17.0


def most_likely_dispersion(cells: likelihood.Cells, eta: Floats) -> tuple[float, float]:
    """Return the best log dispersion, and the log-likelihood there up to a constant."""

    def height(log_dispersion: float) -> float:
        kernel_part = likelihood.log_likelihood(cells, eta, log_dispersion, np.empty(eta.size))
        return kernel_part + likelihood.log_normaliser(cells, log_dispersion)

    if cells.family == likelihood.GAUSSIAN:
        best = 0.5 * np.log(
            max(np.average((cells.response - eta) ** 2, weights=cells.weight), 1e-16)
        )
        return best, height(best)

    def slope(log_dispersion: float) -> float:
        return height(log_dispersion + 1e-3) - height(log_dispersion - 1e-3)

    # The slope far out drowns in rounding, so its sign comes from the score test.
    mean = cells.size * np.exp(eta)
    overdispersed = cells.weight @ ((cells.response - mean) ** 2 - cells.response) > 0
    best = LARGEST_LOG_DISPERSION
    for top in np.arange(-4.0, LARGEST_LOG_DISPERSION, 2.0) if overdispersed else ():
        if slope(top) < 0:
            best = optimize.brentq(slope, top - 2, top, xtol=1e-7) if slope(top - 2) > 0 else top
            break
    return best, height(best)
