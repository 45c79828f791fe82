"""Each age's regression of its yearly change on its gaps to the two ages below."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize

from ..._core.likelihoods import Lognormal
from ..._errors import listing
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws

_LEAST_VARIANCE = 1e-12  # Keeps logarithms finite on data that the model fits exactly.
_ROUNDING = 1e-12


def observed_log_rates(data: xr.Dataset) -> Floats:
    """Return the observed log rates, with NaN where there are none to use."""
    log_mx, _ = Lognormal().response_and_size(data)
    return np.where(data["observed"].values > 0, log_mx, np.nan)


def gap_below(y: Floats, steps: int) -> Floats:
    """Return y[x - steps] - y[x], with ages on the first axis; 0 where there is no such age."""
    return np.concatenate([y[:steps], y[:-steps]]) - y


def regression_columns(y: Floats) -> Floats:
    """Return (age, later year, column): 1, last year's gaps to the ages below, and the change."""
    earlier = y[:, :-1]
    columns = [np.ones(earlier.shape), gap_below(earlier, 1), gap_below(earlier, 2), np.diff(y)]
    return np.stack(columns, axis=-1)


def weighted_columns(data: xr.Dataset) -> Floats:
    """Return `regression_columns`, times the square root of each cell's weight."""
    columns = np.nan_to_num(regression_columns(observed_log_rates(data)))
    return columns * np.sqrt(data["weight"].values[:, 1:, None])


class _AgeEstimate(NamedTuple):
    mu: float
    a: float
    b: float
    sigma2: float


def _fit_one_age(columns: Floats, ages_below: int) -> _AgeEstimate:
    """Minimise the sum of squares, with the weights on the simplex."""
    constant, variables = columns[:, 0], columns[:, 1:]
    total_weight = constant @ constant
    centred = variables - np.outer(constant, constant @ variables / total_weight)
    gaps, change = centred[:, :ages_below], centred[:, -1:]

    # The residuals are a mix of those at the simplex's corners, where one age has all the weight.
    # A non-negative regression of (0, ..., 0, 1) on them and a row of ones finds the least mix.
    at_corners = np.hstack([change, change - gaps])
    regressors = np.vstack([at_corners, np.ones(ages_below + 1)])
    mix, _ = optimize.nnls(regressors, np.append(np.zeros(len(change)), 1))
    _, a, b = np.pad(mix / mix.sum(), (0, 2 - ages_below))

    unexplained = variables @ (-a, -b, 1)
    mu = constant @ unexplained / total_weight
    mean_square = ((unexplained - mu * constant) ** 2).sum() / total_weight
    # The correction for mu counts cells, because the weights may add up to less than 1.
    cells = np.count_nonzero(constant)
    variance = mean_square * cells / (cells - 1)
    return _AgeEstimate(mu=mu, a=a, b=b, sigma2=max(variance, _LEAST_VARIANCE))


def least_squares(columns: Floats) -> Draws:
    """Estimate mu, a, b and sigma2 from the `weighted_columns`."""
    by_age = [_fit_one_age(each, ages_below=min(x, 2)) for x, each in enumerate(columns)]
    return dict(zip(_AgeEstimate._fields, np.transpose(by_age), strict=True))


def on_bounds(estimate: Draws, ages: Floats) -> dict[str, str]:
    """Describe the estimates that lie on a bound, apart from weights that are 0 by definition."""
    a, b = estimate["a"], estimate["b"]
    ages_below = np.arange(ages.size)
    edges = [
        ("a", 0, (a < _ROUNDING) & (ages_below >= 1)),
        ("b", 0, (b < _ROUNDING) & (ages_below >= 2)),
        ("a + b", 1, a + b > 1 - _ROUNDING),
        ("sigma2", 0, estimate["sigma2"] <= _LEAST_VARIANCE),
    ]
    return {
        name: f"is {bound} at age {listing(ages[is_there])}"
        for name, bound, is_there in edges
        if is_there.any()
    }
