"""The least-squares estimate, which also fixes the scale of kappa in the posterior."""

import numpy as np
import xarray as xr

from ..._core.likelihoods import Lognormal, Observations
from ..._errors import listing
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from ..._surface.classical import Maximiser
from ..._surface.setup import Setup
from ..._surface.terms import Terms, prepare

_LEAST_VARIANCE = 1e-9  # Keeps logarithms finite on data that the model fits exactly.


def least_squares(data: xr.Dataset, by_age: bool) -> tuple[Draws, bool]:
    """Return the estimate, with sum(beta) = 1 and sum(kappa) = 0, and whether it converged."""
    terms = Terms(likelihood=Lognormal())
    maximiser = Maximiser(Setup.of(terms, prepare(terms, data, "LeeCarter")))
    best, hyper = maximiser.search()
    found, _ = maximiser.parameters(best.values, hyper)

    level = found["kappa"].mean()
    scale = found["beta"].sum()
    alpha = found["alpha"] + level * found["beta"]
    beta = found["beta"] / scale
    kappa = (found["kappa"] - level) * scale

    cells = Observations.of(data, Lognormal())
    weight = cells.on_grid(cells.weight)
    errors = cells.on_grid(cells.response) - alpha[:, None] - np.outer(beta, kappa)
    pooled_axis = 1 if by_age else None
    mean_square = (weight * errors**2).sum(pooled_axis) / weight.sum(pooled_axis)

    estimate = {
        "alpha": alpha,
        "beta": beta,
        "kappa": kappa,
        "drift": found["drift"][0] * scale,
        "innovation_variance": (found["sigma"][0] * scale) ** 2 + _LEAST_VARIANCE,
        "observation_variance": mean_square + _LEAST_VARIANCE,
    }
    return estimate, best.converged


def on_bounds(estimate: Draws, ages: Floats) -> dict[str, str]:
    """Describe each variance whose estimate is 0."""
    found = {}
    for name in ("innovation_variance", "observation_variance"):
        is_zero = np.asarray(estimate[name] < 2 * _LEAST_VARIANCE)
        if is_zero.any():
            found[name] = f"is 0 at age {listing(ages[is_zero])}" if is_zero.ndim else "is 0"
    return found
