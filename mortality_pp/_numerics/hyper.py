"""Updating hyperparameters one at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .jit import Floats, generic, kernel


class Tuning(NamedTuple):
    """The hyperparameters' typical values, spreads and correlations."""

    centres: Floats
    spreads: Floats
    correlation: Floats

    @classmethod
    def around(cls, centres: Floats, spread: float) -> "Tuning":
        return cls(centres, np.full(centres.size, spread), np.eye(centres.size))

    @classmethod
    def from_draws(cls, draws: Floats) -> "Tuning":
        centred = draws - draws.mean(axis=0)
        spreads = np.maximum(centred.std(axis=0), 0.003)
        correlation = 0.93 * (centred / spreads).T @ (centred / spreads) / len(draws)
        np.fill_diagonal(correlation, 1.0)
        return cls(draws.mean(axis=0), spreads, correlation)


@kernel
def propose(
    centre: float, spread: float, old: float, independent: bool, rng: np.random.Generator
) -> tuple[float, float]:
    """Propose nearby, or from a logistic fit to the marginal; give the log Hastings ratio."""
    if not independent:
        return old + 1.8 * spread * rng.standard_normal(), 0.0
    chance, scale = rng.random(), 0.65 * spread
    distance = abs(old - centre) / scale
    correction = -distance - 2 * math.log1p(math.exp(-distance)) - math.log(chance * (1 - chance))
    return centre + scale * math.log(chance / (1 - chance)), correction


@kernel
def whitened(tuning: Tuning, hyper: Floats, first: int, end: int) -> tuple[Floats, Floats]:
    """Return uncorrelated directions for `hyper[first:end]`, one a column, and its coordinates."""
    size = end - first
    root, coordinates = np.zeros((size, size)), np.empty(size)
    for i in range(size):
        for j in range(i + 1):
            entry = tuning.correlation[first + i, first + j]
            entry *= tuning.spreads[first + i] * tuning.spreads[first + j]
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            root[i, j] = entry / root[j, j] if j < i else math.sqrt(entry)
        rest = hyper[first + i] - tuning.centres[first + i]
        for j in range(i):
            rest -= root[i, j] * coordinates[j]
        coordinates[i] = rest / root[i, i]
    return root, coordinates


def scan_for(log_density: Callable[[Any, Floats], float]) -> Callable[..., None]:
    """Build a Gibbs scan of `hyper[first:end]` under ``log_density(given, hyper)``.

    An independent proposal moves each far where its conditional is near its marginal.
    A shrinking slice then moves it in any case.
    """

    @generic
    def scan(
        given: Any, tuning: Tuning, hyper: Floats, first: int, end: int, rng: np.random.Generator
    ) -> None:
        height = log_density(given, hyper)
        for k in range(first, end if math.isfinite(height) else first):
            old = hyper[k]
            hyper[k], correction = propose(tuning.centres[k], tuning.spreads[k], old, True, rng)
            proposed = log_density(given, hyper)
            if (
                math.isfinite(proposed)
                and rng.standard_exponential() > height - proposed - correction
            ):
                old, height = hyper[k], proposed
            level, width = height - rng.standard_exponential(), 6 * tuning.spreads[k]
            low = old - width * rng.random()
            high = low + width
            while True:
                hyper[k] = low + (high - low) * rng.random()
                height = log_density(given, hyper)
                if level <= height < math.inf or hyper[k] == old:
                    break
                low, high = (hyper[k], high) if hyper[k] < old else (low, hyper[k])

    return scan
