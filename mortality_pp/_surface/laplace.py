"""Gaussian approximations of a surface's posterior."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._errors import ConvergenceWarning, warn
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

# Stochastic EM only places a start, so it is short and rough. It stops once no
# hyperparameter moves by more than _SETTLED, on its log or Fisher scale.
_ROUNDS = 4
_SAMPLES = 12
_BURN_IN = 4
_SETTLED = 0.3
_SLICE_WIDTH = 0.5
_NEWTON_STEPS = 50

# The search for the hyperparameters' mode holds the values fixed, which is accurate only nearby.
_SWEEPS = 2
_REACH = 4.0
_SEARCH_OPTIONS = {"eps": 1e-4, "ftol": 1e-3, "gtol": 0.1}
# Steps of finite differences, well above the noise of the marginal.
_CURVATURE_STEP = 0.02
_SLOPE_STEP = 0.01
# No hyperparameter gets an sd above about 3, however flat its marginal is.
_LEAST_CURVATURE = 0.1


def _hyper_given_draws(
    target: Target, space: Space, mode: Floats, hyper: Floats, rng: np.random.Generator
) -> Floats:
    """Return the mean of the hyperparameters, given Gaussian draws of the values around `mode`."""
    precision = information(target, mode, hyper, space.groups)
    root = Space(mode, space.pieces, space.members).root(precision)
    current = hyper.copy()
    visited = []
    for shock in rng.standard_normal((_SAMPLES, root.band.shape[1])):
        values = to_values(root.chart, transposed_times(root, shock))
        update_hyper(target, Tuning.around(hyper, _SLICE_WIDTH), values, current, rng)
        visited.append(current.copy())
    return np.mean(visited[_BURN_IN:], axis=0)


def typical_point(
    target: Target, space: Space, rows: Floats, hyper: Floats
) -> tuple[Floats, Floats]:
    """Return the mode of the values given typical hyperparameters, and those.

    The joint mode would not do: it shrinks the sd of a weakly known index towards 0.
    This is a few rounds of stochastic EM from the centre of `space`, with fixed random numbers.
    """

    def mode(start: Floats, given: Floats, tolerance: float) -> Floats:
        return maximise(
            target, start, given, space.groups, rows, tolerance=tolerance, iterations=_NEWTON_STEPS
        ).values

    rng = np.random.default_rng(0)
    values = mode(space.centre, hyper, tolerance=0.1)
    for _ in range(_ROUNDS if hyper.size else 0):
        before = hyper
        hyper = _hyper_given_draws(target, space, values, hyper, rng)
        values = mode(values, hyper, tolerance=0.01)
        if np.abs(hyper - before).max() < _SETTLED:
            break
    return values, hyper


class _Conditional(NamedTuple):
    """The Gaussian approximation of the values, given the hyperparameters."""

    log_marginal: float  # Of the hyperparameters.
    to_mode: Floats
    precision: Factor


class _Marginal(NamedTuple):
    """The posterior of the hyperparameters, with the values integrated out around `values`.

    Its methods replace the `span` of `hyper` by `part`.
    """

    target: Target
    space: Space
    values: Floats
    hyper: Floats
    span: slice = slice(None)

    def conditional(self, part: Floats) -> _Conditional:
        """With gradient g and precision P, the integral adds g'P^-1 g / 2 - log det P / 2."""
        hyper = self.hyper.copy()
        hyper[self.span] = part
        space = self.space
        precision = space.factor(information(self.target, self.values, hyper, space.groups))
        by_value = log_conditional(self.target, self.values, hyper)[1]
        gradient = np.concatenate(
            [by_value[first : first + len(basis)] @ basis for first, basis in space.ordered]
        )
        to_mode = precision.solve(gradient)
        height = log_posterior(self.target, self.values, hyper) + 0.5 * float(gradient @ to_mode)
        return _Conditional(height - precision.log_determinant(), to_mode, precision)

    def depth(self, part: Floats, level: float = 0.0) -> float:
        return level - self.conditional(part).log_marginal

    def to_mode(self, part: Floats) -> Floats:
        return self.conditional(part).to_mode

    def best_part(self) -> Floats:
        start = self.hyper[self.span]
        # The optimiser's tolerance is relative, so the depth is measured from the start's.
        return optimize.minimize(
            self.depth,
            start,
            args=(self.conditional(start).log_marginal,),
            method="L-BFGS-B",
            bounds=optimize.Bounds(start - _REACH, start + _REACH),
            options=_SEARCH_OPTIONS,
        ).x


def draw(
    target: Target, space: Space, rows: Floats, hyper: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw (values, hyperparameters), centred where the values are integrated out of the latter.

    The hyperparameters of different processes are taken as independent.
    """
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    edges = np.unique([0, *target.processes[:, process.HYPER_END], hyper.size])
    spans = [slice(first, end) for first, end in pairwise(edges)]
    values = space.centre
    for _ in range(_SWEEPS):
        before = hyper
        hyper = hyper.copy()
        for span in spans:
            hyper[span] = _Marginal(target, space, values, hyper, span).best_part()
        values = maximise(target, values, hyper, space.groups, rows).values
    if np.isclose(np.abs(hyper - before), _REACH).any():
        warn(
            "The Gaussian approximation has stopped on a bound of its search for the scales and "
            "coefficients of the processes. Use method='mcmc'.",
            ConvergenceWarning,
        )

    precision = _Marginal(target, space, values, hyper).conditional(hyper).precision
    size = sum(basis.shape[1] for _, basis in space.pieces)
    shifts = precision.backward(rng.standard_normal((size, count))).T
    shocks = rng.standard_normal((count, hyper.size))
    for span in spans:
        marginal = _Marginal(target, space, values, hyper, span)
        curvature, axes = np.linalg.eigh(approx_hess(hyper[span], marginal.depth, _CURVATURE_STEP))
        root = axes / np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))
        shocks[:, span] = shocks[:, span] @ root.T
        # The mode of the values moves with the hyperparameters.
        slopes = approx_fprime(hyper[span], marginal.to_mode, _SLOPE_STEP, centered=True)
        shifts += shocks[:, span] @ slopes.reshape(size, -1).T
    return Space(values, space.ordered).values(shifts), hyper + shocks
