"""Forward filtering and backward sampling for the conjugate discount model.

Every covariance is V times a constant, so the filter runs once, with V = 1.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import Floats, kernel


class System(NamedTuple):
    """y = F'state + noise, and state = G state + shock, from a state before the first age."""

    F: Floats
    G: Floats
    mean: Floats
    covariance: Floats


class Backward(NamedTuple):
    """A state given the data and the next one: `offsets + gains @ next + sqrt(V) roots @ noise`.

    `squares` is the sum of the squared standardised one-step errors.
    """

    offsets: Floats
    gains: Floats
    roots: Floats
    squares: float


def square_roots(covariances: Floats) -> Floats:
    """Factorise covariances that may be singular."""
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _observed(covariance: Floats, F: Floats, weight: float) -> tuple[Floats, Floats, float]:
    """Return the gain, the covariance after an observation, and the error's precision."""
    precision = weight / (1 + weight * float(F @ covariance @ F))
    gain = covariance @ F * precision
    rest = np.eye(F.size) - np.outer(gain, F)
    noise = np.outer(gain, gain) / weight if weight else 0.0
    return gain, rest @ covariance @ rest.T + noise, precision


def shock_covariances(system: System, discounts: Floats) -> Floats:
    """Return W / V for the step into each age, and for one more, as if every age were observed."""
    covariance, shocks = system.covariance, []
    for discount in np.append(discounts, discounts[-1]):
        shocks.append(covariance * (1 - discount) / discount)
        covariance = _observed(system.G @ covariance @ system.G.T + shocks[-1], system.F, 1.0)[1]
    return np.array(shocks)


def forward_filter(system: System, shocks: Floats, y: Floats, weight: Floats) -> Backward:
    """Filter observations of variance V / `weight`; one of weight 0 is missing."""
    F, G, mean, covariance = system
    means, covariances, squares = [], [], 0.0
    for shock, value, importance in zip(shocks, y, weight, strict=False):
        gain, covariance, precision = _observed(G @ covariance @ G.T + shock, F, importance)
        error = value - F @ G @ mean
        mean, squares = G @ mean + gain * error, squares + precision * error**2
        means.append(mean)
        covariances.append(covariance)
    m, C, W = np.array(means), np.array(covariances), shocks[1 : y.size + 1]
    gains = np.linalg.solve(G @ C @ G.T + W, G @ C).mT.copy()
    gains[-1] = 0.0
    rest = np.eye(F.size) - gains @ G
    roots = square_roots(rest @ C @ rest.mT + gains @ W @ gains.mT)
    return Backward(
        (rest @ m[..., None])[..., 0].copy(), gains, np.ascontiguousarray(roots), squares
    )


@kernel
def backward_sample(
    plan: Backward, shape: float, scale: float, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw V from its inverse-gamma posterior, and then whole curves of states."""
    offsets, gains, roots, squares = plan
    ages, size = offsets.shape
    variances, states = np.empty(count), np.zeros((count, ages + 1, size))
    for draw in range(count):
        variances[draw] = (scale + 0.5 * squares) / rng.standard_gamma(shape)
        for x in range(ages - 1, -1, -1):
            for j in range(size):
                noise = math.sqrt(variances[draw]) * rng.standard_normal()
                states[draw, x, j] += offsets[x, j]
                for i in range(size):
                    states[draw, x, i] += (
                        gains[x, i, j] * states[draw, x + 1, j] + roots[x, i, j] * noise
                    )
    return variances, states[:, :ages]
