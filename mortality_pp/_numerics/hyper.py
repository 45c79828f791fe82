"""Updating hyperparameters one at a time."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .jit import Floats, generic, kernel

_Given = TypeVar("_Given")

_LEAST_SPREAD = 0.003
# Correlations from a short warm-up are noisy, and might make a singular matrix.
_CORRELATION_KEPT = 0.93
# These three are in units of a hyperparameter's spread.
_WALK_SD = 1.8
_LOGISTIC_SCALE = 0.65
_SLICE_WIDTH = 6


class Tuning(NamedTuple):
    """The hyperparameters' typical values, spreads and correlations."""

    centres: Floats
    spreads: Floats
    correlation: Floats

    @classmethod
    def around(cls, centres: Floats, spread: float) -> "Tuning":
        """Return a first guess: one spread for all, and no correlation."""
        return cls(centres, np.full(centres.size, spread), np.eye(centres.size))

    @classmethod
    def from_draws(cls, draws: Floats) -> "Tuning":
        """Learn from (draw, hyperparameter)."""
        centres = draws.mean(axis=0)
        centred = draws - centres
        spreads = np.maximum(centred.std(axis=0), _LEAST_SPREAD)
        standard = centred / spreads
        correlation = _CORRELATION_KEPT * standard.T @ standard / len(draws)
        np.fill_diagonal(correlation, 1.0)
        return cls(centres, spreads, correlation)


@kernel
def propose(
    centre: float, spread: float, old: float, independent: bool, rng: np.random.Generator
) -> tuple[float, float]:
    """Propose nearby, or from a logistic fit q to the marginal.

    Also returns the log Hastings ratio, log q(old) - log q(new).
    """
    if not independent:
        return old + _WALK_SD * spread * rng.standard_normal(), 0.0
    scale = _LOGISTIC_SCALE * spread
    chance = rng.random()
    new = centre + scale * math.log(chance / (1 - chance))
    distance = abs(old - centre) / scale
    log_q_old = -distance - 2 * math.log1p(math.exp(-distance))
    log_q_new = math.log(chance * (1 - chance))
    return new, log_q_old - log_q_new


@kernel
def whitened(tuning: Tuning, hyper: Floats, first: int, end: int) -> tuple[Floats, Floats]:
    """Return uncorrelated directions for `hyper[first:end]`, one a column, and its coordinates.

    These are the Cholesky factor L of the tuning's covariance, and L^-1 (hyper - centres).
    """
    size = end - first
    root = np.zeros((size, size))
    coordinates = np.empty(size)
    for i in range(size):
        for j in range(i + 1):
            entry = tuning.correlation[first + i, first + j]
            entry *= tuning.spreads[first + i] * tuning.spreads[first + j]
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            root[i, j] = entry / root[j, j] if j < i else math.sqrt(entry)
        unexplained = hyper[first + i] - tuning.centres[first + i]
        for j in range(i):
            unexplained -= root[i, j] * coordinates[j]
        coordinates[i] = unexplained / root[i, i]
    return root, coordinates


def scan_for(log_density: Callable[[_Given, Floats], float]) -> Callable[..., float]:
    """Build a Gibbs scan of `hyper[first:end]` under ``log_density(given, hyper)``."""

    @generic
    def scan(
        given: _Given, tuning: Tuning, hyper: Floats, first: int, end: int, rng: np.random.Generator
    ) -> float:
        """Update the hyperparameters in place, and return the log density where they end."""
        height = log_density(given, hyper)
        if not math.isfinite(height):
            return height
        for k in range(first, end):
            # An independent proposal moves far, where the conditional is near the marginal.
            current = hyper[k]
            hyper[k], hastings = propose(tuning.centres[k], tuning.spreads[k], current, True, rng)
            proposed = log_density(given, hyper)
            deficit = height - proposed - hastings
            if math.isfinite(proposed) and rng.standard_exponential() > deficit:
                current = hyper[k]
                height = proposed

            # A slice that shrinks towards the current value moves in any case (Neal 2003).
            level = height - rng.standard_exponential()
            width = _SLICE_WIDTH * tuning.spreads[k]
            low = current - width * rng.random()
            high = low + width
            while True:
                hyper[k] = low + (high - low) * rng.random()
                height = log_density(given, hyper)
                if level <= height < math.inf or hyper[k] == current:
                    break
                if hyper[k] < current:
                    low = hyper[k]
                else:
                    high = hyper[k]
        return height

    return scan
