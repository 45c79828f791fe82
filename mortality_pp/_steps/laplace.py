"""Gaussian approximations of a surface's posterior."""

import numpy as np
from scipy import linalg, optimize

from .._kernels.jit import Floats
from .._kernels.linear import to_values
from .._kernels.newton import maximise
from .._kernels.posterior import Target, information, log_conditional, log_posterior
from .._kernels.sampler import Tuning, update_hyper
from .metric import Space, approximate

_ROUNDS, _SAMPLES = 3, 12


def typical_point(target: Target, space: Space, rows: Floats, hyper: Floats) -> tuple[Floats, Floats]:
    """Return typical hyperparameters, and the mode of the values given them.

    The joint mode would not do: it shrinks the sd of a weakly known index towards 0.
    This is a few rounds of stochastic EM from the centre of `space`, with fixed random numbers.
    """
    rng, spreads = np.random.default_rng(0), np.full(hyper.size, 0.5)
    values = maximise(target, space.centre, hyper, space.free, rows, tolerance=0.1, iterations=50).values
    for _ in range(_ROUNDS if hyper.size else 0):
        metric, current, visited = approximate(target, space, values[None], hyper), hyper.copy(), []
        for shock in rng.standard_normal((_SAMPLES, metric.owner.size)) @ metric.root:
            update_hyper(target, Tuning(hyper, spreads, spreads), to_values(metric.chart, shock), current, rng)
            visited.append(current.copy())
        before, hyper = hyper, np.mean(visited[_SAMPLES // 3 :], axis=0)
        values = maximise(target, values, hyper, space.free, rows, tolerance=0.01, iterations=50).values
        if np.abs(hyper - before).max() < 0.3:
            break
    return values, hyper


def _conditional(target: Target, space: Space, values: Floats, hyper: Floats) -> tuple[float, Floats, Floats]:
    """Return the log marginal density of `hyper`, the step to the mode, and the precision's factor."""
    precision = space.basis.T @ information(target, values, hyper, space.free) @ space.basis
    factor = linalg.cholesky(precision, lower=True)
    gradient = space.basis.T @ log_conditional(target, values, hyper)[1][space.free]
    step = linalg.cho_solve((factor, True), gradient)
    height = log_posterior(target, values, hyper) + 0.5 * gradient @ step
    return height - np.log(factor.diagonal()).sum(), step, factor


def draw(
    target: Target, space: Space, rows: Floats, hyper: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw (values, hyperparameters), centred where the values are integrated out of the latter."""
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    values = space.centre
    hyper_shocks, shifts = np.zeros((count, hyper.size)), np.zeros((count, space.basis.shape[1]))
    for _ in range(2):
        if hyper.size:
            level = _conditional(target, space, values, hyper)[0]

            def depth(point: Floats, values: Floats = values, level: float = level) -> float:
                return level - _conditional(target, space, values, point)[0]

            bounds = optimize.Bounds(hyper - 4, hyper + 4)
            options = {"eps": 1e-4, "ftol": 1e-5, "gtol": 0.02}
            hyper = optimize.minimize(depth, hyper, method="L-BFGS-B", bounds=bounds, options=options).x
        values = maximise(target, values, hyper, space.free, rows).values
    if hyper.size:
        curvature, axes = np.linalg.eigh(approx_hess(hyper, depth, epsilon=0.02))
        hyper_shocks = rng.standard_normal((count, hyper.size)) @ (axes / np.sqrt(np.maximum(curvature, 0.1))).T
        slopes = approx_fprime(hyper, lambda point: _conditional(target, space, values, point)[1], 0.01, centered=True)
        shifts = hyper_shocks @ slopes.reshape(-1, hyper.size).T
    factor = _conditional(target, space, values, hyper)[2]
    shifts += linalg.solve_triangular(factor, rng.standard_normal(shifts.shape).T, lower=True, trans="T").T
    drawn = np.tile(values, (count, 1))
    drawn[:, space.free] += shifts @ space.basis.T
    return drawn, hyper + hyper_shocks
