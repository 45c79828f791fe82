"""Maximising a law's likelihood or posterior by Levenberg-Marquardt steps within a box.

The height is the log-likelihood plus `belief` times the log prior. With its gradient g and
Gauss-Newton matrix H, a step solves (H + damping * diag H) step = g. A box has two rows: the
lower ends, and the upper ones.
"""

import math

import numpy as np

from ..._numerics import banded, likelihood
from ..._numerics.jit import Floats, kernel
from ..._numerics.linear import dot
from ..._numerics.scalar_priors import bounded, log_prior, values_and_density
from . import kernel as law
from . import program

# The step of finite differences on the unbounded scale.
_NUDGE = 1e-3
# Under this rate, 1 / m - 1 / (e^m - 1) loses its digits, and is taken at its limit of a half.
_TINY_RATE = 1e-6
# Floors under the curvature, which keep steps short where a density is flat or convex.
_LEAST_PRIOR_CURVATURE = 1e-2
_LEAST_DISPERSION_CURVATURE = 1e-3
# A parameter with less curvature than this has no effect, and is left where it is.
_NO_CURVATURE = 1e-200

_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-15
_MOST_DAMPING = 1e10  # Only rounding stops so short a step from going uphill.
_EASING = 5  # Divides the damping after a success.
_STIFFENING = 3  # Multiplies it after a failure.
_RIDGE_STIFFENING = 30  # Multiplies it for a step back on to a ridge.

# A climb has converged if a full step, damped only against singularity, promises a gain under
# the tolerance; or if a whole stretch of iterations has gained next to nothing.
_TOKEN_DAMPING = 1e-13
_TOLERANCE = 1e-9
_ROUNDING = 1e-14
_STRETCH = 100
_LEAST_GAIN_IN_A_STRETCH = 1e-4


@kernel
def height_at(target: law.Target, free: Floats, belief: float) -> float:
    """Return the height, which is -inf where the law gives no positive rate."""
    values, prior = values_and_density(target.priors, free)
    result = belief * prior + law.log_likelihood(target, values, law.log_dispersion(target, free))
    return result if math.isfinite(result) else -math.inf


@kernel
def _shortening(rate: float, is_open: bool) -> float:
    """Return -d log(years lived) / d rate, for one who starts a year of age.

    The years lived are (1 - e^-rate) / rate, or 1 / rate at an open age.
    """
    if is_open:
        return 1 / rate
    return 0.5 if rate < _TINY_RATE else 1 / rate - 1 / math.expm1(rate)


@kernel
def _likelihood_slopes(target: law.Target, free: Floats, stretch: Floats) -> tuple[Floats, Floats]:
    """Return J' score and J' diag(curvature) J, where J is d predictor / d free.

    `stretch` is each parameter's derivative with respect to its unbounded value.
    """
    curve = target.curve
    values = values_and_density(target.priors, free)[0]
    registers = program.run(curve.formula, curve.ages, values[: curve.parameters])
    derivatives = program.derivatives(curve.formula, registers)
    by_age = registers[-1]
    shares = np.empty(curve.ages.size)
    by_group = law.pooled(curve, by_age, shares)

    eta = law.predictor(target, by_group)
    log_dispersion = law.log_dispersion(target, free)
    score = np.empty(eta.size)
    likelihood.log_likelihood(target.cells, eta, log_dispersion, score)
    curvature = likelihood.curvature(target.cells, eta, log_dispersion)

    gradient = np.zeros(free.size)
    matrix = np.zeros((free.size, free.size))
    row = np.zeros(free.size)  # One group's row of J.
    for group in range(by_group.size):
        rate = by_group[group]
        link = -1 / math.expm1(-rate) if target.odds else 1 / rate  # d eta / d rate
        later_surplus = 0.0
        row[:] = 0.0
        for i in range(curve.edges[group + 1] - 1, curve.edges[group] - 1, -1):
            # A group's rate is sum(share * rate). A higher rate at one age also takes years
            # lived, and so share, from that age and from the later ones.
            is_open = curve.ends_open and i == by_age.size - 1
            surplus = shares[i] * (by_age[i] - rate)
            effect = shares[i] - _shortening(by_age[i], is_open) * surplus - later_surplus
            later_surplus += surplus
            for k in range(curve.parameters):
                row[k] += link * effect * derivatives[1 + k, i] * stretch[k]
        for k in range(curve.parameters):
            gradient[k] += score[group] * row[k]
            for j in range(curve.parameters):
                matrix[k, j] += curvature[group] * row[k] * row[j]
    return gradient, matrix


@kernel
def _rest_of_height(target: law.Target, free: Floats, belief: float, k: int, shift: float) -> float:
    """Return what `_likelihood_slopes` leaves out, with the k-th parameter shifted.

    That is its prior; or for the dispersion, the whole height.
    """
    if k < target.curve.parameters:
        return belief * log_prior(target.priors, k, free[k] + shift)
    moved = free.copy()
    moved[k] += shift
    return height_at(target, moved, belief)


