"""Damped Newton ascent under linear constraints.

With the gradient g, the information H and the constraints' rows C, a step solves

    (H + damping diag(H)) step = g - C' multipliers,    C step = 0.

It promises to gain g'step / 2. The damping falls when it keeps that promise, and rises when it
does not (Levenberg-Marquardt).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._numerics.arrow import Arrow, Groups
from ..._numerics.hmc import State
from ..._numerics.jit import Floats
from .posterior import Target, information, log_conditional

_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e10
# The shares of its promise above which a step is good, and below which it is poor.
_GOOD, _POOR = 0.5, 0.1
# Once a step promises less than this, the exact Hessian is worth trying.
_NEAR = 50
_MOST_CORRECTIONS = 3
# The log density is known to this share of itself, and the last step may lose this much to that.
_ROUNDING = 1e-14
_LAST_LOSS = 1e-3
# Floors that keep divisions finite: as a share of the largest entry, and outright.
_NEGLIGIBLE, _TINY = 1e-30, 1e-300

# Turns a gradient into a step.
_Solver = Callable[[Floats], Floats]


class Optimum(NamedTuple):
    values: Floats
    log_density: float
    converged: bool


def _add_outer_products(part: Floats, rows: Floats) -> None:
    """Add C'C, touching only the span of each sparse row."""
    for row in rows:
        touched = np.flatnonzero(row)
        if touched.size:
            span = slice(touched[0], touched[-1] + 1)
            part[span, span] += row[span, None] * row[span]


def _solver(matrix: Arrow, rows: Floats, damping: float) -> _Solver | None:
    """Factorise the Newton system for steps with `rows @ step == 0`; None if indefinite.

    This overwrites `matrix`. Each row bears on one population, or on the shared entries.
    """
    diagonal = matrix.diagonal()
    if not np.isfinite(diagonal).all():
        return None
    # Work in units in which the matrix has a diagonal of ones, and the rows have length 1.
    scale = 1 / np.sqrt(np.maximum(diagonal, _NEGLIGIBLE * diagonal.max() + _TINY))
    rows = rows * scale
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    for number, (part, places) in enumerate(zip(matrix.parts, matrix.places(), strict=True)):
        part *= scale[places]
        part *= scale[places, None]
        # The first part alone takes what is added to the shared entries.
        count = len(part) if number == 0 else len(part) - matrix.shared
        # Adding C'C leaves the step unchanged and removes the singularity.
        _add_outer_products(part, rows[:, places[:count]])
        part[np.diag_indices(count)] += damping
    factor = matrix.factor()
    if factor is None:
        return None
    per_multiplier = factor.solve(rows.T)

    def solve(gradient: Floats) -> Floats:
        step = factor.solve(gradient * scale)
        for _ in range(2):  # The second pass removes the rounding error of the first.
            multipliers = np.linalg.solve(rows @ per_multiplier, rows @ step)
            step = step - per_multiplier @ multipliers
        return step * scale

    return solve


@dataclass(frozen=True)
class _Ascent:
    """What stays the same from step to step. `rows` are the constraints on the free values."""

    target: Target
    hyper: Floats
    groups: Groups
    rows: Floats

    def at(self, values: Floats) -> State:
        return State(values, *log_conditional(self.target, values, self.hyper))

    def slope(self, point: State) -> Floats:
        return point.gradient[self.groups.flat]

    def moved(self, point: State, step: Floats) -> State:
        values = point.values.copy()
        values[self.groups.flat] += step
        return self.at(values)

    def system(self, point: State, damping: float, near: bool) -> tuple[_Solver | None, Floats]:
        """Return the solver at a point, and the diagonal of its matrix.

        The exact Hessian converges faster than Gauss-Newton, but may be indefinite.
        """
        for exact in (True, False) if near else (False,):
            matrix = information(self.target, point.values, self.hyper, self.groups, exact=exact)
            diagonal = matrix.diagonal()
            solve = _solver(matrix, self.rows, damping)
            if solve is not None:
                break
        return solve, diagonal

    def corrected(self, trial: State, solve: _Solver, wanted_height: float) -> State:
        """A step along a curved ridge falls off it; the same solver brings it back."""
        for _ in range(_MOST_CORRECTIONS):
            if not -np.inf < trial.height < wanted_height:
                break
            better = self.moved(trial, solve(self.slope(trial)))
            if not better.height > trial.height:
                break
            trial = better
        return trial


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
    rows = constraints[:, groups.flat]
    ascent = _Ascent(target, hyper, groups, rows[rows.any(axis=1)])
    point = ascent.at(start.copy())
    damping = _LEAST_DAMPING
    near = False
    for _ in range(iterations):
        if not np.isfinite(point.height) or damping > _MOST_DAMPING:
            break
        solve, diagonal = ascent.system(point, damping, near)
        if solve is None:
            damping *= 100
            continue
        step = solve(ascent.slope(point))
        promised = 0.5 * float(ascent.slope(point) @ step)
        trial = ascent.moved(point, step)
        flat = promised < tolerance
        if flat and damping <= _LEAST_DAMPING and trial.height > point.height - _LAST_LOSS:
            return Optimum(trial.values, trial.height, converged=True)

        rounding = _ROUNDING * abs(point.height)
        trial = ascent.corrected(trial, solve, point.height + _GOOD * promised - rounding)
        gain = trial.height - point.height
        if gain > -rounding:
            point = trial
            near = promised < _NEAR
        if gain > _GOOD * promised - rounding:
            damping = _LEAST_DAMPING if flat else max(damping / 10, _LEAST_DAMPING)
        elif not gain > _POOR * promised:
            # Go straight to a damping that this step would have felt.
            noticeable = 0.01 * promised / float(step**2 @ diagonal + _TINY)
            damping = max(damping * 4, noticeable)
    return Optimum(point.values, point.height, converged=False)
