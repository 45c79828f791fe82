"""The posterior of the smooth-trend model, and HMC on all of it at once.

    eta = offset + (to_alpha a)[age] + d drift + age_basis K to_index + (to_gamma g)[born]

The coefficients c are a, d, K (by basis function, then by contrast in time) and g, end to end.
They are independent normals given the hyperparameters: the log sds, and last the log dispersion.
A position holds a coordinate for each coefficient, and then the hyperparameters.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import hmc, likelihood
from ..._numerics.jit import Floats, Ints, inlined, inlined_sum, kernel, summing_kernel
from ..._numerics.linear import add_at, dot_at, store
from ..._numerics.scalar_priors import log_prior
from ..._numerics.vector_math import exp, log, log1p, log_rising

# The log dispersions over which the normalising constant is a Chebyshev series.
TABULATED = (0.0, 16.0)
_SERIES_DEGREE = 110
_DIFFERENCE_STEP = 1e-3


class Target(NamedTuple):
    """The data, the fixed matrices of the predictor, and the priors.

    A coefficient has the variance v = `variances[0]` + sum(sd^2 `variances[1:]`).
    It is its coordinate times v^(share / 2). With the `share` that its prior has in its
    precision, the coordinate's spread hardly depends on the sds, so that they mix well.
    `born` is each cell's cohort, and is empty without that effect. A cell's dispersion is
    the common one times its `steadiness`. `normaliser` comes from `tabulated_normaliser`.
    """

    cells: likelihood.Cells
    offset: Floats
    born: Ints
    to_alpha: Floats
    drift: Floats
    age_basis: Floats
    to_index: Floats
    to_gamma: Floats
    variances: Floats
    share: Floats
    priors: Floats
    steadiness: Floats
    normaliser: Floats


class Metric(NamedTuple):
    """A Gaussian approximation. It covers the hyperparameters too, so `reference` is empty."""

    root: hmc.Root
    reference: Floats


@inlined
def starts(target: Target) -> tuple[int, int, int]:
    """Return where d, K and g start among the coefficients."""
    drift = len(target.to_alpha)
    indexes = drift + 1
    cohorts = indexes + target.age_basis.shape[1] * len(target.to_index)
    return drift, indexes, cohorts


@inlined
def _consecutive(born: Ints, x: int) -> bool:
    """Return whether no year is missing, so that this age meets one run of cohorts."""
    return born[x, -1] - born[x, 0] == born.shape[1] - 1


@kernel
def predictor(target: Target, coefficients: Floats) -> Floats:
    """Return eta for every cell, with the years running fastest."""
    ages, years = target.drift.shape
    drift_at, indexes_at, cohorts_at = starts(target)
    functions = target.age_basis.shape[1]
    alpha = np.dot(target.to_alpha, coefficients[:drift_at])
    drift = coefficients[drift_at]
    kappa = np.dot(coefficients[indexes_at:cohorts_at].reshape(functions, -1), target.to_index)
    eta = np.dot(target.age_basis, kappa).reshape(-1)
    for x in range(ages):
        for t in range(years):
            eta[x * years + t] += target.offset[x, t] + alpha[x] + drift * target.drift[x, t]

    born = target.born
    if born.size:
        gamma = np.dot(target.to_gamma, coefficients[cohorts_at:])
        for x in range(ages):
            if _consecutive(born, x):
                add_at(eta, x * years, 1.0, gamma, born[x, 0], years)
            else:
                for t in range(years):
                    eta[x * years + t] += gamma[born[x, t]]
    return eta


@summing_kernel
def pull_back(target: Target, score: Floats, gradient: Floats) -> None:
    """Write the derivatives with respect to the coefficients, given those of the predictor."""
    ages, years = target.drift.shape
    drift_at, indexes_at, cohorts_at = starts(target)
    gradient[:] = 0.0

    by_age = np.zeros(ages)
    for x in range(ages):
        for t in range(years):
            by_age[x] += score[x * years + t]
    add_at(gradient, 0, 1.0, np.dot(by_age, target.to_alpha), 0, ages)

    gradient[drift_at] = dot_at(score, 0, target.drift.reshape(-1), 0, score.size)

    by_index = np.dot(target.age_basis.T, score.reshape(ages, years))
    by_contrast = np.dot(by_index, target.to_index.T).reshape(-1)
    add_at(gradient, indexes_at, 1.0, by_contrast, 0, by_contrast.size)

    born = target.born
    if born.size:
        by_cohort = np.zeros(len(target.to_gamma))
        for x in range(ages):
            if _consecutive(born, x):
                add_at(by_cohort, born[x, 0], 1.0, score, x * years, years)
            else:
                for t in range(years):
                    by_cohort[born[x, t]] += score[x * years + t]
        add_at(gradient, cohorts_at, 1.0, np.dot(by_cohort, target.to_gamma), 0, by_cohort.size)


@summing_kernel
def _log_likelihood(target: Target, eta: Floats, log_dispersion: float) -> tuple[float, float]:
    """Return the negative binomial's terms in `eta` and their slope in the log dispersion.

    They are deaths eta - (deaths + dispersion) log(1 + mean / dispersion).
    This overwrites `eta` with their derivatives.
    """
    _, deaths, exposure, weight = target.cells
    steadiness = target.steadiness
    common = math.exp(log_dispersion)
    height = 0.0
    slope = 0.0
    for i in range(eta.size):
        dispersion = common * steadiness[i]
        log_rate = min(eta[i], likelihood.HIGHEST_ETA)
        ratio = exposure[i] * exp(log_rate) / dispersion
        log_inflation = log1p(ratio)
        expected = (deaths[i] + dispersion) * ratio / (1 + ratio)
        height += weight[i] * (deaths[i] * log_rate - (deaths[i] + dispersion) * log_inflation)
        slope += weight[i] * (expected - dispersion * log_inflation)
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
    _, deaths, exposure, weight = target.cells
    dispersion = math.exp(log_dispersion) * target.steadiness
    ratio = exposure * np.exp(np.minimum(eta, likelihood.HIGHEST_ETA_IN_CURVATURE)) / dispersion
    return weight * (deaths + dispersion) * ratio / (1 + ratio) ** 2


@kernel
def _own_terms(target: Target, k: int, value: float) -> float:
    """Return the terms that involve hyperparameter k alone: its prior, and any normaliser."""
    prior = log_prior(target.priors, k, value)
    is_dispersion = k == len(target.priors) - 1
    if not is_dispersion:
        return prior
    low, high = TABULATED
    if not low < value < high:
        return prior + _log_normaliser(target.cells, target.steadiness, value)

    # Clenshaw's recurrence sums the series: b[n] = 2 x b[n+1] - b[n+2] + coefficient[n].
    x = (2 * value - low - high) / (high - low)
    b1 = b2 = 0.0
    for order in range(target.normaliser.size - 1, 0, -1):
        b1, b2 = 2 * x * b1 - b2 + target.normaliser[order], b1
    return prior + x * b1 - b2 + target.normaliser[0]


@inlined_sum
def _variances(parts: Floats, hyper: Floats) -> Floats:
    """Return v, from a target's `variances`."""
    result = parts[0].copy()
    for k in range(1, len(parts)):
        add_at(result, 0, math.exp(2 * hyper[k - 1]), parts[k], 0, result.size)
    return result