@kernel
def slopes(target: law.Target, free: Floats, belief: float) -> tuple[Floats, Floats]:
    """Return the gradient of the height, and its Gauss-Newton matrix."""
    stretch = np.empty(free.size)
    for k in range(free.size):
        stretch[k] = bounded(target.priors, k, free[k])[1]
    gradient, matrix = _likelihood_slopes(target, free, stretch)
    for k in range(free.size):
        # The bend of the transform is all the curvature of a parameter that is near its bound.
        bend = (bounded(target.priors, k, free[k] + _NUDGE)[1] / stretch[k] - 1) / _NUDGE
        if math.isfinite(bend):
            matrix[k, k] += max(-gradient[k] * bend, 0.0)

        up = _rest_of_height(target, free, belief, k, _NUDGE)
        here = _rest_of_height(target, free, belief, k, 0.0)
        down = _rest_of_height(target, free, belief, k, -_NUDGE)
        gradient[k] += (up - down) / (2 * _NUDGE)
        least = _LEAST_PRIOR_CURVATURE * belief
        if k == target.curve.parameters:  # A step changes the log dispersion by at most 2.
            least = 0.5 * abs(gradient[k]) + _LEAST_DISPERSION_CURVATURE
        matrix[k, k] += max((2 * here - up - down) / _NUDGE**2, least)
    return gradient, matrix


@kernel
def _scales(point: Floats, gradient: Floats, matrix: Floats, box: Floats) -> Floats:
    """Return 1 / sqrt(diag H), with 0 for parameters that are held by the box or have no effect."""
    scale = np.zeros(point.size)
    for k in range(point.size):
        is_held = point[k] <= box[0, k] if gradient[k] < 0 else point[k] >= box[1, k]
        if not is_held and matrix[k, k] > _NO_CURVATURE:
            scale[k] = 1 / math.sqrt(matrix[k, k])
    return scale


@kernel
def _step(gradient: Floats, matrix: Floats, scale: Floats, damping: float) -> Floats:
    """Return S (S H S + damping I)^-1 S g, where S = diag(`scale`)."""
    size = gradient.size
    band = np.zeros((size, size))
    column = np.empty((size, 1))
    for k in range(size):
        column[k, 0] = gradient[k] * scale[k]
        for j in range(k + 1):
            band[k, k - j] = matrix[k, j] * scale[k] * scale[j]
        band[k, 0] += damping
    banded.factorise(band)
    banded.forward(band, column)
    step = column.reshape(size)
    banded.backward(band, step)
    for k in range(size):
        step[k] *= scale[k]
    return step


@kernel
def _moved(point: Floats, step: Floats, box: Floats) -> Floats:
    result = np.empty(point.size)
    for k in range(point.size):
        result[k] = min(max(point[k] + step[k], box[0, k]), box[1, k])
    return result


@kernel
def _climb_from(
    target: law.Target, start: Floats, box: Floats, belief: float, iterations: int
) -> tuple[Floats, float, bool]:
    point = start.copy()
    height = height_at(target, start, belief)
    if not math.isfinite(height):
        return point, height, False
    damping = _FIRST_DAMPING
    earlier_height = height
    for iteration in range(iterations):
        gradient, matrix = slopes(target, point, belief)
        scale = _scales(point, gradient, matrix, box)
        promised = dot(gradient, _step(gradient, matrix, scale, _TOKEN_DAMPING))
        if promised < _TOLERANCE + _ROUNDING * abs(height):
            return point, height, True

        while True:
            trial = _moved(point, _step(gradient, matrix, scale, damping), box)
            reached = height_at(target, trial, belief)
            if -math.inf < reached <= height:
                # A step along a curved ridge falls off it; a stiffer one brings it back.
                new_gradient, new_matrix = slopes(target, trial, belief)
                back = _step(new_gradient, new_matrix, scale, _RIDGE_STIFFENING * damping)
                trial = _moved(trial, back, box)
                reached = height_at(target, trial, belief)
            if reached > height:
                break
            damping *= _STIFFENING
            if damping > _MOST_DAMPING:
                return point, height, math.isfinite(dot(gradient, gradient))
        point = trial
        height = reached
        damping = max(damping / _EASING, _LEAST_DAMPING)

        if (iteration + 1) % _STRETCH == 0:
            if height - earlier_height < _LEAST_GAIN_IN_A_STRETCH:
                return point, height, True
            earlier_height = height
    return point, height, False


@kernel
def climb(
    target: law.Target, starts: Floats, box: Floats, belief: float, iterations: int
) -> tuple[Floats, Floats, Floats]:
    """Climb from each row of `starts`. Return the points, their heights, and which converged."""
    points = np.empty(starts.shape)
    heights = np.empty(len(starts))
    converged = np.empty(len(starts), np.bool_)
    for row in range(len(starts)):
        point, heights[row], converged[row] = _climb_from(
            target, starts[row], box, belief, iterations
        )
        for k in range(point.size):
            points[row, k] = point[k]
    return points, heights, converged
