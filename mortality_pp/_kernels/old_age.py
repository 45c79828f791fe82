"""Two-parameter curves for the oldest ages, fitted to many sets of rates at once."""

import math

import numpy as np

from .jit import Floats, inlined, kernel, summing_kernel
from .vector_math import exp, log

# The scale on which the curve is a straight line in age.
LOG_RATE, LOGIT_RATE, LOG_PROBABILITY = range(3)
HIGHEST_PROBABILITY = 0.99


@inlined
def _rate_and_slope(scale: int, line: float) -> tuple[float, float]:
    """Return the rate, and the derivative of its logarithm."""
    value = exp(line)
    if scale == LOG_RATE:
        return value, 1.0
    if scale == LOGIT_RATE:
        return value / (1 + value), 1 / (1 + value)
    q = min(max(value, 1e-12), HIGHEST_PROBABILITY)
    rate = -log(1 - q)
    return rate, q / ((1 - q) * rate)


@summing_kernel
def _scoring_step(
    scale: int, ages: Floats, deaths: Floats, exposure: Floats, level: float, slope: float
) -> tuple[float, float, float]:
    """Return Fisher-scoring steps for level and slope, and for the level alone."""
    score, age_score, weight, age_weight, square_weight = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(ages.size):
        rate, change = _rate_and_slope(scale, level + slope * ages[i])
        error = (deaths[i] - exposure[i] * rate) * change
        information = exposure[i] * rate * change * change
        score += error
        age_score += error * ages[i]
        weight += information
        age_weight += information * ages[i]
        square_weight += information * ages[i] * ages[i]
    slope_step = (weight * age_score - age_weight * score) / (
        weight * square_weight - age_weight**2
    )
    return (score - age_weight * slope_step) / weight, slope_step, score / weight


@kernel
def fit_curves(
    scale: int, ages: Floats, deaths: Floats, exposure: Floats, steepest: float, wanted: Floats
) -> Floats:
    """Fit each row of deaths by Poisson likelihood; return its rates at the ages `wanted`.

    `exposure` has one row, or as many as `deaths`. Slopes lie in [0, `steepest`].
    """
    centre = ages.mean()
    centred = ages - centre
    reach = max(np.abs(centred).max(), 1.0)
    result = np.empty((deaths.shape[0], wanted.size))
    for row in range(deaths.shape[0]):
        lived = exposure[row % exposure.shape[0]]
        level = math.log(max(deaths[row].sum() / lived.sum(), 1e-12))
        level, slope = level if scale == LOG_RATE else min(level, -0.5), min(0.1, steepest)
        for _ in range(100):
            step, turn, alone = _scoring_step(scale, centred, deaths[row], lived, level, slope)
            if not ((turn > 0 and slope < steepest) or (turn < 0 and slope > 0)):
                step, turn = alone, 0.0
            size = abs(step) + reach * abs(turn)
            level = min(level + step / max(size, 1.0), 20.0)
            slope = min(max(slope + turn / max(size, 1.0), 0.0), steepest)
            if size < 1e-8:
                break
        for i in range(wanted.size):
            result[row, i] = _rate_and_slope(scale, level + slope * (wanted[i] - centre))[0]
    return result
