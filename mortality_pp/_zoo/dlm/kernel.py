"""Counts whose predictor is linear in Gaussian values with one unknown prior variance."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import hmc, likelihood
from ..._numerics.jit import Floats, kernel
from ..._numerics.linear import dot, store
from ..._numerics.scalar_priors import log_prior

_VARIANCE_MOVES = 3


class Target(NamedTuple):
    """The values are coordinates in which the posterior is nearly independent for any variance V.

    The predictor is `design` c, and `prior` is the row of V's prior.
    The prior of c is exp(pull'c - c'Pc / 2 - sum(rough c^2) / 2V) / V^(rank / 2), where P
    is `fixed`'fixed. With the likelihood made quadratic, c has the precision `smooth + rough / V`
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
    """Return the joint log density, and its gradient in the values. `hyper` holds log V."""
    eta = np.dot(target.design, values)
    score = np.empty(eta.size)
    result = likelihood.log_likelihood(target.cells, eta, 0.0, score)
    gradient = np.dot(score, target.design)

    held = np.dot(target.fixed, values)
    result -= 0.5 * dot(held, held)
    restoring = np.dot(held, target.fixed)

    log_variance = hyper[0]
    precision = math.exp(-log_variance)
    for i in range(values.size):
        result += values[i] * (target.pull[i] - 0.5 * precision * target.rough[i] * values[i])
        gradient[i] += target.pull[i] - restoring[i] - precision * target.rough[i] * values[i]
    result -= 0.5 * target.rank * log_variance
    return result + log_prior(target.prior, 0, log_variance), gradient


@kernel
def _spread(target: Target, hyper: Floats) -> Floats:
    """Return the values' approximate sds given V: (smooth + rough / V)^(-1/2)."""
    precision = math.exp(-hyper[0])
    result = np.empty(target.rough.size)
    for i in range(result.size):
        result[i] = 1 / math.sqrt(target.smooth[i] + precision * target.rough[i])
    return result


@kernel
def _rescaled(
    linear: Floats, values: Floats, spread: Floats, new_spread: Floats
) -> tuple[Floats, float]:
    """Carry the values to other sds; also return the log Jacobian.

    A value's approximate mean is linear sd^2, and it stays as many sds from that.
    """
    result = np.empty(values.size)
    log_jacobian = 0.0
    for i in range(values.size):
        standard = values[i] / spread[i] - linear[i] * spread[i]
        result[i] = new_spread[i] * (standard + linear[i] * new_spread[i])
        log_jacobian += math.log(new_spread[i] / spread[i])
    return result, log_jacobian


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
    values = position[:-1].copy()
    hyper = position[-1:].copy()
    state = hmc.State(values, *log_density(target, values, hyper))
    spread = _spread(target, hyper)

    positions = np.empty((count, position.size))
    stats = np.zeros((count, hmc.STATISTICS))
    for draw in range(count):
        for _ in range(pace.sweeps):
            state, kinetic = _hamiltonian_move(
                target, root, spread, state, hyper, pace, stats[draw], rng
            )
            for _ in range(_VARIANCE_MOVES):
                trial_hyper = np.full(1, hyper[0] + stride * rng.standard_normal())
                trial_spread = _spread(target, trial_hyper)
                trial, log_jacobian = _rescaled(target.linear, state.values, spread, trial_spread)
                height, gradient = log_density(target, trial, trial_hyper)
                if rng.standard_exponential() > state.height - height - log_jacobian:
                    state = hmc.State(trial, height, gradient)
                    hyper = trial_hyper
                    spread = trial_spread
        stats[draw, hmc.ENERGY] = kinetic - state.height
        store(positions[draw], state.values, hyper)
    return positions, stats
