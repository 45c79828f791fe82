"""One Markov transition for a `Target`: HMC on the values, then the hyperparameters."""

from typing import NamedTuple

import numpy as np

from ..._numerics import hmc, likelihood
from ..._numerics.hyper import Tuning, scan_for
from ..._numerics.jit import Floats, kernel
from ..._numerics.linear import Chart, add_scaled, store, to_coordinates, to_values
from . import collapsed, process, surface
from .posterior import Target, has_dispersion, log_conditional, log_hyperprior


class Metric(NamedTuple):
    """A Gaussian approximation of the values at the hyperparameters `reference`.

    Row j of the root owes the fraction `share[j, k]` of its precision to process k, so
    the approximation can follow the hyperparameters.
    """

    root: hmc.Root
    reference: Floats
    share: Floats
    collapse: collapsed.Collapse


@kernel
def _follow(target: Target, metric: Metric, hyper: Floats) -> Floats:
    stiffness = np.empty(target.processes.shape[0])
    for k in range(stiffness.size):
        stiffness[k] = process.stiffness(target.processes[k], metric.reference, hyper)
    return hmc.spreads(metric.share, stiffness)


@kernel
def _hyper_density(given: tuple[Target, int, Floats], hyper: Floats) -> float:
    """Return the density of one process given the values, or of the data given the predictor."""
    target, number, values = given
    if number == target.processes.shape[0]:
        result = likelihood.log_likelihood(target.cells, values, hyper[-1], np.empty(values.size))
        return (
            result
            + likelihood.log_normaliser(target.cells, hyper[-1])
            + log_hyperprior(target.hyperprior[-1], hyper[-1])
        )
    row = target.processes[number]
    result = process.log_density(row, target.gaps[number], values, hyper, values[:0])
    for k in range(row[process.HYPER], row[process.HYPER_END]):
        result += log_hyperprior(target.hyperprior[k], hyper[k])
    return result


_scan, _hamiltonian_move = scan_for(_hyper_density), hmc.move_for(log_conditional)


@kernel
def update_hyper(
    target: Target, tuning: Tuning, values: Floats, hyper: Floats, rng: np.random.Generator
) -> None:
    """Update each hyperparameter in place, given everything else."""
    count = target.processes.shape[0]
    for number in range(count + has_dispersion(target)):
        if number < count:
            given, first, end = (
                values,
                target.processes[number, process.HYPER],
                target.processes[number, process.HYPER_END],
            )
        else:
            given, first, end = (
                surface.predictor(target.surface, values),
                hyper.size - 1,
                hyper.size,
            )
        _scan((target, number, given), tuning, hyper, first, end, rng)


@kernel
def _refreshed(target: Target, state: hmc.State, old: Floats, new: Floats) -> hmc.State:
    """Follow a change of the processes' hyperparameters, without evaluating the likelihood."""
    values, height, gradient = state
    stale = np.zeros(gradient.size)
    for k in range(target.processes.shape[0]):
        height += process.log_density(target.processes[k], target.gaps[k], values, new, gradient)
        height -= process.log_density(target.processes[k], target.gaps[k], values, old, stale)
    add_scaled(gradient, -1.0, stale)
    return hmc.State(values, height, gradient)


@kernel
def transitions(
    target: Target,
    chart: Chart,
    metric: Metric,
    tuning: Tuning,
    pace: hmc.Pace,
    position: Floats,
    count: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Advance `position`: the coordinates of `chart`, followed by the hyperparameters."""
    size = position.size - target.hyperprior.shape[0]
    values, hyper = to_values(chart, position[:size]), position[size:].copy()
    state = hmc.State(values, *log_conditional(target, values, hyper))
    positions, stats = np.empty((count, position.size)), np.zeros((count, 5))
    for draw in range(count):
        for _ in range(pace.sweeps):
            angle, steps = hmc.path(pace.step_size, pace.duration, rng)
            spread = _follow(target, metric, hyper)
            state, error = _hamiltonian_move(
                target, metric.root, spread, state, hyper, angle, steps, rng
            )
            hmc.record(stats[draw], pace, steps, error)
            old = hyper.copy()
            values = collapsed.move(target, metric.collapse, tuning, state.values, hyper, rng)
            update_hyper(target, tuning, values, hyper, rng)
            if has_dispersion(target) or metric.collapse.chosen.size:
                state = hmc.State(values, *log_conditional(target, values, hyper))
            else:
                state = _refreshed(target, state, old, hyper)
        store(positions[draw], to_coordinates(chart, values), hyper)
    return positions, stats
