"""Independent priors of scalars, on the unbounded scale that PyMC gives each.

A prior is a row: its family, up to three parameters in PyMC's order, and its bounds.
"""

import math

import numpy as np

from .jit import Floats, inlined, kernel

FLAT, NORMAL, STUDENT, LAPLACE, LOGISTIC, BETA, LOGNORMAL, GAMMA, INVERSE_GAMMA, WEIBULL = range(10)
FAMILY, LOWER, UPPER = 0, 4, 5
# Distances from a bound are held within these, so that their logarithms are finite.
_NEAREST, _FURTHEST = 1e-30, 1e300


@inlined
def bounded(rows: Floats, k: int, free: float) -> tuple[float, float]:
    """Return the k-th parameter's value, and its derivative in `free`.

    `free` is the logit of the way between two bounds, or the log of the distance from one.
    """
    lower, upper = rows[k, LOWER], rows[k, UPPER]
    if math.isfinite(lower) and math.isfinite(upper):
        share = 1 / (1 + math.exp(-free))
        rest = 1 / (1 + math.exp(free))  # 1 - share would round to 0.
        return lower + (upper - lower) * share, (upper - lower) * share * rest
    if math.isfinite(lower):
        return lower + math.exp(free), math.exp(free)
    if math.isfinite(upper):
        return upper - math.exp(free), -math.exp(free)
    return free, 1.0


@kernel
def log_prior(rows: Floats, k: int, free: float) -> float:
    """Return the k-th parameter's log density on the unbounded scale, up to a constant.

    That is log p(x) + log |dx / dfree|. For the positive families `free` is log(x), and for the
    beta it is logit(x).
    """
    family = rows[k, FAMILY]
    parameters = (rows[k, 1], rows[k, 2], rows[k, 3])
    x, slope = bounded(rows, k, free)
    result = math.log(abs(slope))
    if family == NORMAL:
        mu, sigma, _ = parameters
        result -= 0.5 * ((x - mu) / sigma) ** 2
    elif family == STUDENT:
        nu, mu, sigma = parameters
        result -= 0.5 * (nu + 1) * math.log1p(((x - mu) / sigma) ** 2 / nu)
    elif family == LAPLACE:
        mu, scale, _ = parameters
        result -= abs(x - mu) / scale
    elif family == LOGISTIC:
        mu, scale, _ = parameters
        distance = abs(x - mu) / scale
        result -= distance + 2 * math.log1p(math.exp(-distance))
    elif family == BETA:
        alpha, beta, _ = parameters
        result += (alpha + beta - 2) * math.log(x) - (beta - 1) * free
    elif family == LOGNORMAL:
        mu, sigma, _ = parameters
        result -= free + 0.5 * ((free - mu) / sigma) ** 2
    elif family == GAMMA:
        shape, rate, _ = parameters
        result += (shape - 1) * free - rate * x
    elif family == INVERSE_GAMMA:
        shape, scale, _ = parameters
        result -= (shape + 1) * free + scale / x
    elif family == WEIBULL:
        shape, scale, _ = parameters
        result += (shape - 1) * free - (x / scale) ** shape
    return result


@kernel
def values_and_density(rows: Floats, free: Floats) -> tuple[Floats, float]:
    """Return all the parameters' values, and their joint log prior on the unbounded scale."""
    values = np.empty(rows.shape[0])
    log_density = 0.0
    for k in range(values.size):
        values[k] = bounded(rows, k, free[k])[0]
        log_density += log_prior(rows, k, free[k])
    return values, log_density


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
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    log_above = np.where(has_lower, np.log(np.clip(values - lower, _NEAREST, _FURTHEST)), 0)
    log_below = np.where(has_upper, np.log(np.clip(upper - values, _NEAREST, _FURTHEST)), 0)
    return np.select([has_lower, has_upper], [log_above - log_below, log_below], values)
