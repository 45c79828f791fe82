"""The posterior of a law of mortality."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import likelihood
from ..._numerics.jit import Floats, Ints, kernel
from ..._numerics.mixture import Bend, Mixture, moves_for
from ..._numerics.scalar_priors import values_and_density
from ..._numerics.vector_math import log
from . import program


class Curve(NamedTuple):
    """A formula for m, over groups that each span `ages[edges[g] : edges[g + 1]]`."""

    formula: program.Program
    parameters: int
    ages: Floats
    edges: Ints
    ends_open: bool


class Target(NamedTuple):
    """The predictor is logit q if `odds`, else log m. A dispersion is the last parameter."""

    curve: Curve
    cells: likelihood.Cells
    odds: bool
    priors: Floats


@kernel
def pooled(curve: Curve, single: Floats, shares: Floats) -> Floats:
    """Average each group's rates over its years lived, and write each age's share of those."""
    result = np.empty(curve.edges.size - 1)
    for g in range(result.size):
        first, end = curve.edges[g], curve.edges[g + 1]
        if end == first + 1:
            result[g], shares[first] = single[first], 1.0
            continue
        alive, lived, died = 1.0, 0.0, 0.0
        for i in range(first, end):
            dying = 1.0 if curve.ends_open and i == single.size - 1 else -math.expm1(-single[i])
            shares[i] = alive * dying / single[i] if single[i] > 0 else math.nan
            lived, died, alive = lived + shares[i], died + alive * dying, alive * (1 - dying)
        for i in range(first, end):
            shares[i] /= lived
        result[g] = died / lived
    return result


@kernel
def rates(curve: Curve, draws: Floats) -> Floats:
    result, shares = np.empty((len(draws), curve.edges.size - 1)), np.empty(curve.ages.size)
    for row in range(len(draws)):
        m = pooled(curve, program.run(curve.formula, curve.ages, draws[row])[-1], shares)
        for g in range(m.size):
            result[row, g] = m[g]
    return result


@kernel
def predictor(target: Target, m: Floats) -> Floats:
    """Return the predictor, which is NaN where a rate is not positive."""
    eta = np.empty(m.size)
    for g in range(m.size):
        eta[g] = math.expm1(m[g]) if target.odds else m[g]
    for g in range(m.size):
        eta[g] = log(eta[g]) if 1e-200 < eta[g] < 1e200 else math.nan
    return eta


@kernel
def log_dispersion(target: Target, free: Floats) -> float:
    """The lognormal's parameter is its variance."""
    family = target.cells.family
    return (
        0.5 * free[-1]
        if family == likelihood.GAUSSIAN
        else free[-1] * (free.size > target.curve.parameters)
    )


@kernel
def log_likelihood(target: Target, values: Floats, dispersion: float) -> float:
    curve = target.curve
    single = program.run(curve.formula, curve.ages, values[: curve.parameters])[-1]
    eta = predictor(target, pooled(curve, single, np.empty(single.size)))
    result = likelihood.log_likelihood(target.cells, eta, dispersion, np.empty(eta.size))
    result += likelihood.log_normaliser(target.cells, dispersion)
    return result if math.isfinite(result) else -math.inf


@kernel
def log_density(target: Target, free: Floats) -> float:
    values, prior = values_and_density(target.priors, free)
    return prior + log_likelihood(target, values, log_dispersion(target, free))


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
