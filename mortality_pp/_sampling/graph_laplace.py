"""The Gaussian approximation of any graph's posterior."""

import warnings
from collections.abc import Callable

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from scipy import linalg, optimize

from .._errors import ConvergenceWarning, warn
from .._numerics.jit import Floats
from .drivers import Draws

_MOST_ROUNDS = 12
_MOST_STEPS = 300
# A search has settled once a new round, scaled afresh, raises the log density by less than this.
_SETTLED = 5.0
# A round that gains less than this has moved by under 0.02 sds, so its Hessian serves at the mode.
_UNMOVED = 1e-4
# Stands in for an infinite depth, from which the line search could not retreat.
_FAR_WORSE = 1e10
_DIFFERENCE_STEP = 1e-6
_LEAST_CURVATURE = 1e-9

# Minus the log density at a flat point, and the gradient of that.
_Depth = Callable[[Floats], tuple[float, Floats]]


def start_point(graph: pm.Model, start: Draws) -> Draws:
    """Return the value variables at `start`, or where PyMC puts those that it leaves out."""
    return make_initial_point_fn(model=graph, overrides=start, return_transformed=True)(0)


def _split(flat: Floats, point: Draws) -> Draws:
    """Split the last axis among the variables of `point`, each still flat."""
    edges = np.cumsum([value.size for value in point.values()])[:-1]
    return dict(zip(point, np.split(flat, edges, axis=-1), strict=True))


def _compile_depth(graph: pm.Model, point: Draws) -> _Depth:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Advice on PyTensor's speed.
        evaluate = graph.compile_fn(
            [graph.logp(), graph.dlogp()], inputs=graph.value_vars, mode="FAST_COMPILE"
        )

    def depth(flat: Floats) -> tuple[float, Floats]:
        parts = _split(flat, point)
        height, gradient = evaluate(
            {name: parts[name].reshape(point[name].shape) for name in point}
        )
        return -float(height), -gradient

    return depth


def _covariance_root(depth: _Depth, flat: Floats) -> Floats:
    """Return R with R R' the inverse Hessian, whose eigenvalues are first made positive."""
    hessian = optimize.approx_fprime(flat, lambda each: depth(each)[1], _DIFFERENCE_STEP)
    scale = np.abs(hessian.diagonal()) ** -0.5
    curvatures, axes = linalg.eigh((hessian + hessian.T) / 2 * scale * scale[:, None])
    return scale[:, None] * axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))


def _descend(depth: _Depth, first: Floats, root: Floats) -> tuple[Floats, float]:
    """Search from `first` in coordinates that `root` whitens; return the point and the gain."""
    first_depth = depth(first)[0]

    def whitened(shift: Floats) -> tuple[float, Floats]:
        value, gradient = depth(first + root @ shift)
        if not np.isfinite(value):
            return _FAR_WORSE, np.zeros(shift.size)
        return value - first_depth, gradient @ root

    with np.errstate(all="ignore"):
        found = optimize.minimize(
            whitened,
            np.zeros(first.size),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _MOST_STEPS},
        )
    return first + root @ found.x, -found.fun


def _find_mode(depth: _Depth, flat: Floats) -> tuple[Floats, Floats]:
    """Return the mode, and the root of the covariance there."""
    root = _covariance_root(depth, flat)
    for _ in range(_MOST_ROUNDS):
        flat, gain = _descend(depth, flat, root)
        if gain > _UNMOVED:
            root = _covariance_root(depth, flat)
        if gain < _SETTLED:
            return flat, root
    warn("The search for the posterior's mode has not settled. Use 'mcmc'.", ConvergenceWarning)
    return flat, root


def graph_laplace(graph: pm.Model, start: Draws, count: int, rng: np.random.Generator) -> Draws:
    """Draw the value variables, as one chain, around the mode of their joint density."""
    unordered = start_point(graph, start)
    point = {variable.name: unordered[variable.name] for variable in graph.value_vars}
    depth = _compile_depth(graph, point)
    mode, root = _find_mode(depth, np.concatenate(list(point.values()), axis=None))
    draws = mode + rng.standard_normal((count, mode.size)) @ root.T
    return _split(draws[None], point)
