"""Weights for an ensemble, from how its members would have forecast the latest years."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import optimize

from .._core.model import Model
from .._data.dataset import keys_of, split
from .._errors import collected
from .._sampling.drivers import Settings
from .backtest import divided, recent_origins, simulated
from .parallel import task_seed
from .scores import as_observed, log_observed

_PATHS = 400


def best_mixture(errors: NDArray, distances: NDArray) -> NDArray:
    """Minimise a mixture's CRPS, w'errors - w'distances w / 2, over the simplex."""
    count, scale = errors.size, errors.mean() + 1e-300
    found = optimize.minimize(
        lambda w: (w @ errors - w @ distances @ w / 2) / scale,
        np.full(count, 1 / count),
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints=optimize.LinearConstraint(np.ones(count), 1, 1),
        tol=1e-10,
    )
    return np.maximum(found.x, 0) / np.maximum(found.x, 0).sum()


def stacked_weights(
    models: Sequence[Model],
    data: xr.Dataset,
    method: str,
    settings: Settings,
    horizon: int,
    by_horizon: bool,
) -> NDArray:
    """Return (horizon, model), with a single row unless `by_horizon`."""
    errors, distances = (
        np.zeros((horizon, len(models))),
        np.zeros((horizon, len(models), len(models))),
    )
    rng, keys = np.random.default_rng(settings.seed), keys_of(data)
    for origin in recent_origins(data["year"].values, horizon):
        train, test = divided(data, origin, horizon, None)
        options = {
            "method": method,
            "draws": _PATHS // 2,
            "chains": 2,
            "tune": 200,
            "random_seed": task_seed(settings.seed, origin),
        }
        with collected():  # These chains are short, and the full fits warn of the rest.
            each = [simulated(model, train, test, _PATHS, options) for model in models]
        for labels, part in split(test, keys):
            at, seen, rows = (
                dict(zip(keys, labels, strict=True)),
                log_observed(part),
                part["year"].values - origin - 1,
            )
            logs = [
                rng.permutation(as_observed(mx.sel(at).values, part, rng)[1]) + 0 * seen
                for mx in each
            ]
            for i, first in enumerate(logs):
                errors[rows, i] += np.nansum(np.abs(first - seen).mean(axis=0), axis=0)
                for j, second in enumerate(logs):
                    distances[rows, i, j] += np.nansum(
                        np.abs(first - np.roll(second, 1, 0)).mean(axis=0), axis=0
                    )
    if not by_horizon:
        return best_mixture(errors.sum(axis=0), distances.sum(axis=0))[None]
    tested = np.flatnonzero(errors.any(axis=1))
    nearest = tested[np.abs(np.arange(horizon)[:, None] - tested).argmin(axis=1)]
    return np.array([best_mixture(errors[row], distances[row]) for row in nearest])
