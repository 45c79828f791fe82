"""The smooth-trend model in the kernel's coordinates, and the ways to sample it there."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import linalg

from ..._core import priors
from ..._core.building import birth_years
from ..._core.likelihoods import NegativeBinomial, Observations
from ..._core.priors import Prior
from ..._core.problem import Layout, Problem, joined
from ..._core.scalar_problem import prior_row
from ..._core.transforms import Whitened
from ..._data.periods import middles
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from ..._sampling.space import Space
from . import kernel, step
from .gaussians import Gaussian

_DIMS = {"alpha": ("age",), "drift": (), "kappa": ("basis", "year"), "gamma": ("cohort",)}


class TrendProblem(Problem):
    """The position is the components of alpha, drift, kappa and gamma, then the log scales.

    `vectors` describe alpha, kappa and any gamma, and `first_scales` start the search.
    """

    tune = 200

    def __init__(
        self,
        data: xr.Dataset,
        vectors: Mapping[str, Gaussian],
        chosen: Mapping[str, Prior],
        first_scales: Mapping[str, float],
    ):
        drift = chosen["drift"].parameters
        self.vectors = vectors
        self._scales = list(first_scales)
        self._drift = Gaussian.of(
            np.array([drift["mu"]]), np.array([drift["sigma"] ** 2]), np.eye(1)
        )
        self._parts = {
            name: vectors.get(name, self._drift) for name in _DIMS if name in (*vectors, "drift")
        }
        coords = {dim: data[dim].values for dim in ("age", "year", "basis")}
        if "gamma" in vectors:
            coords["cohort"] = birth_years(data)
        dims = {name: _DIMS[name] for name in self._parts} | dict.fromkeys(self._scales, ())
        self.layout = Layout(dims, coords)
        start = [priors.inside(chosen[name], np.array(each)) for name, each in first_scales.items()]
        self.target, self._values = step.typical_point(self._target(data, chosen), np.log(start))

    def _target(self, data: xr.Dataset, chosen: Mapping[str, Prior]) -> kernel.Target:
        alpha, kappa, gamma = (self.vectors.get(name) for name in ("alpha", "kappa", "gamma"))
        assert alpha is not None and kappa is not None
        ages, years, dates = data["age"].values, data["year"].values, middles(data)
        drift = np.outer(data["drift_loading"].values, dates - dates.mean())
        variances = [
            np.append(alpha.variances, self._drift.variances),
            np.tile(kappa.variances, len(kappa.mean)),
        ]
        born, cohorts = np.zeros((0, 0), np.int64), np.zeros((0, 0))
        if gamma is not None:
            born = (years - years[0] + ages[-1] - ages[:, None]).astype(np.int64)
            cohorts = np.ascontiguousarray(gamma.to_value.T)
            variances.append(gamma.variances)
        by_scale = linalg.block_diag(*variances)
        counts = Observations.of(data, NegativeBinomial()).cells()
        steadiness = np.tile(data["era_scale"].values ** -2.0, ages.size)
        return kernel.Target(
            cells=counts,
            offset=alpha.mean[:, None] + self._drift.mean * drift,
            born=born,
            profile=np.ascontiguousarray(alpha.to_value.T),
            drift=drift,
            ages=np.ascontiguousarray(data["age_basis"].values),
            times=kappa.to_value,
            cohorts=cohorts,
            variances=by_scale,
            share=np.zeros(by_scale.shape[1]),
            priors=np.concatenate([prior_row(chosen[name], name) for name in self._scales]),
            steadiness=steadiness,
            normaliser=kernel.tabulated_normaliser(counts, steadiness),
        )

    def _by_part(self, flat: Floats) -> dict[str, Floats]:
        """Split the last axis, which runs over all the components."""
        ends = np.cumsum([np.prod(part.shape) for part in self._parts.values()])
        return dict(zip(self._parts, np.split(flat, ends[:-1], axis=-1), strict=True))

    def share(self, name: str) -> Floats:
        """Return the part that the prior has in the precision of each of a vector's components."""
        return self._by_part(self.target.share)[name]

    @property
    def drift_transform(self) -> Whitened:
        stretch = self._drift.variances ** (self.share("drift") / 2)
        return Whitened(self._drift.mean[0], stretch)

    def _named(self, values: Floats) -> Draws:
        """Turn positions, one a row, into the reported parameters."""
        draws = {}
        for name, flat in self._by_part(step.coefficients(self.target, values)).items():
            part = self._parts[name]
            draws[name] = part.value(flat.reshape(len(values), *part.shape))
        scales = np.exp(values[:, self.target.share.size :])
        return draws | dict(zip(self._scales, scales.T, strict=True))

    def typical(self) -> Draws:
        return self._named(self._values[None])

    def start(self) -> Draws:
        return {
            name: each.reshape(self.layout.shape(name)) for name, each in self.typical().items()
        }

    def step(self, graph: pm.Model, tune: int, effort: int) -> step.TrendStep:
        size = self.target.share.size
        pieces = [(0, np.eye(size)), *((size + k, np.eye(1)) for k in range(len(self._scales)))]
        return step.TrendStep(
            [graph.rvs_to_values[graph[name]] for name in self.layout.dims],
            target=self.target,
            space=Space(np.zeros(self._values.size), pieces),
            values=self._values,
            hyper=np.zeros(0),
            tune=tune,
            effort=effort,
            model=graph,
        )

    def parameters(self, draws: Draws, rng: np.random.Generator) -> Draws:
        return self._named(joined(draws))

    def laplace(self, build: Callable[[], pm.Model], count: int, rng: np.random.Generator) -> Draws:
        factor = step.whole_factor(self.target, self._values)
        shocks = rng.standard_normal((self._values.size, count))
        shifts = linalg.solve_triangular(factor, shocks, lower=True, trans=1)
        return self._named(self._values + shifts.T)

    def attrs(self) -> dict[str, Any]:
        """The effective number of parameters is the trace of the smoothing matrix."""
        target, values = self.target, self._values
        known = step.information(target, step.coefficients(target, values), values[-1])
        sd = np.sqrt(step.variances(target, values[target.share.size :]))
        root = linalg.cholesky(known * sd * sd[:, None] + np.eye(sd.size), lower=True)
        from_prior = (linalg.lapack.dtrtri(root, lower=True)[0] ** 2).sum()
        return {"effective_parameters": float(sd.size - from_prior)}
