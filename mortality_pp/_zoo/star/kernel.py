"""Gibbs sampling of the spatial-temporal autoregression, age by age.

Each age regresses its yearly change on 1 and on its gaps to the two ages below. A
state has the rows mu, a, b and the log variance.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.conjugate import log_variance, truncated_normal
from ..._numerics.jit import Floats, kernel


class Target(NamedTuple):
    """`moments[x]` are the weighted cross products of (1, gap one below, gap two below, change).

    `priors[x]` holds the mean and precision of mu, and the shape and scale of the variance.
    """

    moments: Floats
    priors: Floats


# Along each edge of the simplex.
_DIRECTIONS = ((1.0, 0.0), (0.0, 1.0), (1.0, -1.0))


@kernel
def _update(s: Floats, prior: Floats, state: Floats, x: int, rng: np.random.Generator) -> None:
    a, b, p = state[1, x], state[2, x], math.exp(-state[3, x])
    certainty = p * s[0, 0] + prior[1]
    for edge in range(0 if x == 0 else 1 if x == 1 else 3):
        # mu is integrated out, since it is nearly collinear with the gaps.
        da, db = _DIRECTIONS[edge]
        level = p * (s[0, 3] - a * s[0, 1] - b * s[0, 2]) + prior[0] * prior[1]
        shared = p * (da * s[0, 1] + db * s[0, 2])
        bend = (
            p * (da * da * s[1, 1] + 2 * da * db * s[1, 2] + db * db * s[2, 2])
            - shared**2 / certainty
        )
        slope = da * (s[1, 3] - a * s[1, 1] - b * s[1, 2]) + db * (
            s[2, 3] - a * s[1, 2] - b * s[2, 2]
        )
        slope, bend = p * slope - shared * level / certainty, max(bend, 1e-9)
        move = truncated_normal(
            slope / bend,
            1 / math.sqrt(bend),
            -b if edge == 1 else -a,
            b if edge == 2 else 1 - a - b,
            rng,
        )
        a, b = a + move * da, b + move * db
    mu = (p * (s[0, 3] - a * s[0, 1] - b * s[0, 2]) + prior[0] * prior[1]) / certainty
    mu += rng.standard_normal() / math.sqrt(certainty)
    weights, squares = (mu, a, b, -1.0), 0.0
    for i in range(4):
        for j in range(4):
            squares += weights[i] * weights[j] * s[i, j]
    state[0, x], state[1, x], state[2, x] = mu, a, b
    state[3, x] = log_variance(prior[2], prior[3], s[0, 0], max(squares, 0.0), rng)


@kernel
def transitions(
    target: Target, start: Floats, count: int, sweeps: int, rng: np.random.Generator
) -> Floats:
    state, states = start.copy(), np.empty((count, *start.shape))
    for draw in range(count):
        for x in range(state.shape[1]):
            for _ in range(sweeps):
                _update(target.moments[x], target.priors[x], state, x, rng)
            for row in range(4):
                states[draw, row, x] = state[row, x]
    return states


def log_density(target: Target, state: Floats) -> float:
    """Return the density whose conditionals are drawn from; it is flat in the weights."""
    weights, (mean, precision, shape, scale) = (
        np.vstack([state[:3], -np.ones(state.shape[1])]),
        target.priors.T,
    )
    squares = np.einsum("ix,xij,jx->x", weights, target.moments, weights)
    depth = (shape + target.moments[:, 0, 0] / 2) * state[3] + (scale + squares / 2) * np.exp(
        -state[3]
    )
    return -float((depth + 0.5 * precision * (state[0] - mean) ** 2).sum())
