"""Hamiltonian moves that are exact for the Gaussian part of a posterior."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .jit import Floats, Ints, generic, kernel
from .linear import Chart, dot, project, shift

LARGEST_ANGLE = 1.1
MOST_STEPS = 200
DIVERGENCE = 1000.0


class Root(NamedTuple):
    """A matrix R with covariance R'R in the coordinates of `chart`.

    It is `blocks` down the diagonal, then the full rows `band`. Any kick and drift
    keep a sampler exact, so both are in single precision, which is faster. They cover only
    the coordinates `coupled`; for the others R is the `diagonal`.
    """

    chart: Chart
    blocks: Floats
    band: Floats
    coupled: Ints
    diagonal: Floats

    @classmethod
    def full(cls, chart: Chart, blocks: Floats, band: Floats) -> "Root":
        blocks, band = (np.ascontiguousarray(part, dtype=np.float32) for part in (blocks, band))
        return cls(chart, blocks, band, np.arange(band.shape[1]), np.zeros(band.shape[1]))


class Pace(NamedTuple):
    """The largest angle of a step, the typical angle of a path, and the paths in a draw."""

    step_size: float
    duration: float
    sweeps: int


class State(NamedTuple):
    values: Floats
    height: float
    gradient: Floats


@kernel
def record(stats: Floats, pace: Pace, steps: int, error: float) -> None:
    """Add a path to a draw's acceptance rate, step size, steps, sweeps and divergence flag."""
    stats[0] += math.exp(-max(error, 0.0)) / pace.sweeps
    stats[1], stats[3] = pace.step_size, pace.sweeps
    stats[2] += steps
    stats[4] = 1.0 if error > DIVERGENCE else stats[4]


@kernel
def _gathered(root: Root, vector: Floats) -> Floats:
    result = np.empty(root.coupled.size, np.float32)
    for i in range(result.size):
        result[i] = vector[root.coupled[i]]
    return result


@kernel
def _scattered(root: Root, vector: Floats, coupled: Floats) -> Floats:
    result = np.empty(vector.size)
    for i in range(result.size):
        result[i] = root.diagonal[i] * vector[i]
    for i in range(coupled.size):
        result[root.coupled[i]] = coupled[i]
    return result


@kernel
def times(root: Root, vector: Floats) -> Floats:
    """Return R v."""
    count, size = root.blocks.shape[:2]
    single, result = _gathered(root, vector), np.empty(root.coupled.size, np.float32)
    for b in range(count):
        np.dot(root.blocks[b], single[b * size : (b + 1) * size], result[b * size : (b + 1) * size])
    if root.band.size:
        np.dot(root.band, single, result[count * size :])
    return _scattered(root, vector, result)


@kernel
def transposed_times(root: Root, vector: Floats) -> Floats:
    """Return R'v."""
    count, size = root.blocks.shape[:2]
    single, result = _gathered(root, vector), np.zeros(root.coupled.size, np.float32)
    for b in range(count):
        np.dot(single[b * size : (b + 1) * size], root.blocks[b], result[b * size : (b + 1) * size])
    if root.band.size:
        shared = np.dot(single[count * size :], root.band)
        for i in range(result.size):
            result[i] += shared[i]
    return _scattered(root, vector, result)


@kernel
def spreads(share: Floats, stiffness: Floats) -> Floats:
    """Rescale the rows of a root, when parts of their precision grow by the factors `stiffness`."""
    result = np.empty(share.shape[0])
    for j in range(result.size):
        precision = 1.0
        for k in range(stiffness.size):
            precision += share[j, k] * (stiffness[k] - 1)
        result[j] = 1 / math.sqrt(max(precision, 0.2))
    return result


@kernel
def _kick(root: Root, spread: Floats, momentum: Floats, gradient: Floats, size: float) -> None:
    change = times(root, project(gradient, root.chart.blocks, root.chart.basis))
    for i in range(change.size):
        momentum[i] += size * spread[i] * change[i]


@kernel
def _drift(root: Root, spread: Floats, values: Floats, momentum: Floats, size: float) -> None:
    velocity = np.empty(spread.size)
    for i in range(velocity.size):
        velocity[i] = size * spread[i] * momentum[i]
    shift(values, root.chart.blocks, root.chart.basis, transposed_times(root, velocity))


@kernel
def path(step_size: float, duration: float, rng: np.random.Generator) -> tuple[float, int]:
    """Choose the angle of a step, and their number.

    Random lengths prevent resonance; random sizes let a chain leave a stiff region.
    """
    turn = duration * (0.4 + rng.random() if duration > math.pi / 2 else 0.8 + 0.6 * rng.random())
    angle = min(step_size * (0.5 + 0.5 * rng.random()), LARGEST_ANGLE)
    steps = min(math.ceil(turn / angle), MOST_STEPS)
    return min(angle, turn / steps), steps


def move_for(
    log_density: Callable[[Any, Floats, Floats], tuple[float, Floats]],
) -> Callable[..., tuple[State, float]]:
    """Build the move for ``log_density(target, values, hyper)``, which also returns its gradient.

    Kicks of tan(angle / 2) around a drift of sin(angle) turn a standard Gaussian
    exactly through `angle`, wherever it is centred, so only the remainder of the
    posterior causes error. Each part is a shear: the map is reversible and keeps volume.
    """

    @generic
    def move(
        target: Any,
        root: Root,
        spread: Floats,
        state: State,
        hyper: Floats,
        angle: float,
        steps: int,
        rng: np.random.Generator,
    ) -> tuple[State, float]:
        """Return the next state and the energy error. `spread` rescales the root's rows."""
        momentum = np.empty(spread.size)
        for i in range(momentum.size):
            momentum[i] = rng.standard_normal()
        values, height, gradient = state
        energy = 0.5 * dot(momentum, momentum) - height
        trial, half = values.copy(), math.tan(angle / 2)
        for step in range(steps):
            _kick(root, spread, momentum, gradient, 2 * half if step else half)
            _drift(root, spread, trial, momentum, math.sin(angle))
            height, gradient = log_density(target, trial, hyper)
            if not height > -energy - 100 * DIVERGENCE:
                return state, math.inf
        _kick(root, spread, momentum, gradient, half)
        error = 0.5 * dot(momentum, momentum) - height - energy
        if rng.standard_exponential() > error:
            return State(trial, height, gradient), error
        return state, math.inf if math.isnan(error) else error

    return move
