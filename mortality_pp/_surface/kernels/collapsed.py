"""Moving a process's hyperparameters together with its index.

Given a weakly observed index, its sd and correlations barely move. Here the
likelihood is replaced by a quadratic in the predictor, under which the index
integrates out. The hyperparameters move on that marginal, the index is redrawn, and
one Metropolis test against the true likelihood makes the whole move exact.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import banded, likelihood
from ..._numerics.hyper import Tuning, propose, whitened
from ..._numerics.jit import Floats, Ints, kernel
from . import process, surface
from .posterior import Target, has_dispersion, log_dispersion, log_hyperprior


class Collapse(NamedTuple):
    """The expansion of the likelihood about `eta`, and the processes `chosen` for the move.

    `rules[k]` holds the `counts[k]` constraints on process k as columns, with the
    series running fastest down the rows.
    """

    chosen: Ints
    eta: Floats
    score: Floats
    curvature: Floats
    rules: Floats
    counts: Ints


class _Block(NamedTuple):
    number: int
    information: Floats
    gradient: Floats
    band: Floats
    columns: Floats


@kernel
def _log_marginal(
    target: Target, plan: Collapse, block: _Block, values: Floats, hyper: Floats
) -> float:
    row, gaps = target.processes[block.number], target.gaps[block.number]
    first, series, length = row[process.START], row[process.SERIES], row[process.LENGTH]
    band, columns, last = block.band, block.columns, block.columns.shape[1] - 1
    gradient = np.zeros(values.size)
    result = process.log_density(row, gaps, values, hyper, gradient)
    process.fill_precision(row, gaps, hyper, band)
    for t in range(length):
        for i in range(series):
            here, at = t * series + i, first + i * length + t
            band[here, 0] += target.precision[at]
            for j in range(i + 1):
                band[here, i - j] += block.information[i, j, t]
            for c in range(last):
                columns[here, c] = plan.rules[block.number, here, c]
            pull = target.precision[at] * (target.mean[at] - values[at])
            columns[here, last] = gradient[at] + block.gradient[at] + pull
    for k in range(row[process.HYPER], row[process.HYPER_END]):
        result += log_hyperprior(target.hyperprior[k], hyper[k])
    return result + banded.log_integral(band, columns)


@kernel
def _move_hyper(
    target: Target,
    plan: Collapse,
    tuning: Tuning,
    block: _Block,
    values: Floats,
    hyper: Floats,
    rng: np.random.Generator,
) -> bool:
    """Take Metropolis steps, backwards half the time so that together they are reversible."""
    first, end = target.processes[block.number, process.HYPER : process.HYPER_END + 1]
    size, height = end - first, _log_marginal(target, plan, block, values, hyper)
    if not math.isfinite(height):
        return False
    root, coordinates = whitened(tuning, hyper, first, end)
    steps, backwards, current = size * (3 if size < 4 else 2), rng.random() < 0.5, True
    trial = hyper.copy()
    for count in range(steps):
        step = steps - 1 - count if backwards else count
        k = step % size
        new, correction = propose(0.0, 1.0, coordinates[k], step // size != 1, rng)
        for i in range(size):
            trial[first + i] = hyper[first + i] + (new - coordinates[k]) * root[i, k]
        proposed = _log_marginal(target, plan, block, values, trial)
        current = (
            math.isfinite(proposed) and rng.standard_exponential() > height - proposed - correction
        )
        if current:
            height, coordinates[k] = proposed, new
            for i in range(first, end):
                hyper[i] = trial[i]
    if not current:
        _log_marginal(target, plan, block, values, hyper)
    return True


@kernel
def _excess(
    target: Target,
    plan: Collapse,
    score: Floats,
    curvature: Floats,
    eta: Floats,
    hyper: Floats,
    slope: Floats,
) -> float:
    """Return the log-likelihood minus its quadratic, and write the quadratic's `slope`."""
    result = likelihood.log_likelihood(target.cells, eta, log_dispersion(target, hyper), slope)
    for i in range(eta.size):
        change = eta[i] - plan.eta[i]
        slope[i] = score[i] - curvature[i] * change
        result -= 0.5 * (score[i] + slope[i]) * change
    return result


@kernel
def move(
    target: Target,
    plan: Collapse,
    tuning: Tuning,
    values: Floats,
    hyper: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Return new values, and update the hyperparameters in place."""
    if plan.chosen.size == 0:
        return values
    score, curvature = plan.score, plan.curvature
    if has_dispersion(target):
        score, curvature = (
            np.empty(score.size),
            likelihood.curvature(target.cells, plan.eta, hyper[-1]),
        )
        likelihood.log_likelihood(target.cells, plan.eta, hyper[-1], score)
    slope, new_slope = np.empty(score.size), np.empty(score.size)
    excess = _excess(
        target, plan, score, curvature, surface.predictor(target.surface, values), hyper, slope
    )
    # Processes in different populations do not interact, so a run of them shares one test.
    done = 0
    while done < plan.chosen.shape[0]:
        gradient = surface.pull_back(target.surface, values, slope)
        trial, proposed, run = values.copy(), hyper.copy(), plan.chosen[done, 1]
        while done < plan.chosen.shape[0] and plan.chosen[done, 1] == run:
            number, done = plan.chosen[done, 0], done + 1
            row = target.processes[number]
            first, series, length = row[process.START], row[process.SERIES], row[process.LENGTH]
            information = surface.index_information(
                target.surface, values, curvature, first, series, length
            )
            band = np.empty((series * length, process.bandwidth(row)))
            block = _Block(
                number,
                information,
                gradient,
                band,
                np.empty((series * length, plan.counts[number] + 1)),
            )
            if _move_hyper(target, plan, tuning, block, values, proposed, rng):
                change = banded.draw(block.band, block.columns, rng)
                for here in range(change.size):
                    trial[first + here % series * length + here // series] += change[here]
        new_excess = _excess(
            target,
            plan,
            score,
            curvature,
            surface.predictor(target.surface, trial),
            hyper,
            new_slope,
        )
        if rng.standard_exponential() > excess - new_excess:
            values, excess, slope, new_slope = trial, new_excess, new_slope, slope
            for k in range(hyper.size):
                hyper[k] = proposed[k]
    return values
