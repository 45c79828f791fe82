"""Counts whose predictor is linear in Gaussian values with one unknown prior variance."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import hmc, likelihood
from ..._numerics.jit import Floats, kernel
from ..._numerics.linear import dot, store
from ..._numerics.scalar_priors import log_prior


class Target(NamedTuple):
    """The values are coordinates in which the posterior is nearly independent for any variance V.

    The prior is exp(pull'c - c'Pc / 2 - sum(rough c^2) / 2V) / V^(rank / 2), where P is
    `fixed`'fixed. With the likelihood made quadratic, c has the precision `smooth + rough / V`
    and the linear term `linear`.
    """

    cells: likelihood.Cells
    design: Floats
    fixed: Floats
    pull: Floats
    rough: Floats
    rank: int
    prior: Floats
    smooth: Floats
    linear: Floats


@kernel
def log_density(target: Target, values: Floats, hyper: Floats) -> tuple[float, Floats]:
    eta, held = np.dot(target.design, values), np.dot(target.fixed, values)
    score = np.empty(eta.size)
    result = likelihood.log_likelihood(target.cells, eta, 0.0, score) - 0.5 * dot(held, held)
    gradient, restoring, precision = (
        np.dot(score, target.design),
        np.dot(held, target.fixed),
        math.exp(-hyper[0]),
    )
    for i in range(values.size):
        result += values[i] * (target.pull[i] - 0.5 * precision * target.rough[i] * values[i])
        gradient[i] += target.pull[i] - restoring[i] - precision * target.rough[i] * values[i]
    return result - 0.5 * target.rank * hyper[0] + log_prior(target.prior, 0, hyper[0]), gradient


@kernel
def _spread(target: Target, hyper: Floats) -> Floats:
    result, precision = np.empty(target.rough.size), math.exp(-hyper[0])
    for i in range(result.size):
        result[i] = 1 / math.sqrt(target.smooth[i] + precision * target.rough[i])
    return result


_hamiltonian_move = hmc.move_for(log_density)


@kernel
def transitions(
    target: Target,
    root: hmc.Root,
    pace: hmc.Pace,
    stride: float,
    position: Floats,
    count: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Alternate HMC with moves of log V that hold the standardised values fixed."""
    values, hyper = position[:-1].copy(), position[-1:].copy()
    state, spread = hmc.State(values, *log_density(target, values, hyper)), _spread(target, hyper)
    positions, stats = np.empty((count, position.size)), np.zeros((count, 5))
    for draw in range(count):
        for _ in range(pace.sweeps):
            angle, steps = hmc.path(pace.step_size, pace.duration, rng)
            state, error = _hamiltonian_move(target, root, spread, state, hyper, angle, steps, rng)
            hmc.record(stats[draw], pace, steps, error)
            for _ in range(3):
                proposed = np.full(1, hyper[0] + stride * rng.standard_normal())
                trial, scaled, stretch = np.empty(spread.size), _spread(target, proposed), 0.0
                for i in range(trial.size):
                    standard = state.values[i] / spread[i] - target.linear[i] * spread[i]
                    trial[i] = scaled[i] * (standard + target.linear[i] * scaled[i])
                    stretch += math.log(scaled[i] / spread[i])
                height, gradient = log_density(target, trial, proposed)
                if rng.standard_exponential() > state.height - height - stretch:
                    state, hyper, spread = hmc.State(trial, height, gradient), proposed, scaled
        store(positions[draw], state.values, hyper)
    return positions, stats
