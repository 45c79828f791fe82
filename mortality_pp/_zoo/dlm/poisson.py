"""The smoother of deaths, and the Gaussian approximation that guides its sampler.

Here the values are the states at the free ages, in one vector.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import linalg, optimize

from ..._core import priors
from ..._core.scalar_problem import prior_row
from ..._errors import FitWarning, warn
from ..._numerics import likelihood
from ..._numerics.jit import Floats
from ..._numerics.scalar_priors import log_prior
from ..._sampling.drivers import Draws
from . import kernel
from .problem import Maximum, Peak, SmootherProblem
from .states import Standardised
from .steps import LatentStep

# The search for log V. At the lower end the curve takes no visible shocks, and at the upper one
# it goes through the crude rates.
_LOG_V_RANGE = (-14.0, 3.0)
_LOG_V_TOLERANCE = 0.02
# A maximum is at an end if it is this near, and moving it there loses next to no log density.
_NEAR_AN_END = 5.0
_NO_LOSS = 1e-3
# The curvature in log V is measured over this distance. Its floor keeps the sd near 2 at most.
_LOG_V_NUDGE = 0.2
_LEAST_CURVATURE = 0.2

_MOST_NEWTON_STEPS = 100
_NEWTON_TOLERANCE = 1e-4
_LARGEST_RISE = 1.0  # Of a log rate in one step, since Newton's method overshoots upwards.
_DEATHS_ADDED_TO_START = 0.5  # So that a count of zero has a logarithm.

_LEAST_SMOOTH_PRECISION = 1e-9  # It is a difference, which rounding can make negative.
_STRIDE_IN_SDS = 2.4  # The best for a random walk in one dimension.


class _Matrices(NamedTuple):
    """The states are values @ `plane`, and the used cells' log rates `design` @ values.

    The log prior is -|`first` @ values - `aim`|^2 / 2 - values' `roughness` values / 2V
    - `rank` log(V) / 2.
    """

    plane: Floats
    design: Floats
    first: Floats
    aim: Floats
    roughness: Floats
    rank: int


class _Approximation(NamedTuple):
    """Given V: the mode of the values, the precision there, and Laplace's log p(deaths | V)."""

    mode: Floats
    precision: Floats
    log_evidence: float


