"""The Poisson Lee-Carter posterior of Czado, Delwarde and Denuit (2005).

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


class Target(NamedTuple):
    """kappa's trend is `trend[0]` plus the coefficients times `trend[1:]`.

    `levels` holds the gamma shapes and rates of exp(alpha). `constants` has the rows (mean,
    precision) for rho, and (shape, scale) for each variance.
    """

    flat: posterior.Target
    levels: Floats
    trend: Floats
    constants: Floats


class Metric(NamedTuple):
    root: hmc.Root
    reference: Floats
    share: Floats


@kernel
def _places(target: Target) -> tuple[int, int, int]:
    products = target.flat.surface.products
    return products[0, 0, 0], products[0, 1, 0], products[0, 1, 1]


@kernel
def _deviations(target: Target, values: Floats, hyper: Floats) -> Floats:
    """Return kappa less its trend, after a 0 for the year before the first."""
    trend, kappa = target.trend, _places(target)[2]
    result = np.zeros(trend.shape[1] + 1)
    for t in range(trend.shape[1]):
        result[t + 1] = (
            values[kappa + t] - trend[0, t] - hyper[0] * trend[1, t] - hyper[1] * trend[2, t]
        )
    return result


@kernel
def log_conditional(target: Target, values: Floats, hyper: Floats) -> tuple[float, Floats]:
    result, gradient = posterior.log_conditional(target.flat, values, hyper)
    (alpha, beta, kappa), rho = _places(target), math.tanh(hyper[2] / 2)
    on_kappa, on_beta = math.exp(-hyper[3]), math.exp(-hyper[4])
    for x in range(target.levels.shape[1]):
        level = target.levels[1, x] * math.exp(values[alpha + x])
        result += (
            target.levels[0, x] * values[alpha + x] - level - 0.5 * on_beta * values[beta + x] ** 2
        )
        gradient[alpha + x] += target.levels[0, x] - level
        gradient[beta + x] -= on_beta * values[beta + x]
    gaps = _deviations(target, values, hyper)
    for t in range(gaps.size - 1):
        shock = gaps[t + 1] - rho * gaps[t]
        result -= 0.5 * on_kappa * shock**2
        gradient[kappa + t] -= on_kappa * shock
        if t:
            gradient[kappa + t - 1] += on_kappa * rho * shock
    return result, gradient


def log_posterior(target: Target, values: Floats, hyper: Floats) -> float:
    rho, (on_rho, *variances) = math.tanh(hyper[2] / 2), target.constants
    result = log_conditional(target, values, hyper)[0] - 0.5 * (hyper[0] ** 2 + hyper[1] ** 2)
    result += math.log(1 - rho**2) - 0.5 * on_rho[1] * (rho - on_rho[0]) ** 2
    counts = target.trend.shape[1], target.levels.shape[1]
    for (shape, scale), count, value in zip(variances, counts, hyper[3:], strict=True):
        result -= (shape + count / 2) * value + scale * math.exp(-value)
    return result


@kernel
def _conjugate_draws(
    target: Target, values: Floats, hyper: Floats, rng: np.random.Generator
) -> None:
    """Draw alpha, rho, the variances and the trend in place: the paper's sections 3.4 to 3.8."""
    (alpha, beta, _), cells, constants = _places(target), target.flat.cells, target.constants
    ages, years, trend = target.levels.shape[1], target.trend.shape[1], target.trend
    eta, squares = surface.predictor(target.flat.surface, values), 0.0
    for x in range(ages):
        deaths, expected = 0.0, 0.0
        for cell in range(x * years, (x + 1) * years):
            deaths += cells.weight[cell] * cells.response[cell]
            expected += cells.weight[cell] * cells.size[cell] * exp(eta[cell] - values[alpha + x])
        values[alpha + x] = math.log(
            rng.standard_gamma(target.levels[0, x] + deaths) / (target.levels[1, x] + expected)
        )
        squares += values[beta + x] ** 2
    hyper[4] = log_variance(constants[2, 0], constants[2, 1], ages, squares, rng)
    gaps, earlier, both, squares = _deviations(target, values, hyper), 0.0, 0.0, 0.0
    for t in range(years):
        earlier, both = earlier + gaps[t] ** 2, both + gaps[t] * gaps[t + 1]
    precision = earlier * math.exp(-hyper[3]) + constants[0, 1]
    mean = (both * math.exp(-hyper[3]) + constants[0, 0] * constants[0, 1]) / precision
    rho = truncated_normal(mean, 1 / math.sqrt(precision), -1.0, 1.0, rng)
    for t in range(years):
        squares += (gaps[t + 1] - rho * gaps[t]) ** 2
    hyper[2], hyper[3] = (
        2 * math.atanh(rho),
        log_variance(constants[1, 0], constants[1, 1], years, squares, rng),
    )
    p11, p12, p22, b1, b2, on_kappa = 1.0, 0.0, 1.0, 0.0, 0.0, math.exp(-hyper[3])
    for t in range(years):
        u, v = (
            trend[1, t] - (t > 0) * rho * trend[1, t - 1],
            trend[2, t] - (t > 0) * rho * trend[2, t - 1],
        )
        response = gaps[t + 1] - rho * gaps[t] + hyper[0] * u + hyper[1] * v
        p11, p12, p22 = p11 + on_kappa * u * u, p12 + on_kappa * u * v, p22 + on_kappa * v * v
        b1, b2 = b1 + on_kappa * u * response, b2 + on_kappa * v * response
    hyper[0], hyper[1] = normal_pair(p11, p12, p22, b1, b2, rng)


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
    values, hyper, stiffness = to_values(chart, position[:-5]), position[-5:].copy(), np.empty(2)
    positions, stats = np.empty((count, position.size)), np.zeros((count, 5))
    for draw in range(count):
        for _ in range(pace.sweeps):
            angle, steps = hmc.path(pace.step_size, pace.duration, rng)
            for k in range(2):
                stiffness[k] = math.exp(metric.reference[3 + k] - hyper[3 + k])
            state, spread = (
                hmc.State(values, *log_conditional(target, values, hyper)),
                hmc.spreads(metric.share, stiffness),
            )
            state, error = _hamiltonian_move(
                target, metric.root, spread, state, hyper, angle, steps, rng
            )
            hmc.record(stats[draw], pace, steps, error)
            values = state.values
            _conjugate_draws(target, values, hyper, rng)
        store(positions[draw], to_coordinates(chart, values), hyper)
    return positions, stats
