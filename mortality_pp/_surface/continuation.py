"""Continuing a fit's indexes by their processes."""

import numpy as np

from .._core.engine import Fitted, Future
from .._numerics.jit import Floats
from .indexes import continue_indexes, order_from
from .terms import Dynamics


def continued(
    fitted: Fitted,
    dynamics: list[Dynamics],
    pasts: dict[str, Floats],
    future: Future,
    years: np.ndarray,
) -> dict[str, Floats]:
    """Return the indexes over the fitted and these future years."""
    step = years[0] - fitted.data["year"].values[-1]
    indexes = {
        name: np.concatenate([past, np.empty((*past.shape[:2], years.size))], axis=2)
        for name, past in pasts.items()
    }
    for _, naming, name, rows in dynamics:
        attrs, series = fitted.posterior[naming("sigma")].attrs, indexes[name][:, rows]
        bases = ("drift", "mean", "sigma", "correlation", "ar", "ma")
        parameters = {
            base: fitted.draws(naming(base)) for base in bases if naming(base) in fitted.posterior
        }
        known, steps = int(attrs["known"]), np.full(series.shape[2], float(step))
        if name != "gamma":
            steps[1:] = np.diff(np.append(fitted.data["year"], years))
        shocks = future.shocks(*series[..., known:].shape)
        series[..., known:] = continue_indexes(
            series[..., :known], order_from(attrs), parameters, steps[known:], shocks
        )
    return indexes
