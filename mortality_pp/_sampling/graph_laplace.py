"""The Gaussian approximation of any graph's posterior."""

import warnings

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
_FAR_WORSE = 1e10


def start_point(graph: pm.Model, start: Draws) -> Draws:
    """Return the value variables at `start`, or where PyMC puts those that it leaves out."""
    return make_initial_point_fn(model=graph, overrides=start, return_transformed=True)(0)


def graph_laplace(graph: pm.Model, start: Draws, count: int, rng: np.random.Generator) -> Draws:
    """Draw the value variables, as one chain, around the mode of their joint density."""
    point = start_point(graph, start)
    shapes = {var.name: point[var.name].shape for var in graph.value_vars}
    edges = np.cumsum([point[name].size for name in shapes])[:-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Advice on PyTensor's speed.
        evaluate = graph.compile_fn(
            [graph.logp(), graph.dlogp()], inputs=graph.value_vars, mode="FAST_COMPILE"
        )

    def depth(flat: Floats) -> tuple[float, Floats]:
        parts = zip(shapes.items(), np.split(flat, edges), strict=True)
        height, gradient = evaluate({name: part.reshape(shape) for (name, shape), part in parts})
        return -float(height), -gradient

    def root_at(flat: Floats) -> Floats:
        """Return R with covariance R R'."""
        hessian = optimize.approx_fprime(flat, lambda each: depth(each)[1], 1e-6)
        scale = np.abs(hessian.diagonal()) ** -0.5
        values, vectors = linalg.eigh((hessian + hessian.T) / 2 * scale * scale[:, None])
        return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-9))

    def descend(first: Floats) -> tuple[Floats, float]:
        """Search in coordinates that are whitened at `first`; return the point and the gain."""
        root, level = root_at(first), depth(first)[0]

        def whitened(shift: Floats) -> tuple[float, Floats]:
            value, gradient = depth(first + root @ shift)
            if not np.isfinite(value):
                return _FAR_WORSE, np.zeros(shift.size)
            return value - level, gradient @ root

        with np.errstate(all="ignore"):
            found = optimize.minimize(
                whitened,
                np.zeros(first.size),
                jac=True,
                method="L-BFGS-B",
                options={"maxiter": _MOST_STEPS},
            )
        return first + root @ found.x, -found.fun

    mode = np.concatenate([point[name] for name in shapes], axis=None)
    for _ in range(_MOST_ROUNDS):
        mode, gain = descend(mode)
        if gain < _SETTLED:
            break
    else:
        warn("The search for the posterior's mode has not settled. Use 'mcmc'.", ConvergenceWarning)
    draws = mode + rng.standard_normal((count, mode.size)) @ root_at(mode).T
    return {
        name: part[None] for name, part in zip(shapes, np.split(draws, edges, axis=1), strict=True)
    }
