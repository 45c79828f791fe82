"""Maximising a law's likelihood or posterior by Levenberg-Marquardt steps within a box."""

import math

import numpy as np

from ..._numerics import banded, likelihood
from ..._numerics.jit import Floats, kernel
from ..._numerics.linear import dot
from ..._numerics.scalar_priors import bounded, log_prior, values_and_density
from . import kernel as law
from . import program

_NUDGE = 1e-3


@kernel
def _height(target: law.Target, free: Floats, belief: float) -> float:
    values, prior = values_and_density(target.priors, free)
    result = belief * prior + law.log_likelihood(target, values, law.log_dispersion(target, free))
    return result if math.isfinite(result) else -math.inf


@kernel
def slopes(target: law.Target, free: Floats, belief: float) -> tuple[Floats, Floats]:
    """Return the gradient and the Gauss-Newton matrix; the log prior counts `belief` times."""
    curve, cells, size = target.curve, target.cells, free.size
    values, dispersion = (
        values_and_density(target.priors, free)[0],
        law.log_dispersion(target, free),
    )
    registers = program.run(curve.formula, curve.ages, values[: curve.parameters])
    single, shares = registers[-1], np.empty(curve.ages.size)
    m, changes = law.pooled(curve, single, shares), program.derivatives(curve.formula, registers)
    eta, score = law.predictor(target, m), np.empty(m.size)
    likelihood.log_likelihood(cells, eta, dispersion, score)
    weight = likelihood.curvature(cells, eta, dispersion)
    gradient, matrix, row = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    stretch = np.array([bounded(target.priors, k, free[k])[1] for k in range(size)])
    for g in range(m.size):
        link, later = -1 / math.expm1(-m[g]) if target.odds else 1 / m[g], 0.0
        row[:] = 0.0
        for i in range(curve.edges[g + 1] - 1, curve.edges[g] - 1, -1):
            # A higher rate also takes years lived from its own age and the later ones.
            own = 1 / single[i]
            if not (curve.ends_open and i == single.size - 1):
                own = 0.5 if single[i] < 1e-6 else own - 1 / math.expm1(single[i])
            surplus = shares[i] * (single[i] - m[g])
            effect, later = shares[i] - own * surplus - later, later + surplus
            for k in range(curve.parameters):
                row[k] += link * effect * changes[1 + k, i] * stretch[k]
        for k in range(curve.parameters):
            gradient[k] += score[g] * row[k]
            for j in range(curve.parameters):
                matrix[k, j] += weight[g] * row[k] * row[j]
    for k in range(size):
        up, here, down = [
            belief * log_prior(target.priors, k, free[k] + d) for d in (_NUDGE, 0.0, -_NUDGE)
        ]
        if k == curve.parameters:
            moved = free.copy()
            here, moved[k] = _height(target, moved, belief), free[k] + _NUDGE
            up, moved[k] = _height(target, moved, belief), free[k] - _NUDGE
            down = _height(target, moved, belief)
        # The bend of the transform is all the curvature of a parameter that is near its bound.
        bend = (bounded(target.priors, k, free[k] + _NUDGE)[1] / stretch[k] - 1) / _NUDGE
        matrix[k, k] += max(-gradient[k] * bend, 0.0) if math.isfinite(bend) else 0.0
        gradient[k] += (up - down) / (2 * _NUDGE)
        least = 0.5 * abs(gradient[k]) + 1e-3 if k == curve.parameters else 1e-2 * belief
        matrix[k, k] += max((2 * here - up - down) / _NUDGE**2, least)
    return gradient, matrix


@kernel
def _step(gradient: Floats, matrix: Floats, scale: Floats, damping: float) -> Floats:
    size = gradient.size
    band, step = np.zeros((size, size)), np.empty((size, 1))
    for k in range(size):
        step[k, 0] = gradient[k] * scale[k]
        for j in range(k + 1):
            band[k, k - j] = matrix[k, j] * scale[k] * scale[j]
        band[k, 0] += damping
    banded.factorise(band)
    banded.forward(band, step)
    result = step.reshape(size)
    banded.backward(band, result)
    for k in range(size):
        result[k] *= scale[k]
    return result


@kernel
def _moved(point: Floats, step: Floats, box: Floats) -> Floats:
    for k in range(point.size):
        step[k] = min(max(point[k] + step[k], box[0, k]), box[1, k])
    return step


@kernel
def _climb(
    target: law.Target, start: Floats, box: Floats, belief: float, iterations: int
) -> tuple[Floats, float, bool]:
    point, height, damping = start.copy(), _height(target, start, belief), 1e-2
    scale, earlier = np.empty(point.size), height
    for iteration in range(iterations if math.isfinite(height) else 0):
        gradient, matrix = slopes(target, point, belief)
        for k in range(point.size):
            held = point[k] <= box[0, k] if gradient[k] < 0 else point[k] >= box[1, k]
            scale[k] = 0.0 if held or not matrix[k, k] > 1e-200 else 1 / math.sqrt(matrix[k, k])
        enough = 1e-9 + 1e-14 * abs(height)
        if dot(gradient, _step(gradient, matrix, scale, 1e-13)) < enough:
            return point, height, True
        while True:
            trial = _moved(point, _step(gradient, matrix, scale, damping), box)
            reached = _height(target, trial, belief)
            if -math.inf < reached <= height:
                # A step along a curved ridge falls off it; a stiffer one brings it back.
                step = _step(*slopes(target, trial, belief), scale, 30 * damping)
                trial = _moved(trial, step, box)
                reached = _height(target, trial, belief)
            if reached > height:
                point, height, damping = trial, reached, max(damping / 5, 1e-15)
                break
            damping *= 3
            if damping > 1e10:  # Only rounding stops so short a step uphill.
                return point, height, math.isfinite(dot(gradient, gradient))
        if iteration % 100 == 99:
            if height - earlier < 1e-4:
                return point, height, True
            earlier = height
    return point, height, False


@kernel
def climb(
    target: law.Target, starts: Floats, box: Floats, belief: float, iterations: int
) -> tuple[Floats, Floats]:
    """Climb from each start. Return the points, and their heights and whether they converged."""
    points, outcomes = np.empty(starts.shape), np.empty((len(starts), 2))
    for row in range(len(starts)):
        point, outcomes[row, 0], outcomes[row, 1] = _climb(
            target, starts[row], box, belief, iterations
        )
        for k in range(point.size):
            points[row, k] = point[k]
    return points, outcomes
