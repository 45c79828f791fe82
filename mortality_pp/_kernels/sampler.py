"""One Markov transition for a `Target`: HMC on the values, then the hyperparameters."""

import math
from typing import NamedTuple

import numpy as np

from . import likelihood, process, surface
from .jit import Floats, Ints, kernel
from .linear import Chart, dot, project, shift, to_coordinates, to_values
from .posterior import Target, has_dispersion, log_conditional, log_hyperprior

LARGEST_ANGLE = 1.1
MOST_STEPS = 200
_DIVERGENCE = 1000.0


class Metric(NamedTuple):
    """A Gaussian approximation of the values at the hyperparameters `reference`.

    `root` is a single-precision matrix R with covariance R'R in the coordinates of
    `chart`. A coordinate of an index owes the fraction `share` of its precision to
    the process whose log sd is hyperparameter `owner` (else -1), and is drawn by
    `pull` towards that process's mean, so the approximation can follow the sd.
    """

    chart: Chart
    root: Floats
    reference: Floats
    owner: Ints
    share: Floats
    pull: Floats


class Tuning(NamedTuple):
    """Per hyperparameter: its typical value and spread, and the size of its joint move (or 0)."""

    centres: Floats
    spreads: Floats
    jumps: Floats


@kernel
def _follow(metric: Metric, hyper: Floats) -> tuple[Floats, Floats]:
    """Return each coordinate's centre and relative spread at these hyperparameters."""
    excess = np.empty(hyper.size)
    for k in range(hyper.size):
        excess[k] = math.expm1(2 * (metric.reference[k] - hyper[k]))
    centre, spread = np.zeros(metric.owner.size), np.ones(metric.owner.size)
    for j in range(metric.owner.size):
        if metric.owner[j] >= 0:
            variance = 1 / (1 + metric.share[j] * excess[metric.owner[j]])
            centre[j] = metric.pull[j] * excess[metric.owner[j]] * variance
            spread[j] = math.sqrt(variance)
    return centre, spread


@kernel
def _kick(metric: Metric, spread: Floats, momentum: Floats, gradient: Floats, size: float) -> None:
    force, scaled = project(gradient, metric.chart.blocks, metric.chart.basis), np.empty(spread.size, np.float32)
    for j in range(force.size):
        scaled[j] = force[j] * spread[j]
    change = np.dot(metric.root, scaled)
    for i in range(change.size):
        momentum[i] += size * change[i]


@kernel
def _drift(metric: Metric, spread: Floats, values: Floats, momentum: Floats, size: float) -> None:
    direction, velocity = np.dot(momentum.astype(np.float32), metric.root), np.empty(spread.size)
    for j in range(velocity.size):
        velocity[j] = size * spread[j] * direction[j]
    shift(values, metric.chart.blocks, metric.chart.basis, velocity)


@kernel
def _hamiltonian_move(
    target: Target,
    metric: Metric,
    values: Floats,
    hyper: Floats,
    angle: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Floats, float, float]:
    """Return the next values, their log density, and the proposal's energy error.

    Kicks of tan(angle / 2) around a drift of sin(angle) turn a standard Gaussian
    exactly through `angle`, wherever it is centred, so only the remainder of the
    posterior causes error. Each part is a shear: the map is reversible and keeps volume.
    """
    spread = _follow(metric, hyper)[1]
    momentum = np.empty(spread.size)
    for i in range(momentum.size):
        momentum[i] = rng.standard_normal()
    before, gradient = log_conditional(target, values, hyper)
    energy = 0.5 * dot(momentum, momentum) - before
    trial, after, half = values.copy(), before, math.tan(angle / 2)
    for step in range(steps):
        _kick(metric, spread, momentum, gradient, 2 * half if step else half)
        _drift(metric, spread, trial, momentum, math.sin(angle))
        after, gradient = log_conditional(target, trial, hyper)
        if not after > -energy - 100 * _DIVERGENCE:
            return values, before, math.inf
    _kick(metric, spread, momentum, gradient, half)
    error = 0.5 * dot(momentum, momentum) - after - energy
    if rng.standard_exponential() > error:
        return trial, after, error
    return values, before, math.inf if math.isnan(error) else error


@kernel
def _joint_moves(
    target: Target,
    metric: Metric,
    jumps: Floats,
    values: Floats,
    hyper: Floats,
    height: float,
    rng: np.random.Generator,
) -> Floats:
    """Move each sd together with the part of its index that the data do not pin down.

    Given the index alone, the sd of a thin population barely moves. This is a
    Metropolis step on the sd that holds the standardised coordinates fixed.
    """
    for attempt in range(2 * hyper.size):
        k = attempt % hyper.size
        if jumps[k] == 0:
            continue
        proposed = hyper.copy()
        proposed[k] += jumps[k] * rng.standard_normal()
        centre, spread = _follow(metric, hyper)
        new_centre, new_spread = _follow(metric, proposed)
        change = to_coordinates(metric.chart, values)
        log_ratio = -height - log_hyperprior(target.hyperprior[k], hyper[k])
        for j in range(change.size):
            if metric.owner[j] == k:
                stretch = new_spread[j] / spread[j]
                change[j] = new_centre[j] + stretch * (change[j] - centre[j]) - change[j]
                log_ratio += math.log(stretch)
            else:
                change[j] = 0.0
        trial = values.copy()
        shift(trial, metric.chart.blocks, metric.chart.basis, change)
        trial_height = log_conditional(target, trial, proposed)[0]
        log_ratio += trial_height + log_hyperprior(target.hyperprior[k], proposed[k])
        if rng.standard_exponential() > -log_ratio:
            values, height, hyper[k] = trial, trial_height, proposed[k]
    return values


