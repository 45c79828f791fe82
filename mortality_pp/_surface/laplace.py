"""Gaussian approximations of a surface's posterior."""

from itertools import pairwise

import numpy as np
from scipy import optimize

from .._numerics.arrow import Factor
from .._numerics.hmc import transposed_times
from .._numerics.hyper import Tuning
from .._numerics.jit import Floats
from .._numerics.linear import to_values
from .._sampling.space import Space
from .kernels import process
from .kernels.newton import maximise
from .kernels.posterior import Target, information, log_conditional, log_posterior
from .kernels.sampler import update_hyper

_ROUNDS, _SAMPLES = 4, 12


def typical_point(
    target: Target, space: Space, rows: Floats, hyper: Floats
) -> tuple[Floats, Floats]:
    """Return typical hyperparameters, and the mode of the values given them.

    The joint mode would not do: it shrinks the sd of a weakly known index towards 0.
    This is a few rounds of stochastic EM from the centre of `space`, with fixed random numbers.
    """
    rng = np.random.default_rng(0)
    values = maximise(
        target, space.centre, hyper, space.groups, rows, tolerance=0.1, iterations=50
    ).values
    for _ in range(_ROUNDS if hyper.size else 0):
        root = Space(values, space.pieces, space.members).root(
            information(target, values, hyper, space.groups)
        )
        current, visited = hyper.copy(), []
        for shock in rng.standard_normal((_SAMPLES, root.band.shape[1])):
            update_hyper(
                target,
                Tuning.around(hyper, 0.5),
                to_values(root.chart, transposed_times(root, shock)),
                current,
                rng,
            )
            visited.append(current.copy())
        before, hyper = hyper, np.mean(visited[_SAMPLES // 3 :], axis=0)
        values = maximise(
            target, values, hyper, space.groups, rows, tolerance=0.01, iterations=50
        ).values
        if np.abs(hyper - before).max() < 0.3:
            break
    return values, hyper


def _conditional(
    target: Target, space: Space, values: Floats, hyper: Floats
) -> tuple[float, Floats, Factor]:
    """Return the log marginal of `hyper`, the step to the mode, and the precision's factor."""
    factor = space.factor(information(target, values, hyper, space.groups))
    full = log_conditional(target, values, hyper)[1]
    gradient = np.concatenate(
        [full[first : first + len(basis)] @ basis for first, basis in space.ordered]
    )
    step = factor.solve(gradient)
    return (
        log_posterior(target, values, hyper)
        + 0.5 * float(gradient @ step)
        - factor.log_determinant(),
        step,
        factor,
    )


def draw(
    target: Target, space: Space, rows: Floats, hyper: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw (values, hyperparameters), centred where the values are integrated out of the latter.

    The hyperparameters of different processes are taken as independent.
    """
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    values, hyper = space.centre, hyper.copy()
    edges = np.unique([0, *target.processes[:, process.HYPER_END], hyper.size])
    spans = [slice(first, end) for first, end in pairwise(edges)]

    def at(part: Floats, span: slice) -> tuple[float, Floats, Factor]:
        return _conditional(
            target, space, values, np.concatenate([hyper[: span.start], part, hyper[span.stop :]])
        )

    def depth(part: Floats, span: slice, level: float = 0.0) -> float:
        return level - at(part, span)[0]

    for _ in range(2):
        for span in spans:
            bounds, options = (
                optimize.Bounds(hyper[span] - 4, hyper[span] + 4),
                {"eps": 1e-4, "ftol": 1e-3, "gtol": 0.1},
            )
            given = (span, at(hyper[span], span)[0])
            hyper[span] = optimize.minimize(
                depth, hyper[span], given, "L-BFGS-B", bounds=bounds, options=options
            ).x
        values = maximise(target, values, hyper, space.groups, rows).values
    _, step, factor = _conditional(target, space, values, hyper)
    shifts, shocks = (
        factor.backward(rng.standard_normal((step.size, count))).T,
        rng.standard_normal((count, hyper.size)),
    )
    for span in spans:
        curvature, axes = np.linalg.eigh(approx_hess(hyper[span], depth, 0.02, (span,)))
        shocks[:, span] = shocks[:, span] @ (axes / np.sqrt(np.maximum(curvature, 0.1))).T
        slopes = approx_fprime(
            hyper[span], lambda part, span: at(part, span)[1], 0.01, (span,), centered=True
        )
        shifts += shocks[:, span] @ slopes.reshape(step.size, -1).T
    return Space(values, space.ordered).values(shifts), hyper + shocks
