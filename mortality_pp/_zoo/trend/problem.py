"""The smooth-trend model bound to its data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import linalg

from ..._core import priors
from ..._core.crude import crude_surface
from ..._core.likelihoods import NegativeBinomial, Observations
from ..._core.priors import Prior
from ..._core.problem import Layout, Problem, joined
from ..._core.scalar_problem import prior_row
from ..._data.ages import central_ages
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from ..._sampling.space import Space
from ..._surface.kernels.surface import Surface
from . import bases, kernel
from . import step as trend_step
from .dynamics import Dynamics

PRIORS = {
    "sigma_passing": Prior("LogNormal", mu=math.log(0.012), sigma=0.6),
    "sigma_trend": Prior("LogNormal", mu=math.log(0.017), sigma=0.25),
    "sigma_cohort": Prior("LogNormal", mu=math.log(0.03), sigma=0.4),
    "dispersion": Prior("LogNormal", mu=math.log(4000), sigma=1.2),
    "drift": Prior("Normal", mu=-0.015, sigma=0.005),
}


class TrendProblem(Problem):
    """The variable `latent` holds the coordinates that the kernel's `Target` describes."""

    tune = 200

    def __init__(self, data: xr.Dataset, dynamics: Dynamics, given_priors: Mapping[str, Prior]):
        self._cells = cells = Observations.of(data, NegativeBinomial())
        ages, years, has_cohort = (
            data["age"].values,
            data["year"].values,
            "cohort_persistence" in data,
        )
        self._priors = {
            name: prior
            for name, prior in priors.merged(PRIORS, given_priors).items()
            if has_cohort or name != "sigma_cohort"
        }
        self._drift, self._hyper = (
            self._priors["drift"].parameters,
            [name for name in self._priors if name != "drift"],
        )
        x = central_ages(ages, data["age_width"].values)
        level, _, weight = crude_surface(cells, np.zeros(cells.used.shape))
        self._line = np.polyval(np.polyfit(x, level, 1, w=np.sqrt(np.minimum(weight, 10))), x)
        levels, profile = bases.principal(bases.profile_covariance(x, data["age_width"].values))
        slow, _, times = dynamics.contrasts
        born = (
            (years - years[0] + ages[-1] - ages[:, None]).astype(np.int64)
            if has_cohort
            else np.zeros((0, 0), np.int64)
        )
        spans, cohorts = (
            bases.principal(bases.cohort_covariance(int(born.max()) + 1))
            if has_cohort
            else (np.zeros(0), np.zeros((0, 0)))
        )
        basis = np.ascontiguousarray(data["age_basis"].values)
        by_index = (
            np.array([np.ones(slow.size), slow])[:, None].repeat(basis.shape[1], 1).reshape(2, -1)
        )
        variances = linalg.block_diag(
            np.append(levels, self._drift["sigma"] ** 2), by_index, *[spans] * has_cohort
        )
        drift = np.outer(data["drift_loading"].values, dynamics.dates - dynamics.dates.mean())
        grid = Surface(
            np.zeros((1, 0, 2), np.int64),
            self._line[:, None] + self._drift["mu"] * drift,
            born,
            0,
            0,
        )
        counts = cells.cells()
        steadiness = np.tile(dynamics.scales**-2.0, ages.size)
        target = kernel.Target(
            cells=counts,
            grid=grid,
            profile=profile,
            drift=drift,
            ages=basis,
            times=times,
            cohorts=cohorts,
            variances=variances,
            share=np.zeros(variances.shape[1]),
            priors=np.concatenate([prior_row(self._priors[name], name) for name in self._hyper]),
            steadiness=steadiness,
            normaliser=kernel.tabulated_normaliser(counts, steadiness),
        )
        start = [
            np.log(priors.inside(self._priors[name], np.exp(PRIORS[name].parameters["mu"])))
            for name in self._hyper
        ]
        self.target, self._values = trend_step.typical_point(target, np.array(start))
        dims = {
            "alpha": ("age",),
            "drift": (),
            "kappa": ("basis", "year"),
            **({"gamma": ("cohort",)} if has_cohort else {}),
        }
        coords = {
            "age": ages,
            "year": years,
            "basis": data["basis"].values,
            "cohort": years[0] - ages[-1] + np.arange(len(cohorts)),
        }
        self.layout = Layout(dims | dict.fromkeys(self._hyper, ()), coords)

    def _parts(self, c: Any) -> dict[str, Any]:
        """Turn coefficients, along the last axis, into the reported parameters."""
        t, ages = self.target, len(self._line)
        shape = (t.ages.shape[1], len(t.times))
        end = ages + 1 + math.prod(shape)
        parts = {
            "alpha": self._line + c[..., :ages] @ t.profile.T,
            "drift": self._drift["mu"] + c[..., ages],
        }
        parts["kappa"] = c[..., ages + 1 : end].reshape((-1, shape[1])) @ t.times
        return parts | ({"gamma": c[..., end:] @ t.cohorts.T} if t.cohorts.size else {})

    def graph(self) -> pm.Model:
        t, dims = self.target, self.layout.dims
        with pm.Model(
            coords={dim: self.layout.coords[dim] for each in dims.values() for dim in each}
        ) as graph:
            free = pm.Flat("latent", shape=t.share.size)
            *sds, dispersion = (
                priors.variable(self._priors[name], name, positive=True) for name in self._hyper
            )
            log_v = pt.log(t.variances[0] + pt.dot(pt.stack(sds) ** 2, t.variances[1:]))
            c = free * pt.exp(t.share * log_v / 2)
            pm.Potential(
                "latent_prior",
                (pm.logp(pm.Normal.dist(0, pt.exp(log_v / 2)), c) + t.share * log_v / 2).sum(),
            )
            p = {
                name: pm.Deterministic(name, value, dims=dims[name] or None)
                for name, value in self._parts(c).items()
            }
            eta = p["alpha"][:, None] + p["drift"] * t.drift + pt.dot(t.ages, p["kappa"])
            eta = eta.ravel() + p["gamma"][t.grid.cohort.ravel()] if "gamma" in p else eta.ravel()
            used = np.flatnonzero(self._cells.used.values)
            self._cells.add_to_graph(eta[used], dispersion * t.steadiness[used])
        return graph

    def start(self) -> Draws:
        size = self.target.share.size
        return {
            "latent": self._values[:size],
            **dict(zip(self._hyper, np.exp(self._values[size:]), strict=True)),
        }

    def step(self, graph: pm.Model, tune: int, effort: int) -> trend_step.TrendStep:
        size = self.target.share.size
        space = Space(
            np.zeros(self._values.size),
            [(0, np.eye(size)), *((size + k, np.eye(1)) for k in range(len(self._hyper)))],
        )
        return trend_step.TrendStep(
            graph.value_vars,
            target=self.target,
            space=space,
            values=self._values,
            hyper=np.zeros(0),
            tune=tune,
            effort=effort,
            model=graph,
        )

    def _named(self, values: Floats) -> Draws:
        hyper = dict(zip(self._hyper, np.exp(values[:, self.target.share.size :].T), strict=True))
        return self._parts(trend_step.coefficients(self.target, values)) | hyper

    def parameters(self, draws: Draws, rng: np.random.Generator) -> Draws:
        return self._named(joined(draws))

    def laplace(self, count: int, rng: np.random.Generator) -> Draws:
        factor, shocks = (
            trend_step.whole_factor(self.target, self._values),
            rng.standard_normal((self._values.size, count)),
        )
        return self._named(
            self._values + linalg.solve_triangular(factor, shocks, lower=True, trans=1).T
        )

    def typical(self) -> Draws:
        return self._named(self._values[None])

    def attrs(self) -> dict[str, Any]:
        """The effective number of parameters is the trace of the smoothing matrix."""
        t, values = self.target, self._values
        known = trend_step.information(t, trend_step.coefficients(t, values), values[-1])
        sd = np.sqrt(trend_step.variances(t, values[t.share.size :]))
        root = linalg.cholesky(known * sd * sd[:, None] + np.eye(sd.size), lower=True)
        from_prior = (linalg.lapack.dtrtri(root, lower=True)[0] ** 2).sum()
        return {"effective_parameters": float(sd.size - from_prior)}
