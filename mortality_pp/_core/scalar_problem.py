"""Posteriors of a few scalar parameters with independent priors."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import special

from .._numerics import scalar_priors as kernel
from .._numerics.jit import Floats
from .._numerics.mixture import Mixture
from .._sampling.drivers import Draws
from .._sampling.mixture_step import MixtureStep
from .._sampling.scouting import Density, scout
from . import priors
from .priors import Prior
from .problem import Problem, joined

_MOST_MODES = 6


def prior_row(prior: Prior, name: str, shape: tuple[int, ...] = ()) -> Floats:
    """Return a prior in the kernels' form, with a row for each entry of the parameter."""
    p = priors.arguments(prior, name, shape)
    row: tuple[Any, ...]
    match prior.distribution:
        case "Normal" | "TruncatedNormal" | "HalfNormal":
            row = (kernel.NORMAL, p.get("mu", 0), p["sigma"], 0)
        case "StudentT" | "HalfStudentT":
            row = (kernel.STUDENT, p["nu"], p.get("mu", 0), p["sigma"])
        case "Cauchy" | "HalfCauchy":
            row = (kernel.STUDENT, 1, p.get("alpha", 0), p["beta"])
        case "Laplace":
            row = (kernel.LAPLACE, p["mu"], p["b"], 0)
        case "Logistic":
            row = (kernel.LOGISTIC, p["mu"], p["s"], 0)
        case "LogNormal":
            row = (kernel.LOGNORMAL, p["mu"], p["sigma"], 0)
        case "Exponential":
            row = (kernel.GAMMA, 1, p["lam"], 0)
        case "Uniform":
            row = (kernel.FLAT, 0, 0, 0)
        case other:
            codes = {"Beta": kernel.BETA, "Gamma": kernel.GAMMA, "Weibull": kernel.WEIBULL}
            row = (codes.get(other, kernel.INVERSE_GAMMA), p["alpha"], p["beta"], 0)
    ends = (
        p.get(key, end) for key, end in zip(("lower", "upper"), priors.support(prior), strict=True)
    )
    return (
        np.stack([np.broadcast_to(entry, shape) for entry in (*row, *ends)], -1)
        .reshape(-1, 6)
        .astype(float)
    )


def prior_draws(rows: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw scalars roughly from their priors, on the unbounded scale, to start searches."""
    grid = np.sinh(np.linspace(-7, 7, 701))
    columns = []
    for row in rows[:, None]:
        centre, spread = 0.0, 0.1
        if np.isinf(row[0, kernel.LOWER :]).all():
            centre, spread = row[0, 2:4] if row[0, 0] == kernel.STUDENT else row[0, 1:3]
        points = centre + spread * grid
        mass = special.softmax(kernel.log_prior_along(row, points) + np.log(np.gradient(points)))
        columns.append(np.interp(rng.uniform(0.01, 0.99, count), mass.cumsum(), points))
    return np.column_stack(columns)


class Mode(NamedTuple):
    """A local maximum on the unbounded scale, and the Cholesky factor of the covariance there."""

    point: Floats
    height: float
    root: Floats

    @classmethod
    def of(cls, point: Floats, height: float, precision: Floats) -> "Mode":
        scale = 1 / np.sqrt(np.maximum(np.abs(precision.diagonal()), 1e-300))
        values, vectors = np.linalg.eigh(precision * scale * scale[:, None])
        covariance = (vectors / np.maximum(np.abs(values), 1e-13)) @ vectors.T
        return cls(point, height, scale[:, None] * np.linalg.cholesky(covariance))

    @property
    def log_mass(self) -> float:
        return self.height + float(np.log(self.root.diagonal()).sum())

    def distance(self, point: Floats) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.root, point - self.point)))


def distinct(modes: list[Mode]) -> list[Mode]:
    """Return the modes that could hold some of the posterior, highest first and each once."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.height):
        matters = not kept or (
            mode.height > kept[0].height - 20 and mode.log_mass > kept[0].log_mass - 12
        )
        if matters and all(other.distance(mode.point) > 1 for other in kept):
            kept.append(mode)
    return kept[:_MOST_MODES]


class ScalarProblem(Problem):
    """The graph's value variables, joined, are the points of `density`."""

    tune = 100

    density: Density

    @abstractmethod
    def _find_modes(self) -> list[Mode]: ...

    @abstractmethod
    def _named(self, points: Floats, rng: np.random.Generator) -> Draws:
        """Turn points, one a row, into the reported parameters."""

    @cached_property
    def modes(self) -> list[Mode]:
        return distinct(self._find_modes())

    def step(self, graph: pm.Model, tune: int, effort: int) -> MixtureStep:
        points, _, roots = map(np.array, zip(*self.modes, strict=True))
        weights = special.softmax([mode.log_mass for mode in self.modes]) + 0.05
        guide = scout(self.density, Mixture.of(weights, points, roots), effort)
        return MixtureStep(graph.value_vars, density=self.density, guide=guide, model=graph)

    def parameters(self, draws: Draws, rng: np.random.Generator) -> Draws:
        return self._named(joined(draws), rng)

    def laplace(self, build: Callable[[], pm.Model], count: int, rng: np.random.Generator) -> Draws:
        """Draws at which the model is undefined are drawn again."""
        point, _, root = self.modes[0]
        kept: list[Floats] = []
        for _ in range(100):
            draws = point + rng.standard_normal((count, point.size)) @ root.T
            kept += [
                row
                for row in draws
                if np.isfinite(self.density.log_density(self.density.target, row))
            ]
            if len(kept) >= count:
                return self._named(np.array(kept[:count]), rng)
        raise ValueError("This posterior is too far from Gaussian for 'laplace'. Use 'mcmc'.")
