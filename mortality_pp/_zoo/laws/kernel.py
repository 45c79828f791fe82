"""The posterior of a law of mortality."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import likelihood
from ..._numerics.bend import Bend
from ..._numerics.jit import Floats, Ints, kernel
from ..._numerics.mixture import Mixture, moves_for
from ..._numerics.scalar_priors import values_and_density
from ..._numerics.vector_math import log
from . import program

# A rate or odds beyond these counts as impossible.
_SMALLEST, _LARGEST = 1e-200, 1e200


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
    """Average each group's rates over its years lived, and write each age's share of those.

    With a constant force m within an age, those alive at its start live (1 - exp(-m)) / m years
    in it, or 1 / m if it is open. The group's rate is its deaths over its years lived.
    """
    result = np.empty(curve.edges.size - 1)
    for group in range(result.size):
        first, end = curve.edges[group], curve.edges[group + 1]
        if end == first + 1:
            result[group] = single[first]
            shares[first] = 1.0
            continue
        alive = 1.0
        lived = 0.0
        died = 0.0
        for i in range(first, end):
            is_open = curve.ends_open and i == single.size - 1
            dying = 1.0 if is_open else -math.expm1(-single[i])
            shares[i] = alive * dying / single[i] if single[i] > 0 else math.nan
            lived += shares[i]
            died += alive * dying
            alive *= 1 - dying
        for i in range(first, end):
            shares[i] /= lived
        result[group] = died / lived
    return result


@kernel
def rates(curve: Curve, draws: Floats) -> Floats:
    """Return (draw, group), given the law's parameters as (draw, parameter)."""
    result = np.empty((len(draws), curve.edges.size - 1))
    unused_shares = np.empty(curve.ages.size)
    for row in range(len(draws)):
        single = program.run(curve.formula, curve.ages, draws[row])[-1]
        m = pooled(curve, single, unused_shares)
        for group in range(m.size):
            result[row, group] = m[group]
    return result


@kernel
def predictor(target: Target, m: Floats) -> Floats:
    """Return log m, or logit q = log(exp(m) - 1). It is NaN where a rate is not positive."""
    eta = np.empty(m.size)
    for group in range(m.size):
        eta[group] = math.expm1(m[group]) if target.odds else m[group]
    for group in range(m.size):  # Apart from `expm1`, this loop vectorises.
        eta[group] = log(eta[group]) if _SMALLEST < eta[group] < _LARGEST else math.nan
    return eta


@kernel
def log_dispersion(target: Target, free: Floats) -> float:
    """Return the log dispersion as `likelihood` wants it, or 0 if there is none."""
    if target.cells.family == likelihood.GAUSSIAN:
        return 0.5 * free[-1]  # The parameter is the variance, and the sd is wanted.
    return free[-1] if free.size > target.curve.parameters else 0.0


@kernel
def log_likelihood(target: Target, values: Floats, dispersion: float) -> float:
    """Return the log-likelihood at the parameters' own values and this log dispersion."""
    curve = target.curve
    single = program.run(curve.formula, curve.ages, values[: curve.parameters])[-1]
    unused_shares = np.empty(single.size)
    eta = predictor(target, pooled(curve, single, unused_shares))
    unused_score = np.empty(eta.size)
    result = likelihood.log_likelihood(target.cells, eta, dispersion, unused_score)
    result += likelihood.log_normaliser(target.cells, dispersion)
    return result if math.isfinite(result) else -math.inf


@kernel
def log_density(target: Target, free: Floats) -> float:
    """Return the log posterior on the unbounded scale, up to a constant."""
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
    """Run the sampler of `moves_for`, which can be cached only inside a kernel."""
    return _moves(target, mixture, bend, starts, count, sweeps, stride, rng)
