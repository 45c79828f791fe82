"""Metropolis moves for a few parameters, guided by a mixture of Student t distributions.

Every proposal is reversible for the mixture, whose density is q. So it is accepted with the
chance (p / q)(trial) over (p / q)(point), where p is the posterior.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .bend import Bend, bent, straightened
from .jit import Floats, generic, kernel

_Target = TypeVar("_Target")

FREEDOM = 10.0
_INDEPENDENT = 1.0  # The stride that forgets where it started.
_SHORTEST_STRIDE = 0.1  # As a share of the longest.

# The columns of a draw's statistics.
JUMP_ACCEPTANCE, STRIDE_ACCEPTANCE, HEIGHT = range(3)
# The rows of a point's `location`: the chance that it comes from each component, its squared
# distance from each, and room to work in.
_SHARE, _DISTANCE, _WORK = range(3)


class Mixture(NamedTuple):
    """`roots` are lower Cholesky factors; `heights` the log weights less their log determinants."""

    weights: Floats
    means: Floats
    roots: Floats
    heights: Floats

    @classmethod
    def of(cls, weights: Floats, means: Floats, roots: Floats) -> "Mixture":
        """Make a mixture from weights that need not sum to 1."""
        weights = weights / weights.sum()
        log_determinants = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return cls(
            weights=weights,
            means=np.array(means, order="C"),
            roots=np.array(roots, order="C"),
            heights=np.log(weights) - log_determinants,
        )


@kernel
def _locate(mixture: Mixture, point: Floats, location: Floats) -> float:
    """Fill in a point's `location`, and return the mixture's log density there.

    distance[k] = |root[k]^-1 (point - mean[k])|^2
    q = sum_k exp(height[k]) (1 + distance[k] / freedom)^(-(freedom + dimension) / 2)
    """
    _, means, roots, heights = mixture
    power = 0.5 * (FREEDOM + point.size)
    highest = -math.inf
    for k in range(heights.size):
        distance = 0.0
        for i in range(point.size):
            unexplained = point[i] - means[k, i]
            for j in range(i):
                unexplained -= roots[k, i, j] * location[_WORK, j]
            location[_WORK, i] = unexplained / roots[k, i, i]
            distance += location[_WORK, i] ** 2
        log_term = heights[k] - power * math.log(1 + distance / FREEDOM)
        location[_SHARE, k] = log_term
        location[_DISTANCE, k] = distance
        highest = max(highest, log_term)

    # Measured from the highest, the terms cannot all underflow.
    whole = 0.0
    for k in range(heights.size):
        location[_SHARE, k] = math.exp(location[_SHARE, k] - highest)
        whole += location[_SHARE, k]
    for k in range(heights.size):
        location[_SHARE, k] /= whole
    return highest + math.log(whole)


@kernel
def _propose(
    mixture: Mixture,
    point: Floats,
    location: Floats,
    stride: float,
    trial: Floats,
    rng: np.random.Generator,
) -> None:
    """Write a `trial` that is reversible for the mixture; a stride of 1 is an independent draw.

    A t is a normal whose variance is inverse gamma. A short stride draws the component k and
    that variance given the point, and then

        trial = mean[k] + sqrt(1 - stride^2) (point - mean[k]) + stride sd root[k] noise.
    """
    weights, means, roots, _ = mixture
    independent = stride == _INDEPENDENT
    k = -1
    chance = rng.random()
    while chance >= 0 and k < weights.size - 1:
        k += 1
        chance -= weights[k] if independent else location[_SHARE, k]

    freedom = FREEDOM if independent else FREEDOM + point.size
    squares = FREEDOM if independent else FREEDOM + location[_DISTANCE, k]
    spread = stride * math.sqrt(0.5 * squares / rng.standard_gamma(0.5 * freedom))
    kept = math.sqrt(1 - stride**2)
    for i in range(point.size):
        location[_WORK, i] = spread * rng.standard_normal()
        trial[i] = means[k, i] + kept * (point[i] - means[k, i])
        for j in range(i + 1):
            trial[i] += roots[k, i, j] * location[_WORK, j]


def moves_for(
    log_density: Callable[[_Target, Floats], float],
) -> Callable[..., tuple[Floats, Floats]]:
    """Build the sampler for ``log_density(target, point)``."""

    @generic
    def moves(
        target: _Target,
        mixture: Mixture,
        bend: Bend,
        starts: Floats,
        count: int,
        sweeps: int,
        stride: float,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """Run a chain of `count` draws from each start; return the draws and their statistics.

        A sweep is a jump and then a short stride. The mixture is of straightened points, so the
        density q of actual ones is divided by the bend's volume.
        """
        chains, size = starts.shape
        draws = np.empty((chains * count, size))
        stats = np.zeros((chains * count, HEIGHT + 1))
        location = np.empty((_WORK + 1, max(size, mixture.weights.size)))
        trial_location = np.empty(location.shape)
        trial = np.empty(size)
        for chain in range(chains):
            actual = starts[chain].copy()
            point = straightened(bend, actual)
            log_p = log_density(target, actual)
            log_q = _locate(mixture, point, location) - bent(bend, point)[1]
            for row in range(chain * count, (chain + 1) * count):
                for move in range(2 * sweeps):
                    jumping = move % 2 == 0
                    length = _INDEPENDENT if jumping else stride * _SHORTEST_STRIDE ** rng.random()
                    _propose(mixture, point, location, length, trial, rng)
                    actual_trial, log_volume = bent(bend, trial)
                    trial_log_p = log_density(target, actual_trial)
                    if not math.isfinite(trial_log_p):
                        continue
                    trial_log_q = _locate(mixture, trial, trial_location) - log_volume
                    if rng.standard_exponential() < log_p - log_q - trial_log_p + trial_log_q:
                        continue
                    # The old point's arrays will hold the next trial.
                    point, trial = trial, point
                    location, trial_location = trial_location, location
                    actual = actual_trial
                    log_p = trial_log_p
                    log_q = trial_log_q
                    stats[row, JUMP_ACCEPTANCE if jumping else STRIDE_ACCEPTANCE] += 1 / sweeps
                stats[row, HEIGHT] = log_p
                for i in range(size):
                    draws[row, i] = actual[i]
        return draws, stats

    return moves
