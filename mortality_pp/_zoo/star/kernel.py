"""Gibbs sampling of the spatial-temporal autoregression, age by age.

    change = mu + a (gap to one age below) + b (gap to two ages below) + Normal(0, variance)

Each age regresses its yearly change on last year's gaps, with a >= 0, b >= 0 and a + b <= 1. A
state has the rows mu, a, b and the log variance.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.conjugate import log_variance, truncated_normal
from ..._numerics.jit import Floats, inlined, kernel

# The rows of a state, and the variables of the regression.
MU, A, B, LOG_VARIANCE = range(4)
_ONE, _GAP_A, _GAP_B, _CHANGE = range(4)

# The moves of (a, b) along each edge of their simplex.
_EDGES = ((1.0, 0.0), (0.0, 1.0), (1.0, -1.0))
_ONLY_A, _ONLY_B, _EXCHANGE = range(3)
# Keeps a conditional proper where the gaps never vary.
_LEAST_PRECISION = 1e-9


class Target(NamedTuple):
    """`moments[x]` are the weighted cross products of (1, gap one below, gap two below, change).

    `priors[x]` holds the mean and precision of mu, and the shape and scale of the variance.
    """

    moments: Floats
    priors: Floats


@inlined
def _with_residual(moments: Floats, variable: int, a: float, b: float) -> float:
    """Return the cross product of a variable with the change less a and b times the gaps."""
    with_change = moments[variable, _CHANGE]
    return with_change - a * moments[variable, _GAP_A] - b * moments[variable, _GAP_B]


@inlined
def _mu_conditional(
    moments: Floats, prior: Floats, precision: float, a: float, b: float
) -> tuple[float, float]:
    """Return the linear term and the precision of mu, given the errors' `precision`."""
    prior_mean, prior_precision = prior[0], prior[1]
    linear = precision * _with_residual(moments, _ONE, a, b) + prior_mean * prior_precision
    return linear, precision * moments[_ONE, _ONE] + prior_precision


@inlined
def _along_edge(
    moments: Floats, prior: Floats, precision: float, a: float, b: float, edge: int
) -> tuple[float, float]:
    """Return the mean and sd of a move along an edge, before it is truncated.

    mu is integrated out, since it is nearly collinear with the gaps.
    """
    da, db = _EDGES[edge]
    mu_linear, mu_precision = _mu_conditional(moments, prior, precision, a, b)
    with_mu = precision * (da * moments[_ONE, _GAP_A] + db * moments[_ONE, _GAP_B])
    with_itself = (
        da * da * moments[_GAP_A, _GAP_A]
        + 2 * da * db * moments[_GAP_A, _GAP_B]
        + db * db * moments[_GAP_B, _GAP_B]
    )
    residual_a = _with_residual(moments, _GAP_A, a, b)
    residual_b = _with_residual(moments, _GAP_B, a, b)
    linear = precision * (da * residual_a + db * residual_b) - with_mu * mu_linear / mu_precision
    move_precision = max(precision * with_itself - with_mu**2 / mu_precision, _LEAST_PRECISION)
    return linear / move_precision, 1 / math.sqrt(move_precision)


@inlined
def _squared_errors(moments: Floats, mu: float, a: float, b: float) -> float:
    weights = (mu, a, b, -1.0)
    squares = 0.0
    for i in range(len(weights)):
        for j in range(len(weights)):
            squares += weights[i] * weights[j] * moments[i, j]
    return max(squares, 0.0)


@kernel
def _update(
    moments: Floats, prior: Floats, state: Floats, x: int, rng: np.random.Generator
) -> None:
    """Draw age x's weights, then its mu, then its variance."""
    a, b = state[A, x], state[B, x]
    precision = math.exp(-state[LOG_VARIANCE, x])
    # The youngest age has no gaps, and the next only a's.
    for edge in range(x if x < 2 else len(_EDGES)):
        mean, sd = _along_edge(moments, prior, precision, a, b, edge)
        lowest = -b if edge == _ONLY_B else -a
        highest = b if edge == _EXCHANGE else 1 - a - b
        move = truncated_normal(mean, sd, lowest, highest, rng)
        da, db = _EDGES[edge]
        a += move * da
        b += move * db
    state[A, x] = a
    state[B, x] = b

    linear, mu_precision = _mu_conditional(moments, prior, precision, a, b)
    mu = linear / mu_precision + rng.standard_normal() / math.sqrt(mu_precision)
    state[MU, x] = mu

    shape, scale = prior[2], prior[3]
    squares = _squared_errors(moments, mu, a, b)
    state[LOG_VARIANCE, x] = log_variance(shape, scale, moments[_ONE, _ONE], squares, rng)


@kernel
def transitions(
    target: Target, start: Floats, count: int, sweeps: int, rng: np.random.Generator
) -> Floats:
    """Return `count` further states, `sweeps` apart."""
    state = start.copy()
    rows, ages = state.shape
    states = np.empty((count, rows, ages))
    for draw in range(count):
        for x in range(ages):
            for _ in range(sweeps):
                _update(target.moments[x], target.priors[x], state, x, rng)
            for row in range(rows):
                states[draw, row, x] = state[row, x]
    return states


def log_density(target: Target, state: Floats) -> float:
    """Return the density whose conditionals are drawn from; it is flat in the weights."""
    mu, a, b, log_variances = state
    mean, precision, shape, scale = target.priors.T
    weights = np.array([mu, a, b, -np.ones(mu.size)])
    squares = np.einsum("ix,xij,jx->x", weights, target.moments, weights)
    count = target.moments[:, _ONE, _ONE]
    depth = (shape + count / 2) * log_variances + (scale + squares / 2) * np.exp(-log_variances)
    depth += 0.5 * precision * (mu - mean) ** 2
    return -float(depth.sum())
