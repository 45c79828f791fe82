"""Gibbs sampling of Lee-Carter with Gaussian errors on log rates.

A state is alpha, beta, kappa, the drift, the log innovation variance, and the log
observation variances. kappa obeys two linear constraints, which fix its level and scale.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.conjugate import log_variance, normal_pair
from ..._numerics.jit import Floats, kernel
from ..._numerics.linear import dot, store


class Target(NamedTuple):
    """`priors` has a row for each entry of the state: (mean, precision), or (shape, scale)."""

    y: Floats
    weight: Floats
    rules: Floats
    wanted: Floats
    priors: Floats


@kernel
def _smooth(filtered: Floats, linear: Floats, drift: float, step: float, noise: Floats) -> Floats:
    """Filter a random walk forwards in information form, from a flat start; then go backwards.

    `filtered` are the filter's precisions and `linear` the observations' linear terms.
    With `noise` of zeros the result is the smoothed mean, and with standard normals a draw.
    """
    result = linear.copy()
    for t in range(1, result.size):
        result[t] += (result[t - 1] + filtered[t - 1] * drift) / (1 + filtered[t - 1] * step)
    for t in range(result.size - 1, -1, -1):
        precision = filtered[t]
        if t < result.size - 1:
            precision, result[t] = precision + 1 / step, result[t] + (result[t + 1] - drift) / step
        result[t] = result[t] / precision + noise[t] / math.sqrt(precision)
    return result


@kernel
def _draw_kappa(
    target: Target,
    precision: Floats,
    linear: Floats,
    drift: float,
    step: float,
    rng: np.random.Generator,
) -> Floats:
    """Draw by FFBS, and condition on the constraints by kriging."""
    noise, none, rules = np.empty(linear.size), np.zeros(linear.size), target.rules
    for t in range(noise.size):
        noise[t] = rng.standard_normal()
        if t:
            precision[t] += precision[t - 1] / (1 + precision[t - 1] * step)
    kappa = _smooth(precision, linear, drift, step, noise)
    u, v = (
        _smooth(precision, rules[0], 0.0, step, none),
        _smooth(precision, rules[1], 0.0, step, none),
    )
    a, b, c = dot(rules[0], u), dot(rules[0], v), dot(rules[1], v)
    first, second = target.wanted[0] - dot(rules[0], kappa), target.wanted[1] - dot(rules[1], kappa)
    for t in range(kappa.size):
        kappa[t] += (u[t] * (c * first - b * second) + v[t] * (a * second - b * first)) / (
            a * c - b * b
        )
    return kappa


@kernel
def _sweep(target: Target, state: Floats, rng: np.random.Generator) -> None:
    y, weight, _, _, priors = target
    ages, years = y.shape
    k, d = 2 * ages, 2 * ages + years
    common = state.size == d + 3
    precision, linear, squares, count = np.zeros(years), np.zeros(years), 0.0, 0.0
    for x in range(ages):
        n = sk = skk = sy = sky = 0.0
        for t in range(years):
            w, kappa = weight[x, t], state[k + t]
            n, sk, skk, sy, sky = (
                n + w,
                sk + w * kappa,
                skk + w * kappa**2,
                sy + w * y[x, t],
                sky + w * kappa * y[x, t],
            )
        noise = d + 2 + (0 if common else x)
        p, (ma, pa), (mb, pb) = math.exp(-state[noise]), priors[x], priors[ages + x]
        state[x], state[ages + x] = normal_pair(
            p * n + pa, p * sk, p * skk + pb, p * sy + pa * ma, p * sky + pb * mb, rng
        )
        for t in range(years):
            squares += weight[x, t] * (y[x, t] - state[x] - state[ages + x] * state[k + t]) ** 2
        count += n
        if not common or x == ages - 1:
            state[noise] = log_variance(priors[noise, 0], priors[noise, 1], count, squares, rng)
            squares, count = 0.0, 0.0
    for x in range(ages):
        loading = state[ages + x] * math.exp(-state[d + 2 + (0 if common else x)])
        for t in range(years):
            precision[t] += weight[x, t] * loading * state[ages + x]
            linear[t] += weight[x, t] * loading * (y[x, t] - state[x])
    step = math.exp(state[d + 1])
    path = _draw_kappa(target, precision, linear, state[d], step, rng)
    certainty = (years - 1) / step + priors[d, 1]
    state[d] = ((path[-1] - path[0]) / step + priors[d, 0] * priors[d, 1]) / certainty
    state[d] += rng.standard_normal() / math.sqrt(certainty)
    for t in range(years):
        state[k + t] = path[t]
        squares += (path[t] - path[t - 1] - state[d]) ** 2 if t else 0.0
    state[d + 1] = log_variance(priors[d + 1, 0], priors[d + 1, 1], years - 1, squares, rng)


@kernel
def transitions(
    target: Target, start: Floats, count: int, sweeps: int, rng: np.random.Generator
) -> Floats:
    state, states = start.copy(), np.empty((count, start.size))
    for draw in range(count):
        for _ in range(sweeps):
            _sweep(target, state, rng)
        store(states[draw], state, state)
    return states


def log_density(target: Target, state: Floats) -> float:
    """Return the density whose conditionals the sweep draws from, up to a constant."""
    ages, years = target.y.shape
    alpha, beta, kappa, drift, step, noise = np.split(state, np.cumsum([ages, ages, years, 1, 1]))
    errors = (target.y - alpha[:, None] - np.outer(beta, kappa)) ** 2
    depth = (target.weight * (errors * np.exp(-noise)[:, None] + noise[:, None])).sum()
    depth += ((np.diff(kappa) - drift) ** 2 * np.exp(-step) + step).sum()
    first, second = target.priors.T
    normal = np.r_[: 2 * ages, 2 * ages + years]
    depth += (second * (state - first) ** 2)[normal].sum()
    logs = slice(normal[-1] + 1, None)
    return float(-0.5 * depth - first[logs] @ state[logs] - second[logs] @ np.exp(-state[logs]))
