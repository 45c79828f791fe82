"""Pedroza's model bound to its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import linalg

from ..._core import likelihoods, priors
from ..._core.priors import Prior
from ..._core.problem import Layout, Problem, joined
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from ..._sampling.gibbs_step import Gibbs, GibbsStep
from ..._surface.classical import Maximiser
from ..._surface.setup import Setup
from ..._surface.terms import Terms, prepare
from . import kernel

_VARIANCES = ("innovation_variance", "observation_variance")


class Noise(likelihoods.LogVariance):
    dispersion_name = "observation_variance"


def _normalised(raw: dict[str, Any]) -> dict[str, Any]:
    """Rescale to sum(beta) = 1. The parameters' own axes come last."""
    total = raw["beta"].sum(axis=-1)
    scaled = {"beta": raw["beta"] / total[..., None], "kappa": raw["kappa"] * total[..., None]}
    return (
        raw
        | scaled
        | {
            "drift": raw["drift"] * total,
            "innovation_variance": raw["innovation_variance"] * total**2,
        }
    )


class PedrozaProblem(Problem):
    """kappa keeps the level and scale of its least-squares estimate, so that beta is free.

    Constraining the sum of beta instead would turn its flat prior into a pull towards no
    improvement.
    """

    tune = 100

    def __init__(self, data: xr.Dataset, given_priors: Mapping[str, Prior], by_age: bool):
        self._cells = cells = likelihoods.Observations.of(data, Noise())
        self._y, self._weight = cells.on_grid(cells.response), cells.on_grid(cells.weight)
        self._by_age = by_age
        ages, years = self._y.shape
        dims = {
            "alpha": ("age",),
            "beta": ("age",),
            "kappa": ("year",),
            "drift": (),
            "innovation_variance": (),
        }
        self.layout = Layout(
            dims | {"observation_variance": ("age",) * self._by_age},
            {dim: data[dim].values for dim in ("age", "year")},
        )
        # The inverse gammas are 1 / variance, but for a barrier near 0, where that is improper.
        defaults = {
            "alpha": Prior("Normal", mu=-4, sigma=100),
            "beta": Prior("Normal", mu=0, sigma=1000 / ages),
            "drift": Prior("Normal", mu=0, sigma=100 * ages),
            "innovation_variance": Prior("InverseGamma", alpha=1e-9, beta=5e-6 * ages**2),
            "observation_variance": Prior("InverseGamma", alpha=1e-9, beta=5e-6),
        }
        self._priors = priors.merged(defaults, given_priors)
        self.estimate, self.converged = self._least_squares(data)
        kappa, seen = self.estimate["kappa"], self._weight.any(axis=0)
        self._rules = np.array([np.ones(years), seen * (kappa - kappa[seen].mean())])
        information = (
            self.estimate["beta"] ** 2 / self.estimate["observation_variance"]
        ) @ self._weight
        steps = np.diff(np.eye(years), axis=0)
        basis = linalg.null_space(self._rules)
        precision = (
            basis.T
            @ (np.diag(information) + steps.T @ steps / self.estimate["innovation_variance"])
            @ basis
        )
        self._basis = linalg.solve_triangular(np.linalg.cholesky(precision), basis.T, lower=True).T
        self._dual = np.linalg.pinv(self._basis)

    def _least_squares(self, data: xr.Dataset) -> tuple[Draws, bool]:
        plain = Terms(likelihood=likelihoods.Lognormal())
        maximiser = Maximiser(Setup.of(plain, prepare(plain, data, "LeeCarter")))
        best, hyper = maximiser.search()
        found = maximiser.parameters(best.values, hyper)[0]
        level, total = found["kappa"].mean(), found["beta"].sum()
        alpha, beta, kappa = (
            found["alpha"] + level * found["beta"],
            found["beta"] / total,
            (found["kappa"] - level) * total,
        )
        squares = self._weight * (self._y - alpha[:, None] - np.outer(beta, kappa)) ** 2
        axis = 1 if self._by_age else None
        variances = (
            (found["sigma"][0] * total) ** 2 + 1e-9,
            squares.sum(axis) / self._weight.sum(axis) + 1e-9,
        )
        found = {"alpha": alpha, "beta": beta, "kappa": kappa, "drift": found["drift"][0] * total}
        return found | dict(zip(_VARIANCES, variances, strict=True)), best.converged

    def graph(self) -> pm.Model:
        with pm.Model(coords=self.layout.coords, model=None) as graph:
            raw = {}
            for name, dims in self.layout.dims.items():
                if name == "kappa":
                    raw[name] = self.estimate[name] + pt.dot(
                        self._basis, pm.Flat("kappa_free", shape=self._basis.shape[1])
                    )
                else:
                    raw[name] = priors.variable(
                        self._priors[name], self._variable(name), dims, name in _VARIANCES
                    )
            step = pm.Normal.dist(raw["drift"], pt.sqrt(raw["innovation_variance"]))
            pm.Potential("walk", pm.logp(step, pt.diff(raw["kappa"])).sum())
            for name, value in _normalised(raw).items():
                if self._variable(name) != name:
                    pm.Deterministic(name, value, dims=self.layout.dims[name])
            x, t = np.nonzero(self._cells.used.values)
            sd = pt.sqrt(raw["observation_variance"])
            self._cells.add_to_graph(
                raw["alpha"][x] + raw["beta"][x] * raw["kappa"][t], sd[x] if self._by_age else sd
            )
        return graph

    @staticmethod
    def _variable(name: str) -> str:
        return name if name in ("alpha", "observation_variance") else f"{name}_raw"

    def start(self) -> Draws:
        start = {
            self._variable(name): priors.inside(prior, self.estimate[name])
            for name, prior in self._priors.items()
        }
        return start | {"kappa_free": np.zeros(self._basis.shape[1])}

    def unserved(self) -> list[str]:
        return [
            name
            for name, prior in self._priors.items()
            if prior.distribution != ("InverseGamma" if name in _VARIANCES else "Normal")
        ]

    def _states(self, positions: Floats) -> Floats:
        before, free, after = np.split(
            positions, np.cumsum([2 * len(self._y), self._basis.shape[1]]), -1
        )
        return np.concatenate([before, self.estimate["kappa"] + free @ self._basis.T, after], -1)

    def _to_state(self, position: Floats) -> tuple[Floats, float]:
        return self._states(position), 0.0

    def _to_positions(self, states: Floats) -> Floats:
        before, kappa, after = np.split(states, np.cumsum([2 * len(self._y), len(self._basis)]), -1)
        return np.concatenate([before, (kappa - self.estimate["kappa"]) @ self._dual.T, after], -1)

    def step(self, graph: pm.Model, tune: int, effort: int) -> GibbsStep:
        rows = []
        for name in self.layout.dims:
            shape = self.layout.shape(name)
            p = priors.arguments(self._priors[name], name, shape) if name != "kappa" else {}
            pair = (
                (p["alpha"], p["beta"])
                if name in _VARIANCES
                else (p["mu"], p["sigma"] ** -2)
                if p
                else np.zeros((2, *shape))
            )
            rows.append(np.column_stack(list(pair)))
        target = kernel.Target(
            self._y,
            self._weight,
            self._rules,
            self._rules @ self.estimate["kappa"],
            np.concatenate(rows),
        )
        gibbs = Gibbs(kernel.log_density, kernel.transitions, self._to_state, self._to_positions)
        return GibbsStep(
            graph.value_vars, target=target, gibbs=gibbs, sweeps=6 * effort**2, model=graph
        )

    def parameters(self, draws: Draws, rng: np.random.Generator) -> Draws:
        shapes = {name: self.layout.shape(name) for name in self.layout.dims}
        parts = np.split(
            self._states(joined(draws)),
            np.cumsum([int(np.prod(shape)) for shape in shapes.values()])[:-1],
            1,
        )
        raw = {
            name: part.reshape(-1, *shape)
            for (name, shape), part in zip(shapes.items(), parts, strict=True)
        }
        return _normalised(raw | {name: np.exp(raw[name]) for name in _VARIANCES})
