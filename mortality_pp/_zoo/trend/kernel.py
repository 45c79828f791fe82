"""The posterior of the smooth-trend model, and HMC on all of it at once.

The latent coefficients are those of the age profile, the drift, the indexes (by basis
function, then by contrast in time) and the cohorts. They are independent given the
hyperparameters that follow them: the log sds, and last the log dispersion.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import hmc, likelihood
from ..._numerics.jit import Floats, Ints, kernel, summing_kernel
from ..._numerics.linear import add_at, dot_at, store
from ..._numerics.scalar_priors import log_prior
from ..._numerics.vector_math import exp, log, log1p, log_rising

# The log dispersions over which the normalising constant is a Chebyshev series.
TABULATED = (0.0, 16.0)
_SERIES_DEGREE = 110


class Target(NamedTuple):
    """A coefficient has the variance v = `variances[0]` + sum(sd^2 `variances[1:]`).

    It is its coordinate times v^(share / 2). With the share that its prior has in its
    precision, the coordinate's spread hardly depends on the sds, so that they mix well.
    `offset` is the predictor's fixed part, and `born` each cell's cohort. A cell's dispersion is
    the common one times its `steadiness`.
    """

    cells: likelihood.Cells
    offset: Floats
    born: Ints
    profile: Floats
    drift: Floats
    ages: Floats
    times: Floats
    cohorts: Floats
    variances: Floats
    share: Floats
    priors: Floats
    steadiness: Floats
    normaliser: Floats


class Metric(NamedTuple):
    root: hmc.Root
    reference: Floats


@kernel
def predictor(target: Target, c: Floats) -> Floats:
    (count, years), born, first = target.drift.shape, target.born, len(target.profile) + 1
    end = first + target.ages.shape[1] * len(target.times)
    indexes = np.dot(c[first:end].reshape(target.ages.shape[1], -1), target.times)
    eta, level = np.dot(target.ages, indexes).reshape(-1), np.dot(target.profile, c[:count])
    gamma = np.dot(target.cohorts, c[end:]) if born.size else level
    for x in range(count):
        for t in range(years):
            eta[x * years + t] += target.offset[x, t] + level[x] + c[count] * target.drift[x, t]
        if born.size and born[x, -1] - born[x, 0] == years - 1:
            add_at(eta, x * years, 1.0, gamma, born[x, 0], years)
        elif born.size:
            for t in range(years):
                eta[x * years + t] += gamma[born[x, t]]
    return eta


@summing_kernel
def pull_back(target: Target, score: Floats, gradient: Floats) -> None:
    """Write the derivatives with respect to the coefficients, given those of the predictor."""
    (count, years), born = target.drift.shape, target.born
    by_age, by_cohort = np.zeros(count), np.zeros(len(target.cohorts))
    for x in range(count):
        for t in range(years):
            by_age[x] += score[x * years + t]
        if born.size and born[x, -1] - born[x, 0] == years - 1:
            add_at(by_cohort, born[x, 0], 1.0, score, x * years, years)
        elif born.size:
            for t in range(years):
                by_cohort[born[x, t]] += score[x * years + t]
    indexes = np.dot(np.dot(target.ages.T, score.reshape(count, years)), target.times.T).reshape(-1)
    gradient[:] = 0.0
    add_at(gradient, 0, 1.0, np.dot(by_age, target.profile), 0, count)
    gradient[count] = dot_at(score, 0, target.drift.reshape(-1), 0, score.size)
    add_at(gradient, count + 1, 1.0, indexes, 0, indexes.size)
    if born.size:
        add_at(
            gradient,
            count + 1 + indexes.size,
            1.0,
            np.dot(by_cohort, target.cohorts),
            0,
            by_cohort.size,
        )


@summing_kernel
def _counts(target: Target, eta: Floats, log_dispersion: float) -> tuple[float, float]:
    """Return the negative binomial's terms in `eta` and their slope in the log dispersion.

    This overwrites `eta` with their derivatives.
    """
    _, deaths, size, weight = target.cells
    steadiness = target.steadiness
    common = math.exp(log_dispersion)
    height, slope = 0.0, 0.0
    for i in range(eta.size):
        dispersion = common * steadiness[i]
        ratio = size[i] * exp(min(eta[i], 500.0)) / dispersion
        spread, expected = log1p(ratio), (deaths[i] + dispersion) * ratio / (1 + ratio)
        height += weight[i] * (deaths[i] * min(eta[i], 500.0) - (deaths[i] + dispersion) * spread)
        slope += weight[i] * (expected - dispersion * spread)
        eta[i] = weight[i] * (deaths[i] - expected)
    return height, slope


@summing_kernel
def _log_normaliser(cells: likelihood.Cells, steadiness: Floats, log_dispersion: float) -> float:
    """Return the negative binomial's terms that involve the dispersion but not `eta`."""
    _, deaths, _, weight = cells
    common = math.exp(log_dispersion)
    result = 0.0
    for i in range(deaths.size):
        result += weight[i] * log_rising(deaths[i], common * steadiness[i])
    return result


