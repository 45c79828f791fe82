"""Draws from the conditional distributions that Gibbs samplers meet."""

import math

import numpy as np

from .jit import kernel


@kernel
def truncated_normal(
    mean: float, sd: float, lower: float, upper: float, rng: np.random.Generator
) -> float:
    """Draw exactly, by rejection from a normal, a uniform or an exponential (Robert 1995)."""
    low, high = (lower - mean) / sd, (upper - mean) / sd
    if not low < high:
        return lower
    if high < 0:
        low, high, sd = -high, -low, -sd
    nearest = max(low, 0.0)
    rate = 0.5 * (nearest + math.sqrt(nearest**2 + 4))
    while True:
        if (high - low) * rate < 2:
            z = low + (high - low) * rng.random()
            deficit = 0.5 * (z**2 - nearest**2)
        elif low < 0:
            z, deficit = rng.standard_normal(), 0.0
        else:
            z = low + rng.standard_exponential() / rate
            deficit = 0.5 * (z - rate) ** 2
        if low <= z <= high and rng.standard_exponential() >= deficit:
            return mean + sd * z


@kernel
def normal_pair(
    p11: float, p12: float, p22: float, b1: float, b2: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Draw from the density exp(b'x - x'Px / 2)."""
    rest = p22 - p12**2 / p11
    second = (b2 - p12 * b1 / p11) / rest + rng.standard_normal() / math.sqrt(rest)
    return (b1 - p12 * second) / p11 + rng.standard_normal() / math.sqrt(p11), second


@kernel
def log_variance(
    shape: float, scale: float, count: float, squares: float, rng: np.random.Generator
) -> float:
    """Draw a log variance with an inverse-gamma prior, given normal errors."""
    return math.log((scale + 0.5 * squares) / rng.standard_gamma(shape + 0.5 * count))
