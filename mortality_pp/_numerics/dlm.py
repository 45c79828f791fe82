"""Forward filtering of the conjugate discount model, and the plan of its backward pass.

    y[x] = F' state[x] + noise,          of variance V / weight[x]
    state[x] = G state[x-1] + shock,     of covariance V W[x]

Every covariance is V times a constant, so the filter runs once, with V = 1. Given the data up
to x, state[x] then has the mean m[x] and the covariance C[x].
"""

from typing import NamedTuple

import numpy as np

from .jit import Floats


class System(NamedTuple):
    """F and G, and the distribution of the state before the first age."""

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


class _Update(NamedTuple):
    """The gain of an observation, the covariance after it, and its one-step error's precision."""

    gain: Floats
    covariance: Floats
    precision: float


def square_roots(covariances: Floats) -> Floats:
    """Return R with R R' equal to each covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _predict(system: System, covariance: Floats, shock: Floats) -> Floats:
    """Return R = G C G' + W, the covariance of the next state before it is observed."""
    return system.G @ covariance @ system.G.T + shock


def _update(system: System, predicted: Floats, weight: float) -> _Update:
    """Observe a state of covariance R. This is Joseph's form, which rounding keeps positive.

    Q = F'R F + 1 / weight,    A = R F / Q,    C = (I - A F') R (I - A F')' + A A' / weight
    """
    F = system.F
    precision = weight / (1 + weight * float(F @ predicted @ F))
    gain = predicted @ F * precision
    rest = np.eye(F.size) - np.outer(gain, F)
    noise = np.outer(gain, gain) / weight if weight else 0.0
    return _Update(gain, rest @ predicted @ rest.T + noise, precision)


def shock_covariances(system: System, discounts: Floats) -> Floats:
    """Return W for the step into each age, and for one more, as if every age were observed.

    W[x] = C[x-1] (1 - discount[x]) / discount[x]
    """
    covariance = system.covariance
    shocks = []
    for discount in np.append(discounts, discounts[-1]):
        shock = covariance * (1 - discount) / discount
        shocks.append(shock)
        covariance = _update(system, _predict(system, covariance, shock), 1.0).covariance
    return np.array(shocks)


def _backward_plan(G: Floats, m: Floats, C: Floats, W: Floats, squares: float) -> Backward:
    """Condition each filtered state on the next, into which the shock has the covariance W.

    B = C G' (G C G' + W)^-1
    mean = (I - B G) m + B next,    covariance = (I - B G) C (I - B G)' + B W B'
    """
    gains = np.linalg.solve(G @ C @ G.T + W, G @ C).mT.copy()
    gains[-1] = 0.0  # No state follows the last.
    rest = np.eye(len(G)) - gains @ G
    offsets = (rest @ m[..., None])[..., 0].copy()
    roots = square_roots(rest @ C @ rest.mT + gains @ W @ gains.mT)
    return Backward(offsets, gains, np.ascontiguousarray(roots), squares)


def forward_filter(system: System, shocks: Floats, y: Floats, weight: Floats) -> Backward:
    """Filter observations of variance V / `weight`; one of weight 0 is missing."""
    F, G, mean, covariance = system
    means = []
    covariances = []
    squares = 0.0
    for x in range(y.size):
        predicted = _predict(system, covariance, shocks[x])
        gain, covariance, precision = _update(system, predicted, weight[x])
        error = y[x] - F @ G @ mean
        mean = G @ mean + gain * error
        squares += precision * error**2
        means.append(mean)
        covariances.append(covariance)
    next_shocks = shocks[1 : y.size + 1]
    return _backward_plan(G, np.array(means), np.array(covariances), next_shocks, squares)
