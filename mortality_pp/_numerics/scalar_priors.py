"""Independent priors of scalars, on the unbounded scale that PyMC gives each.

A prior is a row: its family, up to three parameters in PyMC's order, and its bounds.
"""

import math

import numpy as np

from .jit import Floats, inlined, kernel

FLAT, NORMAL, STUDENT, LAPLACE, LOGISTIC, BETA, LOGNORMAL, GAMMA, INVERSE_GAMMA, WEIBULL = range(10)
LOWER, UPPER = 4, 5


@inlined
def bounded(rows: Floats, k: int, free: float) -> tuple[float, float]:
    """Return the k-th parameter's value, and its derivative."""
    lower, upper = rows[k, LOWER], rows[k, UPPER]
    if math.isfinite(lower) and math.isfinite(upper):
        share, rest = 1 / (1 + math.exp(-free)), 1 / (1 + math.exp(free))
        return lower + (upper - lower) * share, (upper - lower) * share * rest
    if math.isfinite(lower):
        return lower + math.exp(free), math.exp(free)
    if math.isfinite(upper):
        return upper - math.exp(free), -math.exp(free)
    return free, 1.0


@kernel
def log_prior(rows: Floats, k: int, free: float) -> float:
    """Return the k-th parameter's log density on the unbounded scale, up to a constant."""
    family, a, b, c = rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]
    x, slope = bounded(rows, k, free)
    result = math.log(abs(slope))
    if family == NORMAL:
        result -= 0.5 * ((x - a) / b) ** 2
    elif family == STUDENT:
        result -= 0.5 * (a + 1) * math.log1p(((x - b) / c) ** 2 / a)
    elif family == LAPLACE:
        result -= abs(x - a) / b
    elif family == LOGISTIC:
        result -= abs(x - a) / b + 2 * math.log1p(math.exp(-abs(x - a) / b))
    elif family == BETA:
        result += (a + b - 2) * math.log(x) - (b - 1) * free
    elif family == LOGNORMAL:
        result -= free + 0.5 * ((free - a) / b) ** 2
    elif family == GAMMA:
        result += (a - 1) * free - b * x
    elif family == INVERSE_GAMMA:
        result -= (a + 1) * free + b / x
    elif family == WEIBULL:
        result += (a - 1) * free - (x / b) ** a
    return result


@kernel
def values_and_density(rows: Floats, free: Floats) -> tuple[Floats, float]:
    values, result = np.empty(rows.shape[0]), 0.0
    for k in range(values.size):
        values[k] = bounded(rows, k, free[k])[0]
        result += log_prior(rows, k, free[k])
    return values, result


@kernel
def log_prior_along(rows: Floats, points: Floats) -> Floats:
    """Return the first prior's log density at each point, with -inf where rounding spoils it."""
    result = np.empty(points.size)
    for i in range(points.size):
        height = log_prior(rows, 0, points[i])
        result[i] = height if math.isfinite(height) else -math.inf
    return result


@kernel
def to_bounded(rows: Floats, free: Floats) -> Floats:
    """Turn points on the unbounded scale, one a row, into parameter values."""
    values = np.empty(free.shape)
    for i in range(free.shape[0]):
        for k in range(free.shape[1]):
            values[i, k] = bounded(rows, k, free[i, k])[0]
    return values


def to_free(rows: Floats, values: Floats) -> Floats:
    """Invert `to_bounded`; a value on or past a bound comes just inside it."""
    lower, upper = rows[:, LOWER], rows[:, UPPER]
    above = np.where(np.isfinite(lower), np.log(np.clip(values - lower, 1e-30, 1e300)), 0)
    below = np.where(np.isfinite(upper), np.log(np.clip(upper - values, 1e-30, 1e300)), 0)
    return np.where(np.isfinite(lower), above - below, np.where(np.isfinite(upper), below, values))