class PoissonProblem(SmootherProblem):
    tune = 200

    @cached_property
    def _matrices(self) -> _Matrices:
        evolution = self.evolution
        plane = evolution.plane()
        whiten = np.linalg.inv(evolution.first_root)
        shocks = evolution.standard_shocks(plane).reshape(len(plane), -1)
        return _Matrices(
            plane=plane,
            design=(plane @ self.F).T[self.cells.used.values],
            first=whiten @ plane[:, 0].T,
            aim=whiten @ evolution.first_mean,
            roughness=shocks @ shocks.T,
            rank=shocks.shape[1],
        )

    def _information(self, log_mx: Floats) -> Floats:
        """Return the curvature of the log-likelihood in the values."""
        design = self._matrices.design
        return (design.T * (self.cells.weight * self.cells.size * np.exp(log_mx))) @ design

    def _given(self, log_v: float) -> _Approximation:
        """Find the mode by iteratively reweighted least squares."""
        _, design, first, aim, roughness, rank = self._matrices
        cells = self.cells
        prior_precision = first.T @ first + math.exp(-log_v) * roughness
        log_mx = np.log((cells.response + _DEATHS_ADDED_TO_START) / cells.size)
        for _ in range(_MOST_NEWTON_STEPS):
            expected = cells.size * np.exp(log_mx)
            working = cells.weight * (cells.response - expected + expected * log_mx)
            precision = prior_precision + self._information(log_mx)
            factor = linalg.cho_factor(precision)
            mode = linalg.cho_solve(factor, aim @ first + working @ design)
            change = design @ mode - log_mx
            log_mx += np.minimum(change, _LARGEST_RISE)
            if np.abs(change).max() < _NEWTON_TOLERANCE:
                break

        fit = cells.weight @ (cells.response * log_mx - cells.size * np.exp(log_mx))
        shocks = self.evolution.standard_shocks(self._states(mode))
        squares = ((first @ mode - aim) ** 2).sum() + math.exp(-log_v) * (shocks**2).sum()
        log_volume = -np.log(factor[0].diagonal()).sum()
        return _Approximation(mode, precision, fit - 0.5 * (squares + rank * log_v) + log_volume)

    def _states(self, values: Floats) -> Floats:
        return np.tensordot(values, self._matrices.plane, axes=1)

    @cached_property
    def _prior_row(self) -> Floats:
        return prior_row(self.prior, "V")

    def _log_posterior(self, log_v: float) -> float:
        return self._given(log_v).log_evidence + log_prior(self._prior_row, 0, log_v)

    @cached_property
    def peak(self) -> Peak:
        best = _highest(self._log_posterior)
        below, top, above = (self._log_posterior(best + _LOG_V_NUDGE * side) for side in (-1, 0, 1))
        curvature = (2 * top - below - above) / _LOG_V_NUDGE**2
        return Peak(log_v=best, sd=max(curvature, _LEAST_CURVATURE) ** -0.5)

    @cached_property
    def coordinates(self) -> Standardised:
        """In these directions the roughness and the precision at the peak are both diagonal."""
        mode, precision, _ = self._given(self.peak.log_v)
        rough, basis = linalg.eigh(self._matrices.roughness, precision)
        rough = np.maximum(rough, 0)
        return Standardised(
            centre=np.zeros(self._matrices.plane.shape[1:]),
            directions=self._states(basis.T),
            is_free=self.evolution.is_free,
            smooth=np.maximum(1 - rough * math.exp(-self.peak.log_v), _LEAST_SMOOTH_PRECISION),
            rough=rough,
            linear=basis.T @ precision @ mode,
        )

    def unserved(self) -> list[str]:
        return [] if priors.support(self.prior) == (0, np.inf) else ["V"]

    def step(self, graph: pm.Model, tune: int, effort: int) -> LatentStep:
        cells = self.cells
        coordinates = self.coordinates
        levels = coordinates.directions @ self.F
        first = linalg.solve(self.evolution.first_root, coordinates.directions[:, 0].T)
        target = kernel.Target(
            cells=likelihood.Cells(likelihood.POISSON, cells.response, cells.size, cells.weight),
            design=np.ascontiguousarray(levels.T[cells.used.values]),
            fixed=np.ascontiguousarray(first),
            pull=self._matrices.aim @ first,
            rough=coordinates.rough,
            rank=self._matrices.rank,
            prior=self._prior_row,
            smooth=coordinates.smooth,
            linear=coordinates.linear,
        )
        return LatentStep(
            self._position_variables(graph),
            target=target,
            coordinates=coordinates,
            stride=_STRIDE_IN_SDS * self.peak.sd,
            effort=effort,
            model=graph,
        )

    def laplace(self, build: Callable[[], pm.Model], count: int, rng: np.random.Generator) -> Draws:
        if self.peak.log_v in _LOG_V_RANGE:
            V = math.exp(self.peak.log_v)
            warn(
                f"The most probable V lies on a bound of its search, {V:.2g}. Use method='mcmc', "
                "which has none.",
                FitWarning,
            )
        return super().laplace(build, count, rng)

    def maximum(self) -> Maximum:
        best = _highest(lambda log_v: self._given(log_v).log_evidence)
        has_effect = self._matrices.rank > 0
        states = self._states(self._given(best).mode)
        return Maximum(math.exp(best), states, is_on_bound=has_effect and best in _LOG_V_RANGE)

    def freedom(self, V: float) -> float:
        mode, precision, _ = self._given(math.log(V))
        information = self._information(self._matrices.design @ mode)
        return float(np.trace(np.linalg.solve(precision, information)))


def _highest(height: Callable[[float], float]) -> float:
    """Return the log V at which a function of it is highest."""
    options = {"xatol": _LOG_V_TOLERANCE}
    found = optimize.minimize_scalar(lambda at: -height(at), bounds=_LOG_V_RANGE, options=options)
    # The search never tries an end itself, and stalls where the function levels off towards one.
    end = min(_LOG_V_RANGE, key=lambda each: abs(each - found.x))
    is_near = abs(end - found.x) < _NEAR_AN_END
    return end if is_near and height(end) > -found.fun - _NO_LOSS else float(found.x)
