"""The Poisson Lee-Carter posterior of Czado, Delwarde and Denuit (2005).

    deaths[x, t] ~ Poisson(exposure exp(alpha[x] + beta[x] kappa[t]))
    exp(alpha[x]) ~ Gamma(shape[x], rate[x])
    beta[x] ~ Normal(0, sigma2_beta)
    kappa[t] - trend[t] = rho (kappa[t-1] - trend[t-1]) + Normal(0, sigma2_kappa)

The hyperparameters are the two standardised coefficients of kappa's trend, the
log odds of (1 + rho) / 2, and the log variances of kappa and of beta.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import hmc
from ..._numerics.conjugate import log_variance, normal_pair, truncated_normal
from ..._numerics.jit import Floats, kernel
from ..._numerics.linear import Chart, store, to_coordinates, to_values
from ..._numerics.vector_math import exp
from ..._surface.kernels import posterior, surface

FIRST_COEFFICIENT, SECOND_COEFFICIENT, RHO, KAPPA_VARIANCE, BETA_VARIANCE = range(5)
HYPERPARAMETERS = BETA_VARIANCE + 1
# The rows of a target's `levels`, and of its `constants`.
_SHAPE, _RATE = range(2)
_RHO_PRIOR, _KAPPA_PRIOR, _BETA_PRIOR = range(3)


class Target(NamedTuple):
    """The likelihood, as the target `flat`, and the priors.

    kappa's trend is `trend[0]` plus the coefficients times `trend[1:]`.
    `levels` holds the gamma shapes and rates of exp(alpha). `constants` has the rows (mean,
    precision) for rho, and (shape, scale) for each variance.
    """

    flat: posterior.Target
    levels: Floats
    trend: Floats
    constants: Floats


class Metric(NamedTuple):
    """A Gaussian approximation at the hyperparameters `reference`.

    Row j of the root owes the fractions `share[j]` of its precision to kappa's and beta's priors.
    """

    root: hmc.Root
    reference: Floats
    share: Floats


@kernel
def _places(target: Target) -> tuple[int, int, int]:
    """Return where alpha, beta and kappa start in the values."""
    products = target.flat.surface.products
    alpha = products[0, 0, surface.LOADING]
    beta = products[0, 1, surface.LOADING]
    kappa = products[0, 1, surface.INDEX]
    return alpha, beta, kappa


@kernel
def _deviations(target: Target, values: Floats, hyper: Floats) -> Floats:
    """Return kappa less its trend, after a 0 for the year before the first."""
    trend = target.trend
    _, _, kappa = _places(target)
    first, second = hyper[FIRST_COEFFICIENT], hyper[SECOND_COEFFICIENT]
    result = np.zeros(trend.shape[1] + 1)
    for t in range(trend.shape[1]):
        result[t + 1] = values[kappa + t] - trend[0, t] - first * trend[1, t] - second * trend[2, t]
    return result


@kernel
def log_conditional(target: Target, values: Floats, hyper: Floats) -> tuple[float, Floats]:
    """Return the log density of the values given the hyperparameters, and its gradient."""
    result, gradient = posterior.log_conditional(target.flat, values, hyper)
    alpha, beta, kappa = _places(target)

    beta_precision = math.exp(-hyper[BETA_VARIANCE])
    for x in range(target.levels.shape[1]):
        shape = target.levels[_SHAPE, x]
        decay = target.levels[_RATE, x] * math.exp(values[alpha + x])
        result += shape * values[alpha + x] - decay - 0.5 * beta_precision * values[beta + x] ** 2
        gradient[alpha + x] += shape - decay
        gradient[beta + x] -= beta_precision * values[beta + x]

    kappa_precision = math.exp(-hyper[KAPPA_VARIANCE])
    rho = math.tanh(hyper[RHO] / 2)
    deviations = _deviations(target, values, hyper)
    for t in range(deviations.size - 1):
        shock = deviations[t + 1] - rho * deviations[t]
        result -= 0.5 * kappa_precision * shock**2
        gradient[kappa + t] -= kappa_precision * shock
        if t > 0:
            gradient[kappa + t - 1] += kappa_precision * rho * shock
    return result, gradient


@kernel
def _variance_terms(prior: Floats, count: int, log_value: float) -> float:
    """Return a log variance's inverse-gamma prior, with the normalisers of `count` normals."""
    shape, scale = prior[0], prior[1]
    return -(shape + count / 2) * log_value - scale * math.exp(-log_value)


