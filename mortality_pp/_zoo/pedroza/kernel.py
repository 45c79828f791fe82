"""Gibbs sampling of Lee-Carter with Gaussian errors on log rates.

    y[x, t] = alpha[x] + beta[x] kappa[t] + Normal(0, observation variance[x] / weight[x, t])
    kappa[t] = kappa[t-1] + drift + Normal(0, innovation variance)

A state is alpha, beta, kappa, the drift, the log innovation variance, and the log
observation variances: one for each age, or one for all. kappa obeys two linear constraints, which
fix its level and scale.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.conjugate import log_variance, normal_pair
from ..._numerics.jit import Floats, inlined, kernel
from ..._numerics.linear import dot, store


class Target(NamedTuple):
    """The constraints are `rules @ kappa == wanted`.

    `priors` has a row for each entry of the state: (mean, precision), or (shape, scale).
    """

    y: Floats
    weight: Floats
    rules: Floats
    wanted: Floats
    priors: Floats


class _Starts(NamedTuple):
    """Where each part of a state starts. alpha starts at 0."""

    beta: int
    kappa: int
    drift: int
    innovation: int
    observation: int


@inlined
def _starts(y: Floats) -> _Starts:
    ages, years = y.shape
    drift = 2 * ages + years
    return _Starts(ages, 2 * ages, drift, drift + 1, drift + 2)


@inlined
def _observation_at(at: _Starts, size: int, x: int) -> int:
    """Return where age x's log observation variance lies, in a state of this size."""
    return min(at.observation + x, size - 1)


@kernel
def _smooth(
    filtered: Floats, linear: Floats, drift: float, innovation: float, noise: Floats
) -> Floats:
    """Filter a random walk forwards in information form, from a flat start; then go backwards.

    `filtered` are the filter's precisions J and `linear` the observations' linear terms. With W
    the `innovation` variance, the filter's linear term is

        h[t] = linear[t] + (h[t-1] + J[t-1] drift) / (1 + J[t-1] W).

    Given its successor, kappa[t] has the precision J[t] + 1 / W and the linear term
    h[t] + (kappa[t+1] - drift) / W. With `noise` of zeros the result is the smoothed mean, and
    with standard normals a draw.
    """
    result = linear.copy()  # It holds h until the backward pass puts kappa there.
    for t in range(1, result.size):
        result[t] += (result[t - 1] + filtered[t - 1] * drift) / (1 + filtered[t - 1] * innovation)
    for t in range(result.size - 1, -1, -1):
        precision = filtered[t]
        if t < result.size - 1:
            precision += 1 / innovation
            result[t] += (result[t + 1] - drift) / innovation
        result[t] = result[t] / precision + noise[t] / math.sqrt(precision)
    return result


@inlined
def _constrain(target: Target, kappa: Floats, filtered: Floats, innovation: float) -> None:
    """Condition a draw on the constraints C kappa = wanted, by kriging.

    kappa += S C' (C S C')^-1 (wanted - C kappa), where smoothing multiplies by the covariance S.
    """
    first_rule = target.rules[0]
    second_rule = target.rules[1]
    no_noise = np.zeros(kappa.size)
    first_pull = _smooth(filtered, first_rule, 0.0, innovation, no_noise)
    second_pull = _smooth(filtered, second_rule, 0.0, innovation, no_noise)
    s11 = dot(first_rule, first_pull)
    s12 = dot(first_rule, second_pull)
    s22 = dot(second_rule, second_pull)
    first_miss = target.wanted[0] - dot(first_rule, kappa)
    second_miss = target.wanted[1] - dot(second_rule, kappa)

    determinant = s11 * s22 - s12 * s12
    first_amount = s22 * first_miss - s12 * second_miss
    second_amount = s11 * second_miss - s12 * first_miss
    for t in range(kappa.size):
        kappa[t] += (first_pull[t] * first_amount + second_pull[t] * second_amount) / determinant


@kernel
def _draw_kappa(target: Target, state: Floats, rng: np.random.Generator) -> None:
    """Draw kappa in place, by forward filtering and backward sampling."""
    y, weight = target.y, target.weight
    ages, years = y.shape
    at = _starts(y)

    # What each year's observations say of its kappa: a precision, and a linear term.
    precision = np.zeros(years)
    linear = np.zeros(years)
    for x in range(ages):
        beta = state[at.beta + x]
        loading = beta * math.exp(-state[_observation_at(at, state.size, x)])
        for t in range(years):
            precision[t] += weight[x, t] * loading * beta
            linear[t] += weight[x, t] * loading * (y[x, t] - state[x])

    # The filter adds what the past says: J[t] = precision[t] + J[t-1] / (1 + J[t-1] W).
    innovation = math.exp(state[at.innovation])
    for t in range(1, years):
        precision[t] += precision[t - 1] / (1 + precision[t - 1] * innovation)

    noise = np.empty(years)
    for t in range(years):
        noise[t] = rng.standard_normal()
    kappa = _smooth(precision, linear, state[at.drift], innovation, noise)
    _constrain(target, kappa, precision, innovation)
    for t in range(years):
        state[at.kappa + t] = kappa[t]


