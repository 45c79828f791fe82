"""Finding a maximum of a kernel's target, and the curvature there.

`scale` is a typical small change in each coordinate.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._numerics.jit import Floats
from . import kernel

_GRADIENT_STEP = 1e-5  # In units of `scale`.
_FLAT_GRADIENT = 1e-3
_ITERATIONS_PER_COORDINATE = 40
_LEAST_GAIN = 0.01
_DEEPEST = 1e15  # Stands for an infinite depth, which BFGS's line search cannot take.
# The Hessian's steps are this share of each conditional sd. In units of `scale`, the search for
# them starts at `_FIRST_STEP` and stays within `_STEP_LIMITS`.
_SHARE_OF_SD = 0.02
_FIRST_STEP = 1e-3
_STEP_LIMITS = (1e-8, 0.05)
_LEAST_BEND = 1e-12


class Summit(NamedTuple):
    point: Floats
    height: float
    converged: bool


def _depth(
    shift: Floats, target: kernel.Target, origin: Floats, scale: Floats
) -> tuple[float, Floats]:
    height, gradient = kernel.with_gradient(target, origin + scale * shift, _GRADIENT_STEP * scale)
    return min(-height, _DEEPEST), -gradient * scale


def climb(target: kernel.Target, start: Floats, scale: Floats, rounds: int = 3) -> Summit:
    """Run BFGS, and restart it until that gains nothing."""
    point = start
    height = kernel.log_density(target, start)
    if not np.isfinite(height):
        return Summit(point, height, converged=False)
    options = {"gtol": _FLAT_GRADIENT, "maxiter": _ITERATIONS_PER_COORDINATE * point.size}
    for _ in range(rounds):
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                _depth,
                np.zeros(point.size),
                args=(target, point, scale),
                jac=True,
                method="BFGS",
                options=options,
            )
        gain = -found.fun - height
        point = point + scale * found.x
        height = -found.fun
        if found.success or gain < _LEAST_GAIN:
            return Summit(point, height, converged=True)
    return Summit(point, height, converged=False)


def _steps(target: kernel.Target, point: Floats, scale: Floats) -> Floats:
    """Return a small part of each conditional sd. A second round refines the first."""
    height = kernel.log_density(target, point)
    least, most = _STEP_LIMITS
    steps = _FIRST_STEP * scale
    for _ in range(2):
        above = np.array([kernel.log_density(target, point + step) for step in np.diag(steps)])
        below = np.array([kernel.log_density(target, point - step) for step in np.diag(steps)])
        sds = steps / np.sqrt(np.abs(2 * height - (above + below)) + _LEAST_BEND)
        steps = np.clip(_SHARE_OF_SD * sds, least * scale, most * scale)
    return steps


def curvature(target: kernel.Target, point: Floats, scale: Floats) -> Floats:
    """Return minus the Hessian, by central differences of the gradient."""
    steps = _steps(target, point, scale)

    def gradients(points: Floats) -> Floats:
        return np.array([kernel.with_gradient(target, each, steps)[1] for each in points])

    change = gradients(point - np.diag(steps)) - gradients(point + np.diag(steps))
    matrix = change / (2 * steps[:, None])
    return (matrix + matrix.T) / 2
