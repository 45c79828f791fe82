"""Draws from the conditional distributions that Gibbs samplers meet."""

import math

import numpy as np

from .jit import kernel

# An interval narrower than so many means of the best exponential is tried uniformly.
_NARROW = 2


@kernel
def truncated_normal(
    mean: float, sd: float, lower: float, upper: float, rng: np.random.Generator
) -> float:
    """Draw exactly, by rejection from a uniform, a normal or an exponential (Robert 1995).

    A standardised proposal z within the bounds is kept with the chance exp(-deficit).
    """
    low = (lower - mean) / sd
    high = (upper - mean) / sd
    if not low < high:
        return lower
    if high < 0:  # Mirror the left tail into the right one.
        low, high = -high, -low
        sd = -sd
    peak = max(low, 0.0)
    best_rate = 0.5 * (peak + math.sqrt(peak**2 + 4))
    while True:
        if (high - low) * best_rate < _NARROW:
            z = low + (high - low) * rng.random()
            deficit = 0.5 * (z**2 - peak**2)
        elif low < 0:
            z = rng.standard_normal()
            deficit = 0.0
        else:
            z = low + rng.standard_exponential() / best_rate
            deficit = 0.5 * (z - best_rate) ** 2
        if low <= z <= high and rng.standard_exponential() >= deficit:
            return mean + sd * z


@kernel
def normal_pair(
    p11: float, p12: float, p22: float, b1: float, b2: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Draw from the density exp(b'x - x'Px / 2): x2 from its marginal, then x1 given x2."""
    marginal_precision = p22 - p12**2 / p11
    marginal_mean = (b2 - p12 * b1 / p11) / marginal_precision
    second = marginal_mean + rng.standard_normal() / math.sqrt(marginal_precision)
    conditional_mean = (b1 - p12 * second) / p11
    first = conditional_mean + rng.standard_normal() / math.sqrt(p11)
    return first, second


@kernel
def log_variance(
    shape: float, scale: float, count: float, squares: float, rng: np.random.Generator
) -> float:
    """Draw a log variance, given `count` normal errors and the sum of their `squares`.

    variance ~ InverseGamma(shape + count / 2, scale + squares / 2)
    """
    return math.log((scale + 0.5 * squares) / rng.standard_gamma(shape + 0.5 * count))
