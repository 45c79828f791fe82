"""The smoother bound to its data."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import linalg, optimize

from ..._core import priors
from ..._core.likelihoods import Likelihood, Observations
from ..._core.priors import Prior
from ..._core.problem import Layout, Problem, joined
from ..._core.scalar_problem import prior_row
from ..._numerics import dlm, likelihood
from ..._numerics.jit import Floats
from ..._numerics.scalar_priors import log_prior
from ..._sampling.drivers import Draws
from . import kernel
from .steps import FFBSStep, LatentStep

_LOG_VARIANCES = (-25.0, 5.0)


class Smoother(NamedTuple):
    """What a specification says about the curve at the ages of some data."""

    likelihood: Likelihood
    variance_prior: Prior
    system: dlm.System
    shocks: Floats
    first_state: tuple[Floats, Floats]
    is_trend: bool


class SmootherProblem(Problem):
    """The values are the states at the first age and wherever the discount is below 1.

    Their prior has two whitened parts: the first state's, which the Poisson form does
    not scale by V, and the shocks'.
    """

    advice = "a higher discount, or a tighter prior on V"

    def __init__(self, smoother: Smoother, data: xr.Dataset):
        self.observations = cells = Observations.of(data, smoother.likelihood)
        self._counts = smoother.likelihood.response_name == "deaths"
        self._prior = smoother.variance_prior
        self._row = prior_row(self._prior, "V")
        self._system = system = smoother.system
        self._shocks = shocks = smoother.shocks
        F, G, ages = system.F, system.G, data.sizes["age"]
        self._free = np.append(True, shocks[1:ages].any(axis=(1, 2)))
        units = iter(np.split(np.eye(self._free.sum() * F.size), self._free.sum()))
        maps = [next(units)]
        self._rough = np.zeros((0, maps[0].shape[1]))
        for x in range(1, ages):
            maps.append(next(units) if self._free[x] else G @ maps[-1])
            if self._free[x]:
                step = linalg.solve_triangular(
                    np.linalg.cholesky(shocks[x]), maps[-1] - G @ maps[-2], lower=True
                )
                self._rough = np.vstack([self._rough, step])
        self._maps = np.array(maps)
        self._design = (F @ self._maps)[cells.used.values]
        mean, covariance = smoother.first_state
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        self._fixed, self._aim = whiten @ maps[0], whiten @ mean
        self._cells = likelihood.Cells(
            cells.likelihood.code, *map(np.array, (cells.response, cells.size, cells.weight))
        )
        dims = {
            "level": ("age",),
            **({"slope": ("age",)} if smoother.is_trend else {"state": ("age", "component")}),
        }
        self.layout = Layout(
            dims | {"V": ()}, {"age": data["age"].values, "component": np.arange(F.size)}
        )
        self.tune = 200 if self._counts else 0

    @property
    def _rank(self) -> int:
        """Count the normal terms whose variance is V."""
        return len(self._rough) + (0 if self._counts else len(self._fixed))

    def _given(self, log_v: float) -> tuple[Floats, Floats, float]:
        """Return the mode of the values, the precision there, and the log marginal density of V."""
        cells, design, inverse = self._cells, self._design, np.exp(-log_v)
        first = 1.0 if self._counts else inverse
        prior = first * self._fixed.T @ self._fixed + inverse * self._rough.T @ self._rough
        pull, score = first * self._aim @ self._fixed, np.empty(len(design))
        eta = np.log((cells.response + 0.5) / cells.size) if self._counts else cells.response
        for _ in range(100):
            likelihood.log_likelihood(cells, eta, log_v / 2, score)
            weight = likelihood.curvature(cells, eta, log_v / 2)
            precision = prior + (design.T * weight) @ design
            factor = linalg.cho_factor(precision)
            values = linalg.cho_solve(factor, pull + (score + weight * eta) @ design)
            change = design @ values - eta
            eta = eta + (np.minimum(change, 1.0) if self._counts else change)
            if not self._counts or np.abs(change).max() < 1e-4:
                break
        height = likelihood.log_likelihood(cells, eta, log_v / 2, score) - 0.5 * log_v * (
            self._rank + (not self._counts) * eta.size
        )
        squares = (
            first * ((self._fixed @ values - self._aim) ** 2).sum()
            + inverse * ((self._rough @ values) ** 2).sum()
        )
        return values, precision, height - 0.5 * squares - np.log(factor[0].diagonal()).sum()

    @cached_property
    def _plan(self) -> dlm.Backward:
        cells = self.observations
        return dlm.forward_filter(
            self._system, self._shocks, cells.on_grid(cells.response), cells.on_grid(cells.weight)
        )

    def _depth(self, log_v: float, belief: float = 1.0) -> float:
        if self._counts:
            height = self._given(log_v)[2]
        else:
            height = -0.5 * (len(self._design) * log_v + self._plan.squares * np.exp(-log_v))
        return -height - belief * log_prior(self._row, 0, log_v)

    def _best(self, belief: float) -> float:
        bounds, tolerance = ((-14.0, 3.0), 0.02) if self._counts else (_LOG_VARIANCES, 1e-8)
        return optimize.minimize_scalar(
            self._depth, bounds=bounds, args=(belief,), options={"xatol": tolerance}
        ).x

    @cached_property
    def _peak(self) -> tuple[float, float]:
        """Return the most probable log V, and its sd."""
        best = self._best(1.0)
        bend = (self._depth(best + 0.2) + self._depth(best - 0.2) - 2 * self._depth(best)) / 0.04
        return best, max(bend, 0.2) ** -0.5

    def graph(self) -> pm.Model:
        coords = {
            dim: self.layout.coords[dim] for dims in self.layout.dims.values() for dim in dims
        }
        with pm.Model(coords=coords, model=None) as graph:
            free = pm.Flat("free_states", shape=self._maps.shape[2])
            v = priors.variable(self._prior, "V", positive=True)
            first, rough = (
                ((pt.dot(m, free) - aim) ** 2).sum()
                for m, aim in ((self._fixed, self._aim), (self._rough, 0))
            )
            pm.Potential(
                "states",
                -0.5 * (first / (1 if self._counts else v) + rough / v + self._rank * pt.log(v)),
            )
            states = pt.dot(self._maps.reshape(-1, self._maps.shape[2]), free).reshape(
                self._maps.shape[:2]
            )
            for name, values in self._reported(states).items():
                pm.Deterministic(name, values, dims=self.layout.dims[name])
            self.observations.add_to_graph(pt.dot(self._design, free), pt.sqrt(v))
        return graph

    def _reported(self, states: Any) -> dict[str, Any]:
        other = {"slope": states[..., 1]} if "slope" in self.layout.dims else {"state": states}
        return {"level": (states * self._system.F).sum(axis=-1), **other}

    def _named(self, values: Floats, log_v: Floats) -> Draws:
        if not self._free.all():
            values = values @ self._maps.reshape(-1, values.shape[1]).T
        return self._reported(values.reshape(-1, *self._maps.shape[:2])) | {"V": np.exp(log_v)}

    def parameters(self, draws: Draws, rng: np.random.Generator) -> Draws:
        positions = joined(draws)
        return self._named(positions[:, :-1], positions[:, -1])

    def start(self) -> Draws:
        log_v = self._peak[0]
        return {
            "free_states": self._given(log_v)[0],
            "V": priors.inside(self._prior, np.exp(log_v)),
        }

    def unserved(self) -> list[str]:
        served = (
            tuple(self._row[0, -2:]) == (0, np.inf)
            if self._counts
            else self._prior.distribution == "InverseGamma"
        )
        return [] if served else ["V"]

    def _latent_target(self) -> tuple[kernel.Target, Floats]:
        log_v = self._peak[0]
        mode, precision, _ = self._given(log_v)
        rough, basis = linalg.eigh(self._rough.T @ self._rough, precision)
        rough, fixed = np.maximum(rough, 0), self._fixed @ basis
        smooth, linear = np.maximum(1 - rough * np.exp(-log_v), 1e-9), basis.T @ precision @ mode
        given = (
            self._design @ basis,
            fixed,
            self._aim @ fixed,
            rough,
            self._rank,
            self._row,
            smooth,
            linear,
        )
        return kernel.Target(self._cells, *given), basis

    def step(self, graph: pm.Model, tune: int, effort: int) -> FFBSStep | LatentStep:
        if self._counts:
            target, basis = self._latent_target()
            return LatentStep(
                graph.value_vars,
                target=target,
                basis=basis,
                stride=2.4 * self._peak[1],
                effort=effort,
                model=graph,
            )
        prior = (self._prior.parameters["alpha"], self._prior.parameters["beta"])
        return FFBSStep(
            graph.value_vars,
            plan=self._plan,
            free=self._free,
            observations=len(self._design),
            prior=prior,
            model=graph,
        )

    def laplace(self, build: Callable[[], pm.Model], count: int, rng: np.random.Generator) -> Draws:
        best, sd = self._peak
        mode, precision, _ = self._given(best)
        shocks = linalg.solve_triangular(
            linalg.cholesky(precision), rng.standard_normal((mode.size, count))
        )
        return self._named(mode + shocks.T, best + sd * rng.standard_normal(count))

    def maximum(self) -> Draws:
        """Return the V of the highest marginal likelihood, and the smoothed states there."""
        best = self._best(0.0)
        return self._named(self._given(best)[0][None], np.array([best]))

    def freedom(self, log_v: float) -> float:
        """Return the trace of the smoothing matrix."""
        mode, precision, _ = self._given(log_v)
        weight = likelihood.curvature(self._cells, self._design @ mode, log_v / 2)
        return float(np.trace(np.linalg.solve(precision, (self._design.T * weight) @ self._design)))
