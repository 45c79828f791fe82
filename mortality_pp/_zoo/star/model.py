"""The specification of the autoregression."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from ..._core import grid, likelihoods
from ..._core.engine import Fitted, Future, at_fitted_ages
from ..._core.model import Family
from ..._core.problem import Estimate
from ..._data.dataset import one_population
from ..._errors import DataError, listing
from ..._numerics.jit import Floats
from ..._sampling.drivers import Settings
from .problem import StarProblem, below, log_rates, regression

_FEWEST_CHANGES = 5


def _next(fitted: Fitted, y: Floats) -> Floats:
    """Return next year's expected log rates, as (age, draw)."""
    mu, a, b = (fitted.draws(name).T for name in ("mu", "a", "b"))
    return mu + y + a * (below(y, 1) - y) + b * (below(y, 2) - y)


def _past(fitted: Fitted) -> tuple[Floats, Floats]:
    """Return the predictions (year, age, draw), and the last year's log rates.

    Where a rate was not observed, its prediction carries the recursion on.
    """
    y = log_rates(fitted.data)
    first = y[np.arange(len(y)), np.isfinite(y).argmax(axis=1)]
    predicted = np.empty((y.shape[1], len(y), fitted.count))
    predicted[0] = latest = np.tile(first[:, None], fitted.count)
    for t in range(1, y.shape[1]):
        predicted[t] = _next(fitted, latest)
        latest = np.where(np.isnan(y[:, t, None]), predicted[t], y[:, t, None])
    return predicted, latest


@dataclass(frozen=True, repr=False)
class STAR(Family):
    """The spatial-temporal autoregression of log rates y (Li and Lu 2017).

    ``y[x, t] = mu[x] + (1 - a[x] - b[x]) y[x, t-1] + a[x] y[x-1, t-1] + b[x] y[x-2, t-1] + error``

    Each age's weights lie on the simplex, and its errors have the variance `sigma2`.
    "mle" is constrained least squares. Forecasts always start from the last observed rates.

    Parameters
    ----------
    priors : mapping
        For `mu`, `sigma2`, `a_share` (a) and `b_share` (b / (1 - a)). By default the
        weights are uniform on the simplex.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> weights = mpp.STAR().fit(data, random_seed=1, progressbar=False).posterior
    >>> bool((weights["a"] + weights["b"]).max() <= 1)
    True
    """

    _bootstraps: ClassVar[tuple[str, ...]] = ()
    _starts_from_observed: ClassVar[bool] = True
    _likelihood_ahead = None  # Its paths are of observed rates.

    @property
    def _likelihood(self) -> likelihoods.Likelihood:
        return likelihoods.LogVariance()

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        data = grid.yearly(one_population(data, "STAR"), "STAR", every_year=False)
        data = likelihoods.with_weights(data, self._likelihood)
        data["observed"] = (data["weight"] > 0).astype(float)
        complete = np.isfinite(regression(log_rates(data))).all(axis=-1)
        data["weight"] = data["weight"] * np.pad(complete, ((0, 0), (1, 0)))
        if data.sizes["age"] < 3:
            raise DataError("STAR needs at least 3 ages. Use more, or a model such as LeeCarter.")
        if (few := (data["weight"] > 0).sum("year") < _FEWEST_CHANGES).any():
            raise DataError(
                f"STAR needs {_FEWEST_CHANGES} pairs of neighbouring years with positive "
                "rates at each age and "
                f"the two below it; age {listing(data['age'].values[few])} has fewer. Use "
                "more years or wider age groups."
            )
        return data

    def _problem(self, data: xr.Dataset) -> StarProblem:
        return StarProblem(self.priors, data)

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        problem = self._problem(data)
        return Estimate(problem.layout.label(problem.least_squares(), 1), attrs={"converged": 1})

    def _parameter_count(self, fitted: Fitted) -> float:
        return 4 * fitted.data.sizes["age"] - 3

    def _rates(self, fitted: Fitted, ages: Any) -> xr.DataArray:
        return at_fitted_ages(fitted.label(np.exp(_past(fitted)[0].T, order="C")), ages)

    def _forecast(self, fitted: Fitted, future: Future) -> xr.DataArray:
        known = fitted.data["year"].values
        coming, (predicted, latest) = grid.coming_years(known, future.horizon), _past(fitted)
        # Shocks are correlated across ages as the residuals are: a year's weather hits them all.
        errors = np.nan_to_num(log_rates(fitted.data) - predicted.mean(axis=2).T) * np.sqrt(
            fitted.data["weight"].values
        )
        errors /= np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1e-300)
        sd, path = np.sqrt(fitted.draws("sigma2").T), list(predicted[known.size - future.past :])
        for _ in coming:
            latest = _next(fitted, latest) + sd * (errors @ future.shocks(known.size, fitted.count))
            path.append(latest)
        return fitted.label(
            np.exp(np.array(path).T, order="C"),
            year=np.append(known[known.size - future.past :], coming),
        )