@kernel
def _hyper_term(target: Target, group: int, values: Floats, eta: Floats, hyper: Floats) -> float:
    """Return the log density of one process, or of the data after the last process."""
    if group < target.processes.shape[0]:
        row, gaps = target.processes[group], target.gaps[group]
        return process.log_density(row, gaps, values, hyper, values[:0])
    data_term = likelihood.log_likelihood(target.cells, eta, hyper[-1], np.empty(eta.size))
    return data_term + likelihood.log_normaliser(target.cells, hyper[-1])


@kernel
def _log_logistic(x: float) -> float:
    return -abs(x) - 2 * math.log1p(math.exp(-abs(x)))


@kernel
def update_hyper(
    target: Target, tuning: Tuning, values: Floats, hyper: Floats, rng: np.random.Generator
) -> None:
    """Update each hyperparameter in place, given everything else.

    An independent proposal moves it far where its conditional is near its marginal.
    A shrinking slice then moves it in any case.
    """
    processes = target.processes.shape[0]
    eta = values[:0]
    for group in range(processes + has_dispersion(target)):
        if group < processes:
            first, end = target.processes[group, process.HYPER : process.HYPER_END + 1]
        else:
            first, end = hyper.size - 1, hyper.size
            eta = surface.predictor(target.surface, values)
        term = _hyper_term(target, group, values, eta, hyper)
        if not math.isfinite(term):
            continue
        for k in range(first, end):
            old, prior, scale = hyper[k], target.hyperprior[k], 0.6 * tuning.spreads[k]
            chance = rng.random()
            hyper[k] = tuning.centres[k] + scale * math.log(chance / (1 - chance))
            proposed = _hyper_term(target, group, values, eta, hyper)
            ratio = proposed + log_hyperprior(prior, hyper[k]) - term - log_hyperprior(prior, old)
            ratio += _log_logistic((old - tuning.centres[k]) / scale) - math.log(chance * (1 - chance))
            if math.isfinite(ratio) and rng.standard_exponential() > -ratio:
                old, term = hyper[k], proposed
            width = 6 * tuning.spreads[k]
            level = term + log_hyperprior(prior, old) - rng.standard_exponential()
            low = old - width * rng.random()
            high = low + width
            while True:
                hyper[k] = low + (high - low) * rng.random()
                term = _hyper_term(target, group, values, eta, hyper)
                if term + log_hyperprior(prior, hyper[k]) >= level or hyper[k] == old:
                    break
                if hyper[k] < old:
                    low = hyper[k]
                else:
                    high = hyper[k]


@kernel
def transition(
    target: Target,
    chart: Chart,
    metric: Metric,
    tuning: Tuning,
    position: Floats,
    step_size: float,
    duration: float,
    sweeps: int,
    rng: np.random.Generator,
) -> tuple[Floats, float, int, bool]:
    """Advance `position`: the coordinates of `chart`, followed by the hyperparameters.

    Returns the new position, the mean acceptance probability, the number of
    integration steps and whether any trajectory diverged.
    """
    count = position.size - target.hyperprior.shape[0]
    values, hyper = to_values(chart, position[:count]), position[count:].copy()
    acceptance, all_steps, diverged = 0.0, 0, False
    for _ in range(sweeps):
        # Random lengths prevent resonance; random sizes let a chain leave a stiff region.
        turn = duration * (0.8 + 0.6 * rng.random())
        if duration > math.pi / 2:
            turn = duration * (0.4 + rng.random())
        angle = min(step_size * (0.5 + 0.5 * rng.random()), LARGEST_ANGLE)
        steps = min(math.ceil(turn / angle), MOST_STEPS)
        values, height, error = _hamiltonian_move(
            target, metric, values, hyper, min(angle, turn / steps), steps, rng
        )
        acceptance += math.exp(-max(error, 0.0)) / sweeps
        all_steps += steps
        diverged |= error > _DIVERGENCE
        values = _joint_moves(target, metric, tuning.jumps, values, hyper, height, rng)
        update_hyper(target, tuning, values, hyper, rng)
    result, coordinates = np.empty(position.size), to_coordinates(chart, values)
    for i in range(position.size):
        result[i] = coordinates[i] if i < count else hyper[i - count]
    return result, acceptance, all_steps, diverged
