"""Updating hyperparameters one at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .jit import Floats, generic, kernel


class Tuning(NamedTuple):
    """Each hyperparameter's typical value and spread."""

    centres: Floats
    spreads: Floats


@kernel
def propose(
    tuning: Tuning, k: int, old: float, independent: bool, rng: np.random.Generator
) -> tuple[float, float]:
    """Return a proposal, from a logistic fit to the marginal or nearby, and its log Hastings ratio."""
    if not independent:
        return old + 1.8 * tuning.spreads[k] * rng.standard_normal(), 0.0
    chance, scale = rng.random(), 0.65 * tuning.spreads[k]
    distance = abs(old - tuning.centres[k]) / scale
    correction = -distance - 2 * math.log1p(math.exp(-distance)) - math.log(chance * (1 - chance))
    return tuning.centres[k] + scale * math.log(chance / (1 - chance)), correction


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
            hyper[k], correction = propose(tuning, k, old, True, rng)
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