@kernel
def _log_hyper_terms(target: Target, hyper: Floats) -> float:
    """Return the terms of the joint log density that `log_conditional` leaves out."""
    priors = target.constants
    result = -0.5 * (hyper[FIRST_COEFFICIENT] ** 2 + hyper[SECOND_COEFFICIENT] ** 2)
    rho = math.tanh(hyper[RHO] / 2)
    mean, precision = priors[_RHO_PRIOR, 0], priors[_RHO_PRIOR, 1]
    log_jacobian = math.log(1 - rho**2)
    result += log_jacobian - 0.5 * precision * (rho - mean) ** 2
    result += _variance_terms(priors[_KAPPA_PRIOR], target.trend.shape[1], hyper[KAPPA_VARIANCE])
    result += _variance_terms(priors[_BETA_PRIOR], target.levels.shape[1], hyper[BETA_VARIANCE])
    return result


def log_posterior(target: Target, values: Floats, hyper: Floats) -> float:
    """Return the joint log density, up to a constant."""
    return log_conditional(target, values, hyper)[0] + _log_hyper_terms(target, hyper)


@kernel
def _draw_alpha(target: Target, values: Floats, rng: np.random.Generator) -> None:
    """exp(alpha[x]) ~ Gamma(shape + sum_t deaths, rate + sum_t exposure exp(beta[x] kappa[t]))"""
    alpha, _, _ = _places(target)
    _, deaths, exposure, weight = target.flat.cells
    years = target.trend.shape[1]
    eta = surface.predictor(target.flat.surface, values)
    for x in range(target.levels.shape[1]):
        observed = 0.0
        expected = 0.0
        for cell in range(x * years, (x + 1) * years):
            observed += weight[cell] * deaths[cell]
            expected += weight[cell] * exposure[cell] * exp(eta[cell] - values[alpha + x])
        shape = target.levels[_SHAPE, x] + observed
        rate = target.levels[_RATE, x] + expected
        values[alpha + x] = math.log(rng.standard_gamma(shape) / rate)


@kernel
def _draw_beta_variance(prior: Floats, beta: Floats, rng: np.random.Generator) -> float:
    squares = 0.0
    for x in range(beta.size):
        squares += beta[x] ** 2
    return log_variance(prior[0], prior[1], beta.size, squares, rng)


@kernel
def _draw_rho(
    prior: Floats, deviations: Floats, shock_precision: float, rng: np.random.Generator
) -> float:
    """Regress each deviation on the one before, within (-1, 1)."""
    prior_mean, prior_precision = prior[0], prior[1]
    squares = 0.0
    products = 0.0
    for t in range(deviations.size - 1):
        squares += deviations[t] ** 2
        products += deviations[t] * deviations[t + 1]
    precision = squares * shock_precision + prior_precision
    mean = (products * shock_precision + prior_mean * prior_precision) / precision
    return truncated_normal(mean, 1 / math.sqrt(precision), -1.0, 1.0, rng)


@kernel
def _draw_kappa_variance(
    prior: Floats, deviations: Floats, rho: float, rng: np.random.Generator
) -> float:
    years = deviations.size - 1
    squares = 0.0
    for t in range(years):
        squares += (deviations[t + 1] - rho * deviations[t]) ** 2
    return log_variance(prior[0], prior[1], years, squares, rng)