@summing_kernel
def log_density(target: Target, position: Floats, unused: Floats) -> tuple[float, Floats]:
    """Return the joint log density and its gradient.

    `unused` is where other samplers pass the hyperparameters that HMC holds fixed.
    """
    share = target.share
    size = share.size
    hyper = position[size:]
    variance = _variances(target.variances, hyper)

    # A coordinate's prior, with its Jacobian, is -(c^2 / v + (1 - share) log v) / 2.
    stretch = np.empty(size)
    c = np.empty(size)
    height = 0.0
    for i in range(size):
        log_variance = log(variance[i])
        stretch[i] = exp(0.5 * share[i] * log_variance)
        c[i] = position[i] * stretch[i]
        height -= 0.5 * (c[i] * c[i] / variance[i] + (1 - share[i]) * log_variance)

    score = predictor(target, c)  # It holds eta until the next line.
    fit, dispersion_slope = _log_likelihood(target, score, hyper[-1])
    gradient = np.empty(position.size)
    pull_back(target, score, gradient)

    # With its coordinate held, a variance moves both the prior and the coefficient.
    variance_slope = np.empty(size)
    for i in range(size):
        data_slope = gradient[i]
        square = c[i] * c[i] / variance[i]
        gradient[i] = (data_slope - c[i] / variance[i]) * stretch[i]
        both = share[i] * c[i] * data_slope + (1 - share[i]) * (square - 1)
        variance_slope[i] = 0.5 * both / variance[i]

    for k in range(hyper.size):
        if k < hyper.size - 1:
            along_sd = dot_at(variance_slope, 0, target.variances[k + 1], 0, size)
            gradient[size + k] = 2 * math.exp(2 * hyper[k]) * along_sd
        else:
            gradient[size + k] = dispersion_slope
        # A central difference will do: an inexact gradient costs only speed.
        above = _own_terms(target, k, hyper[k] + _DIFFERENCE_STEP)
        below = _own_terms(target, k, hyper[k] - _DIFFERENCE_STEP)
        gradient[size + k] += (above - below) / (2 * _DIFFERENCE_STEP)
        height += _own_terms(target, k, hyper[k])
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
    """Return `count` further positions and their statistics."""
    nothing = np.empty(0)
    spread = np.ones(position.size)
    start = position.copy()
    state = hmc.State(start, *log_density(target, start, nothing))

    positions = np.empty((count, position.size))
    stats = np.zeros((count, hmc.STATISTICS))
    for draw in range(count):
        for _ in range(pace.sweeps):
            state, kinetic = _hamiltonian_move(
                target, metric.root, spread, state, nothing, pace, stats[draw], rng
            )
        stats[draw, hmc.ENERGY] = kinetic - state.height
        store(positions[draw], state.values, nothing)
    return positions, stats
