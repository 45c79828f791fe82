"""The log posterior of a surface whose indexes follow time-series processes."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import likelihood
from ..._numerics.arrow import Arrow, Groups
from ..._numerics.jit import Floats, Ints, kernel
from . import process, surface


class Target(NamedTuple):
    """Everything that defines the posterior.

    `mean` and `precision` are independent normal priors on the parameter values.
    A row (m, p, a, b, c) of `hyperprior` gives a hyperparameter u the log density
    -p (u - m)^2 / 2 + a u - b exp(c u). Where the likelihood has a dispersion, its
    logarithm is the last hyperparameter.
    """

    cells: likelihood.Cells
    surface: surface.Surface
    mean: Floats
    precision: Floats
    processes: Ints
    gaps: Floats
    hyperprior: Floats


def flat_target(cells: likelihood.Cells, grid: surface.Surface, size: int) -> Target:
    """Return a target without priors, whose mode is the maximum-likelihood estimate."""
    no_processes = np.zeros((0, process.HYPER_END + 1), dtype=np.int64)
    zeros = np.zeros(size)
    return Target(cells, grid, zeros, zeros, no_processes, np.zeros((0, 1)), np.zeros((0, 5)))


@kernel
def has_dispersion(target: Target) -> bool:
    return target.cells.family >= likelihood.NEGATIVE_BINOMIAL


@kernel
def log_dispersion(target: Target, hyper: Floats) -> float:
    return hyper[-1] if has_dispersion(target) else 0.0


@kernel
def log_hyperprior(row: Floats, value: float) -> float:
    normal = -0.5 * row[1] * (value - row[0]) ** 2
    return normal + row[2] * value - row[3] * math.exp(row[4] * value)


@kernel
def log_conditional(target: Target, values: Floats, hyper: Floats) -> tuple[float, Floats]:
    """Return the log density of the values given the hyperparameters, and its gradient."""
    eta = surface.predictor(target.surface, values)
    score = np.empty(eta.size)
    result = likelihood.log_likelihood(target.cells, eta, log_dispersion(target, hyper), score)
    gradient = surface.pull_back(target.surface, values, score)
    for i in range(values.size):
        distance = values[i] - target.mean[i]
        result -= 0.5 * target.precision[i] * distance**2
        gradient[i] -= target.precision[i] * distance
    for k in range(target.processes.shape[0]):
        result += process.log_density(target.processes[k], target.gaps[k], values, hyper, gradient)
    return result, gradient


@kernel
def log_posterior(target: Target, values: Floats, hyper: Floats) -> float:
    """Return the joint log density, up to a constant."""
    result = log_conditional(target, values, hyper)[0]
    result += likelihood.log_normaliser(target.cells, log_dispersion(target, hyper))
    for k in range(target.hyperprior.shape[0]):
        result += log_hyperprior(target.hyperprior[k], hyper[k])
    return result


@kernel
def _add_process_precision(
    target: Target, hyper: Floats, free: Ints, count: int, result: Floats
) -> None:
    """Add the precision of the processes that start among the first `count` entries of `free`."""
    unit = np.zeros(target.mean.size)
    for k in range(target.processes.shape[0]):
        row = target.processes[k]
        first, series, constant = row[process.START], row[process.SERIES], row[process.CONSTANT]
        for i in range(count):
            in_series = 0 <= free[i] - first < series * row[process.LENGTH]
            if in_series or (constant >= 0 and 0 <= free[i] - constant < series):
                # The gradient is linear, so a unit vector picks out one row.
                unit[free[i]], gradient = 1.0, np.zeros(unit.size)
                process.log_density(row, target.gaps[k], unit, hyper, gradient)
                unit[free[i]] = 0.0
                for j in range(free.size):
                    result[i, j] -= gradient[free[j]]


def process_precision(target: Target, hyper: Floats, free: Ints) -> Floats:
    """Return the precision that the time-series priors give to the entries `free`."""
    result = np.zeros((free.size, free.size))
    _add_process_precision(target, hyper, free, free.size, result)
    return result


def information(
    target: Target, values: Floats, hyper: Floats, free: Groups, *, exact: bool = False
) -> Arrow:
    """Return the Gauss-Newton matrix of `log_conditional`, or minus its exact Hessian."""
    eta, dispersion = surface.predictor(target.surface, values), log_dispersion(target, hyper)
    score, parts = np.zeros(eta.size), []
    if exact:
        likelihood.log_likelihood(target.cells, eta, dispersion, score)
    curvature = likelihood.curvature(target.cells, eta, dispersion)
    for population, own in enumerate(free.own):
        local = np.append(own, free.shared)
        part = surface.information(target.surface, values, curvature, score, local, population)
        count = own.size if population else local.size  # The shared priors count once.
        part[np.diag_indices(count)] += target.precision[local[:count]]
        if target.processes.size:
            _add_process_precision(target, hyper, local, count, part)
        parts.append(part)
    return Arrow(parts, free.shared.size)
