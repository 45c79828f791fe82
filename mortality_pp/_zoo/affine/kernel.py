"""The posterior and the likelihoods of an affine model, over unbounded coordinates.

The coordinates are the drift's, each factor's sd, their partial correlations, kappa, theta
and gamma where the model has them, and the noise's: its size at the `pivot` duration, r2 and rc.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import banded
from ..._numerics.jit import Floats, kernel
from ..._numerics.mixture import Bend, Mixture, moves_for
from ..._numerics.scalar_priors import values_and_density
from . import kalman
from .loadings import System, observation

# The initial state is integrated out; at its best; at `initial[0]`; or the last coordinates.
POSTERIOR, PROFILE, HELD, FREE, COMPLETE = range(5)


class Target(NamedTuple):
    """Delta is linear in its coordinates, by `basis`. `initial` holds the mean and variance of x0.

    An ageing factor's coordinates measure its part in the force at the base age. For the
    goal COMPLETE, `initial` is a whole path of states, which count as observed.
    """

    template: System
    basis: Floats
    dependent: bool
    pivot: float
    priors: Floats
    panel: kalman.Panel
    initial: Floats
    goal: int


@kernel
def system_of(target: Target, values: Floats) -> tuple[System, Floats]:
    """Return the system, and the unit in which each factor's coordinates are given."""
    t, m, used = target.template, target.basis.shape[1], len(target.basis)
    Delta, Sigma, unit = np.zeros((m, m)), np.zeros((m, m)), np.empty(m)
    end = len(target.priors) - (m if target.goal == FREE else 0)
    gamma, position = values[end - 4] if t.ageing.any() else 0.0, used + m
    for i in range(m):
        unit[i] = math.exp(-gamma * t.base * t.ageing[i])
    for i in range(m):
        remaining = values[used + i] * unit[i]
        for j in range(m):
            for k in range(used):
                Delta[i, j] += values[k] * target.basis[k, i, j] * unit[i] / unit[j]
            if target.dependent and j < i:
                Sigma[i, j] = remaining * math.tanh(values[position])
                remaining, position = remaining / math.cosh(values[position]), position + 1
        Sigma[i, i] = remaining
    kappa = values[position : position + m].copy()
    theta = values[position + m : position + 2 * m].copy() if t.square_root else np.zeros(m)
    noise = values[end - 3 : end].copy()
    noise[0] *= math.exp(-target.pivot * noise[1])
    return System(
        t.level, t.ageing, t.base, t.square_root, Delta, Sigma, kappa, theta, gamma, noise
    ), unit


@kernel
def filtered_at(target: Target, values: Floats) -> kalman.Filtered:
    system, unit = system_of(target, values)
    start, variances = target.initial[0].copy(), np.full(unit.size, kalman.KNOWN_VARIANCE)
    for i in range(unit.size):
        if target.goal == POSTERIOR:
            start[i], variances[i] = start[i] * unit[i], target.initial[1, i] * unit[i] ** 2
        elif target.goal == FREE:
            start[i] = values[values.size - unit.size + i]
    return kalman.run(
        system,
        target.panel,
        start,
        variances,
        target.goal == POSTERIOR,
        target.goal == PROFILE,
        kalman.IGNORE,
        target.panel.y,
    )


@kernel
def _explained(matrix: Floats, vector: Floats) -> tuple[float, float]:
    """Return v' M^-1 v, and half the log determinant."""
    size = vector.size
    band, column = np.zeros((size, size)), np.empty((size, 1))
    for i in range(size):
        column[i, 0] = vector[i]
        for j in range(i + 1):
            band[i, i - j] = matrix[i, j]
    half, result = banded.factorise(band), 0.0
    banded.forward(band, column)
    for i in range(size):
        result += column[i, 0] ** 2
    return result, half


@kernel
def _complete(target: Target, values: Floats) -> float:
    """Return the joint log density of Gaussian states and observations, up to a constant."""
    system, (y, weight, _, averaged), states = (
        system_of(target, values)[0],
        target.panel,
        target.initial,
    )
    a, b, noise = observation(system, y.shape[1], averaged)
    shock, change, depth = filtered_at(target, values).shocks[0], np.empty(b.shape[1]), 0.0
    for t in range(len(y)):
        for i in range(change.size):
            change[i] = states[t + 1, i] - math.exp(-system.kappa[i]) * states[t, i]
        squares, half = _explained(shock.copy(), change)
        depth += squares + 2 * half
        for x in range(a.size):
            error = y[t, x] - a[x]
            for i in range(change.size):
                error -= b[x, i] * states[t + 1, i]
            depth += weight[t, x] * error**2 / noise[x] + (weight[t, x] > 0) * math.log(noise[x])
    return -0.5 * depth


@kernel
def log_density(target: Target, free: Floats) -> float:
    values, prior = values_and_density(target.priors, free)
    if target.goal == COMPLETE:
        result = _complete(target, values)
    else:
        constant, squares, _, _, _ = filtered_at(target, values)
        result = constant - 0.5 * squares[0, 0] + (prior if target.goal == POSTERIOR else 0.0)
        if target.goal == PROFILE:
            gained = _explained(squares[1:, 1:].copy(), squares[0, 1:].copy())[0]
            result += 0.5 * gained if gained < min(squares[0, 0], 1e11) else math.nan
    return result if math.isfinite(result) else -math.inf


@kernel
def with_gradient(target: Target, free: Floats, steps: Floats) -> tuple[float, Floats]:
    """Return the log density, and its central differences over these steps."""
    gradient, moved = np.zeros(free.size), free.copy()
    for k in range(free.size):
        moved[k] = free[k] + steps[k]
        up, moved[k] = log_density(target, moved), free[k] - steps[k]
        change, moved[k] = up - log_density(target, moved), free[k]
        gradient[k] = change / (2 * steps[k]) if math.isfinite(change) else 0.0
    return log_density(target, free), gradient


_moves = moves_for(log_density)


@kernel
def moves(
    target: Target,
    mixture: Mixture,
    bend: Bend,
    starts: Floats,
    count: int,
    sweeps: int,
    stride: float,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    return _moves(target, mixture, bend, starts, count, sweeps, stride, rng)