def tabulated_normaliser(cells: likelihood.Cells, steadiness: Floats) -> Floats:
    """Return the Chebyshev coefficients of those terms, which would else cost most of a step."""

    def heights(points: Floats) -> Floats:
        return np.array([_log_normaliser(cells, steadiness, each) for each in points])

    return np.polynomial.Chebyshev.interpolate(heights, _SERIES_DEGREE, TABULATED).coef


def curvature(target: Target, eta: Floats, log_dispersion: float) -> Floats:
    """Return minus the second derivative of each cell's log-likelihood in `eta`."""
    _, deaths, size, weight = target.cells
    dispersion = math.exp(log_dispersion) * target.steadiness
    ratio = size * np.exp(np.minimum(eta, 200)) / dispersion
    return weight * (deaths + dispersion) * ratio / (1 + ratio) ** 2


@kernel
def _own_terms(target: Target, k: int, value: float) -> float:
    """Return the terms that involve one hyperparameter alone."""
    result, (low, high) = log_prior(target.priors, k, value), TABULATED
    if k < len(target.priors) - 1:
        return result
    if not low < value < high:
        return result + _log_normaliser(target.cells, target.steadiness, value)
    x, near, far = (2 * value - low - high) / (high - low), 0.0, 0.0
    for order in range(target.normaliser.size - 1, 0, -1):
        near, far = 2 * x * near - far + target.normaliser[order], near
    return result + x * near - far + target.normaliser[0]


@summing_kernel
def log_density(target: Target, values: Floats, unused: Floats) -> tuple[float, Floats]:
    share, variances, size = target.share, target.variances, target.share.size
    v, stretch, c, gradient = (
        variances[0].copy(),
        np.empty(size),
        np.empty(size),
        np.empty(values.size),
    )
    for k in range(1, len(variances)):
        add_at(v, 0, math.exp(2 * values[size + k - 1]), variances[k], 0, size)
    height = 0.0
    for i in range(size):
        log_v = log(v[i])
        stretch[i] = exp(0.5 * share[i] * log_v)
        c[i] = values[i] * stretch[i]
        height -= 0.5 * (c[i] * c[i] / v[i] + (1 - share[i]) * log_v)
    score = predictor(target, c)
    fit, slope = _counts(target, score, values[-1])
    pull_back(target, score, gradient)
    for i in range(size):
        data, square = gradient[i], c[i] * c[i] / v[i]
        gradient[i] = (data - c[i] / v[i]) * stretch[i]
        c[i] = 0.5 * (share[i] * c[i] * data + (1 - share[i]) * (square - 1)) / v[i]
    for k in range(values.size - size):
        value = values[size + k]
        if k + 1 < len(variances):
            gradient[size + k] = 2 * math.exp(2 * value) * dot_at(c, 0, variances[k + 1], 0, size)
        else:
            gradient[size + k] = slope
        # An inexact gradient would cost only speed.
        gradient[size + k] += (
            _own_terms(target, k, value + 1e-3) - _own_terms(target, k, value - 1e-3)
        ) / 2e-3
        height += _own_terms(target, k, value)
    return height + fit, gradient


_hamiltonian_move = hmc.move_for(log_density)


@kernel
def transitions(
    target: Target,
    metric: Metric,
    pace: hmc.Pace,
    position: Floats,
    count: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    none, spread = metric.reference, np.ones(position.size)
    state = hmc.State(position.copy(), *log_density(target, position.copy(), none))
    positions, stats = np.empty((count, position.size)), np.zeros((count, 5))
    for draw in range(count):
        for _ in range(pace.sweeps):
            angle, steps = hmc.path(pace.step_size, pace.duration, rng)
            state, error = _hamiltonian_move(
                target, metric.root, spread, state, none, angle, steps, rng
            )
            hmc.record(stats[draw], pace, steps, error)
        store(positions[draw], state.values, none)
    return positions, stats