@kernel
def _draw_trend(
    trend: Floats, deviations: Floats, rho: float, hyper: Floats, rng: np.random.Generator
) -> tuple[float, float]:
    """Regress kappa on the trend's two shapes, all filtered by 1 - rho B.

    The standard normal priors start the precision P at I, and the linear term b at 0.
    """
    precision = math.exp(-hyper[KAPPA_VARIANCE])
    p11 = p22 = 1.0
    p12 = b1 = b2 = 0.0
    for t in range(trend.shape[1]):
        carried = rho if t > 0 else 0.0
        first = trend[1, t] - carried * trend[1, t - 1]
        second = trend[2, t] - carried * trend[2, t - 1]
        shock = deviations[t + 1] - rho * deviations[t]
        response = shock + hyper[FIRST_COEFFICIENT] * first + hyper[SECOND_COEFFICIENT] * second
        p11 += precision * first * first
        p12 += precision * first * second
        p22 += precision * second * second
        b1 += precision * first * response
        b2 += precision * second * response
    return normal_pair(p11, p12, p22, b1, b2, rng)


@kernel
def _conjugate_draws(
    target: Target, values: Floats, hyper: Floats, rng: np.random.Generator
) -> None:
    """Draw alpha, rho, the variances and the trend in place: the paper's sections 3.4 to 3.8."""
    priors = target.constants
    _draw_alpha(target, values, rng)

    _, beta_start, _ = _places(target)
    beta = values[beta_start : beta_start + target.levels.shape[1]]
    hyper[BETA_VARIANCE] = _draw_beta_variance(priors[_BETA_PRIOR], beta, rng)

    deviations = _deviations(target, values, hyper)
    rho = _draw_rho(priors[_RHO_PRIOR], deviations, math.exp(-hyper[KAPPA_VARIANCE]), rng)
    hyper[RHO] = 2 * math.atanh(rho)
    hyper[KAPPA_VARIANCE] = _draw_kappa_variance(priors[_KAPPA_PRIOR], deviations, rho, rng)
    coefficients = _draw_trend(target.trend, deviations, rho, hyper, rng)
    hyper[FIRST_COEFFICIENT], hyper[SECOND_COEFFICIENT] = coefficients


@kernel
def _spread(metric: Metric, hyper: Floats) -> Floats:
    """Return the factors that carry the root's rows from the reference to these variances."""
    stiffness = np.empty(2)
    stiffness[0] = math.exp(metric.reference[KAPPA_VARIANCE] - hyper[KAPPA_VARIANCE])
    stiffness[1] = math.exp(metric.reference[BETA_VARIANCE] - hyper[BETA_VARIANCE])
    return hmc.spreads(metric.share, stiffness)


_hamiltonian_move = hmc.move_for(log_conditional)


@kernel
def transitions(
    target: Target,
    chart: Chart,
    metric: Metric,
    pace: hmc.Pace,
    position: Floats,
    count: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Alternate an HMC move of all three vectors with the conjugate draws."""
    values = to_values(chart, position[:-HYPERPARAMETERS])
    hyper = position[-HYPERPARAMETERS:].copy()
    state = hmc.State(values, *log_conditional(target, values, hyper))

    positions = np.empty((count, position.size))
    stats = np.zeros((count, hmc.STATISTICS))
    for draw in range(count):
        for _ in range(pace.sweeps):
            spread = _spread(metric, hyper)
            state, kinetic = _hamiltonian_move(
                target, metric.root, spread, state, hyper, pace, stats[draw], rng
            )
            values = state.values
            _conjugate_draws(target, values, hyper, rng)
            state = hmc.State(values, *log_conditional(target, values, hyper))
        stats[draw, hmc.ENERGY] = kinetic - state.height - _log_hyper_terms(target, hyper)
        store(positions[draw], to_coordinates(chart, values), hyper)
    return positions, stats
