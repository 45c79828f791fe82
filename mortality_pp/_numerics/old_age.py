"""Two-parameter curves for the oldest ages, fitted to many sets of rates at once."""

import math

import numpy as np

from .jit import Floats, inlined, kernel, summing_kernel
from .vector_math import exp, log

# The scale on which the curve is a straight line in age.
LOG_RATE, LOGIT_RATE, LOG_PROBABILITY = range(3)
HIGHEST_PROBABILITY = 0.99
_HIGHEST_LEVEL = 20.0
# An open group may make the curve three times as steep, or a third as steep.
_WIDEST_TURN = math.log(3)
_TOLERANCE = 1e-11
_MOST_STEPS = 60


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
def fit_lines(
    scale: int, ages: Floats, deaths: Floats, exposure: Floats, steepest: float
) -> Floats:
    """Fit each row of deaths by Poisson likelihood; return its level at age 0, and its slope.

    `exposure` has one row, or as many as `deaths`. Slopes lie in [0, `steepest`].
    """
    centre = ages.mean()
    centred = ages - centre
    reach = max(np.abs(centred).max(), 1.0)
    lines = np.empty((deaths.shape[0], 2))
    for row in range(deaths.shape[0]):
        lived = exposure[row % exposure.shape[0]]
        level = math.log(max(deaths[row].sum() / lived.sum(), 1e-12))
        level, slope = level if scale == LOG_RATE else min(level, -0.5), min(0.1, steepest)
        for _ in range(100):
            step, turn, alone = _scoring_step(scale, centred, deaths[row], lived, level, slope)
            if not ((turn > 0 and slope < steepest) or (turn < 0 and slope > 0)):
                step, turn = alone, 0.0
            size = abs(step) + reach * abs(turn)
            level = min(level + step / max(size, 1.0), _HIGHEST_LEVEL)
            slope = min(max(slope + turn / max(size, 1.0), 0.0), steepest)
            if size < 1e-8:
                break
        lines[row, 0] = level - slope * centre
        lines[row, 1] = slope
    return lines


@kernel
def rates_on(scale: int, lines: Floats, ages: Floats) -> Floats:
    """Return each line's rates at these ages."""
    rates = np.empty((len(lines), ages.size))
    for row in range(len(lines)):
        for i in range(ages.size):
            rates[row, i] = _rate_and_slope(scale, lines[row, 0] + lines[row, 1] * ages[i])[0]
    return rates


@kernel
def group_rate(scale: int, level: float, slope: float, ages: Floats, growth: float) -> float:
    """Return the crude rate of a stable population at these single ages, the last of them open.

    Its numbers fall with age by the force of mortality plus the growth rate.
    """
    number, deaths, exposure = 1.0, 0.0, 0.0
    for i in range(ages.size):
        rate = _rate_and_slope(scale, level + slope * ages[i])[0]
        fall = max(rate + growth, 0.1 * rate)
        remaining = exp(-fall) if i < ages.size - 1 else 0.0
        lived = number * (1 - remaining) / fall
        deaths += rate * lived
        exposure += lived
        number *= remaining
    return deaths / exposure


@inlined
def _turned(level: float, slope: float, hinge: float, turn: float) -> tuple[float, float]:
    """Turn a line about the `hinge` by the factor exp(`turn`); past the limit, lift it."""
    steeper = slope * math.exp(min(turn, _WIDEST_TURN))
    lift = max(turn - _WIDEST_TURN, 0.0)
    return level + (slope - steeper) * hinge + lift, steeper


@kernel
def meet_open_group(
    scale: int, lines: Floats, hinge: float, ages: Floats, wanted: Floats, growth: Floats
) -> Floats:
    """Turn each line in place, until its open group at `ages` has the `wanted` rate.

    Returns which lines are still too high when they are as flat as they may be. A line with
    no positive rate to meet stays as it is.
    """
    too_high = np.zeros(len(lines), np.bool_)
    for row in range(len(lines)):
        level, slope = lines[row, 0], lines[row, 1]
        if not 0 < wanted[row] < math.inf:
            continue
        # Secant steps, kept inside a bracket that shrinks.
        low, high = -_WIDEST_TURN, _WIDEST_TURN + _HIGHEST_LEVEL
        turn, before, error_before = low, low, 0.0
        for step in range(_MOST_STEPS):
            new_level, new_slope = _turned(level, slope, hinge, turn)
            error = math.log(
                group_rate(scale, new_level, new_slope, ages, growth[row]) / wanted[row]
            )
            lines[row, 0], lines[row, 1] = new_level, new_slope
            too_high[row] = step == 0 and error > _TOLERANCE
            if too_high[row] or abs(error) < _TOLERANCE:
                break
            low, high = (turn, high) if error < 0 else (low, turn)
            guess = turn - error * (turn - before) / (error - error_before) if step else 0.0
            before, error_before = turn, error
            turn = guess if low < guess < high else (low + high) / 2
    return too_high
