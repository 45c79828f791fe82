"""The smooth-trend model's fixed covariances over age, time and cohorts.

Their constants come from backtests; the model card says on which countries.
"""

import numpy as np
from scipy import special

from ..._kernels.jit import Floats

COHORT_PERSISTENCE = 0.95
_SHORT_RANGE, _LONG_RANGE, _LONG_SHARE = 16.0, 80.0, 0.58
_YEARS_PER_FUNCTION = 8


def _matern(positions: Floats, reach: float) -> Floats:
    distance = 3**0.5 * np.abs(positions[:, None] - positions) / reach
    return (1 + distance) * np.exp(-distance)


def principal(covariance: Floats, count: int | None = None) -> tuple[Floats, Floats]:
    """Return the largest eigenvalues and their vectors, signed alike on every machine."""
    values, vectors = (part[..., ::-1][..., :count] for part in np.linalg.eigh(covariance))
    return values.copy(), np.ascontiguousarray(
        vectors * np.where(np.linspace(1, 2, len(vectors)) ** 9 @ vectors < 0, -1, 1)
    )


def volatility(ages: Floats) -> Floats:
    """Young rates move about twice as much as those in middle age, and the oldest less."""
    return (1 + special.expit((35 - ages) / 10)) * (1 - 0.4 * special.expit((ages - 90) / 8))


def age_basis(ages: Floats) -> Floats:
    """Return smooth functions of age, one a column, scaled for independent unit coefficients."""
    stretched = ages + 6 * np.log1p(ages / 2)
    shape = _LONG_SHARE * _matern(stretched, _LONG_RANGE) + (1 - _LONG_SHARE) * _matern(
        stretched, _SHORT_RANGE
    )
    values, vectors = principal(shape, max(round(np.ptp(stretched) / _YEARS_PER_FUNCTION), 5))
    return volatility(ages)[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def profile_covariance(ages: Floats, widths: Floats) -> Floats:
    """The level is smooth in age, except in infancy and in an open group."""
    own = np.where(ages < 1, 1.5, np.where(np.isinf(widths), 0.3, 0.02))
    return 4 + 1.5**2 * _matern(ages + 15 * np.log1p(2 * ages), 50) + np.diag(own**2)


def trend_covariance(years: Floats, damping: float, slope_ratio: float) -> Floats:
    """Return the covariance of a random walk with unit steps, plus the sum of an AR(1) slope."""
    offsets = years - years[0]
    lags = np.abs(np.subtract.outer(*[np.arange(offsets.max() + 1)] * 2))
    steps = (lags == 0) + slope_ratio**2 * damping**lags / (1 - damping**2)
    return steps.cumsum(axis=0).cumsum(axis=1)[np.ix_(offsets, offsets)]


def cohort_covariance(count: int) -> Floats:
    return COHORT_PERSISTENCE ** np.abs(np.subtract.outer(*[np.arange(count)] * 2))


def time_contrasts(covariance: Floats) -> tuple[Floats, Floats]:
    """Return contrasts, one a row, that neither the trend nor passing shocks correlate."""
    centring = np.eye(len(covariance)) - 1 / len(covariance)
    values, vectors = principal(centring @ covariance @ centring, len(covariance) - 1)
    return values, vectors.T.copy()