@kernel
def _draw_ages(target: Target, state: Floats, rng: np.random.Generator) -> None:
    """Regress each age's log rates on (1, kappa), and draw the variance of the errors."""
    y, weight, _, _, priors = target
    ages, years = y.shape
    at = _starts(y)
    squares = 0.0
    count = 0.0
    for x in range(ages):
        sum_1 = sum_k = sum_kk = sum_y = sum_ky = 0.0
        for t in range(years):
            kappa = state[at.kappa + t]
            sum_1 += weight[x, t]
            sum_k += weight[x, t] * kappa
            sum_kk += weight[x, t] * kappa**2
            sum_y += weight[x, t] * y[x, t]
            sum_ky += weight[x, t] * kappa * y[x, t]

        variance_at = _observation_at(at, state.size, x)
        precision = math.exp(-state[variance_at])
        alpha_mean, alpha_precision = priors[x, 0], priors[x, 1]
        beta_mean, beta_precision = priors[at.beta + x, 0], priors[at.beta + x, 1]
        alpha, beta = normal_pair(
            p11=precision * sum_1 + alpha_precision,
            p12=precision * sum_k,
            p22=precision * sum_kk + beta_precision,
            b1=precision * sum_y + alpha_precision * alpha_mean,
            b2=precision * sum_ky + beta_precision * beta_mean,
            rng=rng,
        )
        state[x] = alpha
        state[at.beta + x] = beta

        for t in range(years):
            squares += weight[x, t] * (y[x, t] - alpha - beta * state[at.kappa + t]) ** 2
        count += sum_1
        # A variance is drawn after the last of the ages that share it.
        if x == ages - 1 or variance_at < state.size - 1:
            shape, scale = priors[variance_at, 0], priors[variance_at, 1]
            state[variance_at] = log_variance(shape, scale, count, squares, rng)
            squares = 0.0
            count = 0.0


@kernel
def _draw_walk(target: Target, state: Floats, rng: np.random.Generator) -> None:
    """Draw the drift and the innovation variance: the mean and variance of kappa's steps."""
    at = _starts(target.y)
    priors = target.priors
    steps = target.y.shape[1] - 1
    kappa = state[at.kappa : at.drift]

    innovation = math.exp(state[at.innovation])
    prior_mean, prior_precision = priors[at.drift, 0], priors[at.drift, 1]
    precision = steps / innovation + prior_precision
    mean = ((kappa[-1] - kappa[0]) / innovation + prior_mean * prior_precision) / precision
    drift = mean + rng.standard_normal() / math.sqrt(precision)
    state[at.drift] = drift

    squares = 0.0
    for t in range(steps):
        squares += (kappa[t + 1] - kappa[t] - drift) ** 2
    shape, scale = priors[at.innovation, 0], priors[at.innovation, 1]
    state[at.innovation] = log_variance(shape, scale, steps, squares, rng)


@kernel
def transitions(
    target: Target, start: Floats, count: int, sweeps: int, rng: np.random.Generator
) -> Floats:
    """Return `count` further states, `sweeps` apart."""
    state = start.copy()
    states = np.empty((count, start.size))
    for draw in range(count):
        for _ in range(sweeps):
            _draw_ages(target, state, rng)
            _draw_kappa(target, state, rng)
            _draw_walk(target, state, rng)
        store(states[draw], state, state[:0])
    return states


def log_density(target: Target, state: Floats) -> float:
    """Return the density whose conditionals the sweep draws from, up to a constant."""
    at = _starts(target.y)
    alpha, beta, kappa, drift, log_innovation, log_observation = np.split(state, at)

    errors = target.y - alpha[:, None] - np.outer(beta, kappa)
    log_observation = log_observation[:, None]
    observations = target.weight * (errors**2 * np.exp(-log_observation) + log_observation)
    walk = (np.diff(kappa) - drift) ** 2 * np.exp(-log_innovation) + log_innovation

    normal = np.r_[: at.kappa, at.drift]
    mean, precision = target.priors[normal].T
    normal_priors = precision * (state[normal] - mean) ** 2

    log_variances = state[at.innovation :]
    shape, scale = target.priors[at.innovation :].T
    variance_priors = -shape @ log_variances - scale @ np.exp(-log_variances)
    return float(variance_priors - 0.5 * (observations.sum() + walk.sum() + normal_priors.sum()))
