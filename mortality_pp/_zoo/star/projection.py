"""Running the autoregression for every draw of a fit. Arrays end with (age, draw)."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._core import grid
from ..._core.engine import Fitted, Future
from ..._numerics.jit import Floats
from .regression import gap_below, observed_log_rates


class _Past(NamedTuple):
    """Each fitted year's predicted log rates, and the last year's, observed where they were."""

    predicted: Floats
    latest: Floats


def _expected_next(fitted: Fitted, y: Floats) -> Floats:
    mu, a, b = (fitted.draws(name).T for name in ("mu", "a", "b"))
    return mu + y + a * gap_below(y, 1) + b * gap_below(y, 2)


def _past(fitted: Fitted) -> _Past:
    """Predict each year from the one before. For a missing rate, its prediction stands in."""
    y = observed_log_rates(fitted.data)
    ages, years = y.shape
    first_observed = y[np.arange(ages), np.isfinite(y).argmax(axis=1)]
    latest = np.tile(first_observed[:, None], fitted.count)
    predicted = np.empty((years, ages, fitted.count))
    predicted[0] = latest
    for t in range(1, years):
        predicted[t] = _expected_next(fitted, latest)
        observed = y[:, t, None]
        latest = np.where(np.isnan(observed), predicted[t], observed)
    return _Past(predicted=predicted, latest=latest)


def _correlation_root(fitted: Fitted, predicted: Floats) -> Floats:
    """Return R, by age and year, such that R R' is the correlation of the ages' residuals."""
    residuals = np.nan_to_num(observed_log_rates(fitted.data) - predicted.mean(axis=2).T)
    residuals *= np.sqrt(fitted.data["weight"].values)
    lengths = np.linalg.norm(residuals, axis=1, keepdims=True)
    return residuals / np.maximum(lengths, np.finfo(float).tiny)


def rates(fitted: Fitted) -> xr.DataArray:
    return fitted.label(np.exp(_past(fitted).predicted.T, order="C"))


def forecast(fitted: Fitted, future: Future) -> xr.DataArray:
    """Shocks are correlated across ages as the residuals are: a year's weather hits them all."""
    known = fitted.data["year"].values
    coming = grid.coming_years(known, future.horizon)
    in_front = slice(known.size - future.past, None)
    predicted, latest = _past(fitted)
    root = _correlation_root(fitted, predicted)
    sd = np.sqrt(fitted.draws("sigma2").T)

    path = list(predicted[in_front])
    for _ in coming:
        shocks = sd * (root @ future.shocks(known.size, fitted.count))
        latest = _expected_next(fitted, latest) + shocks
        path.append(latest)
    mx = np.exp(np.array(path).T, order="C")
    return fitted.label(mx, year=np.append(known[in_front], coming))
