"""The log posterior of a surface whose indexes follow time-series processes."""

import math
from typing import NamedTuple

import numpy as np

from . import likelihood, process, surface
from .jit import Floats, Ints, kernel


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
def _log_dispersion(target: Target, hyper: Floats) -> float:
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
    result = likelihood.log_likelihood(target.cells, eta, _log_dispersion(target, hyper), score)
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
    result += likelihood.log_normaliser(target.cells, _log_dispersion(target, hyper))
    for k in range(target.hyperprior.shape[0]):
        result += log_hyperprior(target.hyperprior[k], hyper[k])
    return result


@kernel
def process_gradient(target: Target, values: Floats, hyper: Floats) -> Floats:
    """Return the gradient of the time-series priors alone."""
    gradient = np.zeros(values.size)
    for k in range(target.processes.shape[0]):
        process.log_density(target.processes[k], target.gaps[k], values, hyper, gradient)
    return gradient


@kernel
def process_precision(target: Target, hyper: Floats, free: Ints) -> Floats:
    """Return the precision that the time-series priors give to the entries `free`."""
    result = np.zeros((free.size, free.size))
    unit = np.zeros(target.mean.size)
    for i in range(free.size):
        if target.processes.size and free[i] >= target.processes[0, process.START]:
            # The gradient is linear, so a unit vector picks out one row.
            unit[free[i]] = 1.0
            gradient = process_gradient(target, unit, hyper)
            unit[free[i]] = 0.0
            for j in range(free.size):
                result[i, j] = -gradient[free[j]]
    return result


def information(
    target: Target, values: Floats, hyper: Floats, free: Ints, *, exact: bool = False
) -> Floats:
    """Return the Gauss-Newton matrix of `log_conditional`, or minus its exact Hessian."""
    eta = surface.predictor(target.surface, values)
    log_dispersion = _log_dispersion(target, hyper)
    score = np.zeros(eta.size)
    if exact:
        likelihood.log_likelihood(target.cells, eta, log_dispersion, score)
    curvature = likelihood.curvature(target.cells, eta, log_dispersion)
    result = surface.information(target.surface, values, curvature, score, free)
    result[np.diag_indices(free.size)] += target.precision[free]
    if target.processes.size:
        result += process_precision(target, hyper, free)
    return result
