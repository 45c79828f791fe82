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
from .holdout import Holdout, predict, recent_origins
from .parallel import task_seed
from .scores import log_observed, log_rates

_PATHS = 400
# Weights need far less precision than the forecast itself.
_SHORT_RUN = {"draws": _PATHS // 2, "chains": 2, "tune": 200}


def best_mixture(errors: NDArray, distances: NDArray) -> NDArray:
    """Minimise a mixture's CRPS, w'errors - w'distances w / 2, over the simplex."""
    count = errors.size
    scale = errors.mean() + np.finfo(float).tiny
    found = optimize.minimize(
        lambda w: (w @ errors - w @ distances @ w / 2) / scale,
        np.full(count, 1 / count),
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints=optimize.LinearConstraint(np.ones(count), 1, 1),
        tol=1e-10,
    )
    weights = np.maximum(found.x, 0)
    return weights / weights.sum()


def _distance_by_year(first: NDArray, second: NDArray) -> NDArray:
    """Average |first - second| over the paths, and add up the ages that were observed."""
    return np.nansum(np.abs(first - second).mean(axis=0), axis=0)


def _crps_terms(paths: list[NDArray], seen: NDArray) -> tuple[NDArray, NDArray]:
    """Return E|X - seen| as (year, model), and E|X - X'| as (year, model, model)."""
    paths = [np.where(np.isnan(seen), np.nan, each) for each in paths]
    errors = [_distance_by_year(each, seen) for each in paths]
    # Rolling pairs each path with another, also within one model.
    distances = [
        [_distance_by_year(first, np.roll(second, 1, axis=0)) for second in paths]
        for first in paths
    ]
    return np.moveaxis(np.array(errors), -1, 0), np.moveaxis(np.array(distances), -1, 0)


def stacked_weights(
    models: Sequence[Model],
    data: xr.Dataset,
    method: str,
    settings: Settings,
    horizon: int,
    by_horizon: bool,
) -> NDArray:
    """Return (horizon, model), with a single row unless `by_horizon`."""
    errors = np.zeros((horizon, len(models)))
    distances = np.zeros((horizon, len(models), len(models)))
    rng = np.random.default_rng(settings.seed)
    keys = keys_of(data)
    for origin in recent_origins(data["year"].values, horizon):
        holdout = Holdout.at(data, origin, horizon, None)
        options = _SHORT_RUN | {"method": method, "random_seed": task_seed(settings.seed, origin)}
        with collected():  # These chains are short, and the full fits warn of the rest.
            predictions = [predict(model, holdout, _PATHS, options) for model in models]
        for labels, part in split(holdout.test, keys):
            population = dict(zip(keys, labels, strict=True))
            crude = [each.of_population(population).crude.values for each in predictions]
            paths = [rng.permutation(log_rates(each, part)) for each in crude]
            own_errors, own_distances = _crps_terms(paths, log_observed(part))
            rows = part["year"].values - origin - 1
            errors[rows] += own_errors
            distances[rows] += own_distances
    if not by_horizon:
        return best_mixture(errors.sum(axis=0), distances.sum(axis=0))[None]
    tested = np.flatnonzero(errors.any(axis=1))
    nearest = tested[np.abs(np.arange(horizon)[:, None] - tested).argmin(axis=1)]
    return np.array([best_mixture(errors[row], distances[row]) for row in nearest])
