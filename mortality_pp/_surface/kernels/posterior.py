"""The log posterior of a surface whose indexes follow time-series processes."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import likelihood
from ..._numerics.arrow import Arrow, Groups
from ..._numerics.jit import Floats, Ints, inlined, kernel
from . import process, surface

_HYPERPRIOR_COLUMNS = 5


class Target(NamedTuple):
    """Everything that defines the posterior.

    `mean` and `precision` are independent normal priors on the parameter values.
    Each row of `processes` is a process, and that row of `gaps` the years that its steps span.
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
    return Target(
        cells=cells,
        surface=grid,
        mean=np.zeros(size),
        precision=np.zeros(size),
        processes=np.zeros((0, process.HYPER_END + 1), dtype=np.int64),
        gaps=np.zeros((0, 1)),
        hyperprior=np.zeros((0, _HYPERPRIOR_COLUMNS)),
    )


@kernel
def has_dispersion(target: Target) -> bool:
    return target.cells.family >= likelihood.NEGATIVE_BINOMIAL


@kernel
def log_dispersion(target: Target, hyper: Floats) -> float:
    return hyper[-1] if has_dispersion(target) else 0.0


@kernel
def log_hyperprior(row: Floats, value: float) -> float:
    """Return a normal log density plus that of the logarithm of a generalised gamma variable."""
    mean, precision = row[0], row[1]
    slope, rate, power = row[2], row[3], row[4]
    normal = -0.5 * precision * (value - mean) ** 2
    return normal + slope * value - rate * math.exp(power * value)


@kernel
def log_conditional(target: Target, values: Floats, hyper: Floats) -> tuple[float, Floats]:
    """Return the log density of the values given the hyperparameters, and its gradient.

    It is the log-likelihood, plus the independent normal priors, plus the processes.
    """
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
def log_hyper_terms(target: Target, hyper: Floats) -> float:
    """Return the terms of the joint log density that `log_conditional` leaves out."""
    result = likelihood.log_normaliser(target.cells, log_dispersion(target, hyper))
    for k in range(target.hyperprior.shape[0]):
        result += log_hyperprior(target.hyperprior[k], hyper[k])
    return result


@kernel
def log_posterior(target: Target, values: Floats, hyper: Floats) -> float:
    """Return the joint log density, up to a constant."""
    return log_conditional(target, values, hyper)[0] + log_hyper_terms(target, hyper)


@inlined
def _belongs(row: Ints, position: int) -> bool:
    """Return whether a value is in one of a process's series, or is one of its constants."""
    series = row[process.SERIES]
    if 0 <= position - row[process.START] < series * row[process.LENGTH]:
        return True
    return row[process.CONSTANT] >= 0 and 0 <= position - row[process.CONSTANT] < series


@kernel
def _add_process_precision(
    target: Target, hyper: Floats, free: Ints, count: int, result: Floats
) -> None:
    """Add the processes' precision P over the entries `free` to the first `count` rows.

    A process's gradient is -P values, so a unit vector picks out one row.
    """
    unit = np.zeros(target.mean.size)
    for k in range(target.processes.shape[0]):
        row = target.processes[k]
        for i in range(count):
            if not _belongs(row, free[i]):
                continue
            gradient = np.zeros(unit.size)
            unit[free[i]] = 1.0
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
    eta = surface.predictor(target.surface, values)
    dispersion = log_dispersion(target, hyper)
    score = np.zeros(eta.size)
    if exact:
        likelihood.log_likelihood(target.cells, eta, dispersion, score)
    curvature = likelihood.curvature(target.cells, eta, dispersion)
    parts = []
    for population, own in enumerate(free.own):
        local = np.append(own, free.shared)
        part = surface.information(target.surface, values, curvature, score, local, population)
        count = local.size if population == 0 else own.size  # The shared priors count once.
        part[np.diag_indices(count)] += target.precision[local[:count]]
        if target.processes.size:
            _add_process_precision(target, hyper, local, count, part)
        parts.append(part)
    return Arrow(parts, free.shared.size)
