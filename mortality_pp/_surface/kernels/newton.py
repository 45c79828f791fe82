"""Damped Newton ascent under linear constraints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._numerics.arrow import Arrow, Groups
from ..._numerics.jit import Floats
from .posterior import Target, information, log_conditional

_LEAST_DAMPING = 1e-13


class Optimum(NamedTuple):
    values: Floats
    log_density: float
    converged: bool


def _solver(matrix: Arrow, rows: Floats, damping: float) -> Callable[[Floats], Floats] | None:
    """Factorise the Newton system for steps with `rows @ step == 0`; None if indefinite.

    This overwrites `matrix`. Each row bears on one population, or on the shared entries.
    """
    if not np.isfinite(diagonal := matrix.diagonal()).all():
        return None
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max() + 1e-300))
    rows = rows * scale
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    for number, (part, places) in enumerate(zip(matrix.parts, matrix.places(), strict=True)):
        part *= scale[places]
        part *= scale[places, None]
        count = len(part) - matrix.shared * (number > 0)
        # Adding the constraints' Gram matrix leaves the step unchanged and removes the singularity.
        for row in rows[:, places[:count]]:
            if (touched := np.flatnonzero(row)).size:
                span = slice(touched[0], touched[-1] + 1)
                part[span, span] += row[span, None] * row[span]
        part[np.diag_indices(count)] += damping
    if (factor := matrix.factor()) is None:
        return None
    bent = factor.solve(rows.T)

    def solve(gradient: Floats) -> Floats:
        step = factor.solve(gradient * scale)
        for _ in range(2):  # The second pass removes the rounding error of the first.
            step = step - bent @ np.linalg.solve(rows @ bent, rows @ step)
        return step * scale

    return solve


def maximise(
    target: Target,
    start: Floats,
    hyper: Floats,
    groups: Groups,
    constraints: Floats,
    *,
    tolerance: float = 1e-9,
    iterations: int = 300,
) -> Optimum:
    """Maximise over the values in `groups`, by steps orthogonal to the rows of `constraints`.

    It has converged when an undamped step promises to gain less than `tolerance`.
    """
    values, free = start.copy(), groups.flat
    height, gradient = log_conditional(target, values, hyper)
    damping, near = _LEAST_DAMPING, False
    rows = constraints[:, free]
    rows = rows[rows.any(axis=1)]

    def moved(origin: Floats, step: Floats) -> tuple[Floats, float, Floats]:
        trial = origin.copy()
        trial[free] += step
        return trial, *log_conditional(target, trial, hyper)

    for _ in range(iterations):
        if not np.isfinite(height) or damping > 1e10:
            break
        solve = None
        for exact in (True, False) if near else (False,):
            matrix = information(target, values, hyper, groups, exact=exact)
            diagonal = matrix.diagonal()
            solve = solve or _solver(matrix, rows, damping)
            if solve:
                break
        if solve is None:
            damping *= 100
            continue
        step = solve(gradient[free])
        promised = 0.5 * float(gradient[free] @ step)
        trial, trial_height, trial_gradient = moved(values, step)
        rounding = 1e-14 * abs(height)
        if promised < tolerance and damping <= _LEAST_DAMPING and trial_height > height - 1e-3:
            return Optimum(trial, trial_height, True)
        # A step along a curved ridge falls off it; the same factor brings it back.
        for _ in range(3):
            if not -np.inf < trial_height < height + 0.5 * promised - rounding:
                break
            corrected = moved(trial, solve(trial_gradient[free]))
            if not corrected[1] > trial_height:
                break
            trial, trial_height, trial_gradient = corrected
        gain = trial_height - height
        if gain > -rounding:
            values, height, gradient, near = trial, trial_height, trial_gradient, promised < 50
        if gain > 0.5 * promised - rounding:
            damping = _LEAST_DAMPING if promised < tolerance else max(damping / 10, _LEAST_DAMPING)
        elif not gain > 0.1 * promised:
            damping = max(damping * 4, 1e-2 * promised / float(step**2 @ diagonal + 1e-300))
    return Optimum(values, height, False)
