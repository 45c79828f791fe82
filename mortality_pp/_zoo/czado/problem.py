"""Czado's model bound to its data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from ..._core import likelihoods, priors
from ..._core.priors import Prior
from ..._core.problem import Problem, joined
from ..._sampling.drivers import Draws
from ..._sampling.space import Space
from ..._surface.classical import Maximiser
from ..._surface.constraints import Constraint
from ..._surface.kernels.posterior import flat_target
from ..._surface.problem import SurfaceProblem
from ..._surface.setup import Setup
from ..._surface.terms import Terms, prepare
from . import kernel
from .step import CzadoStep

_SHAPE, _RATE = 2.1, 0.001
_VARIANCES = ("sigma2_kappa", "sigma2_beta")
SERVED = {"exp_alpha": "Gamma", "rho": "Normal", "gamma": "Normal"} | dict.fromkeys(
    _VARIANCES, "InverseGamma"
)


class CzadoProblem(Problem):
    """The paper's joint density, restricted to sum(beta) = 1 and sum(kappa) = 0."""

    def __init__(
        self,
        data: xr.Dataset,
        given_priors: Mapping[str, Prior],
        gamma_covariance: Sequence[Sequence[float]] | None,
    ):
        plain = Terms(likelihood=likelihoods.Poisson())
        setup = Setup.of(plain, prepare(plain, data, "LeeCarter"), [Constraint("beta", value=1)])
        surface, maximiser = SurfaceProblem(setup, {}), Maximiser(setup)
        self._design = design = setup.design
        self._space = Space(surface.space.centre[: design.size], surface.space.pieces[:3])
        self._values, best = surface.values[: design.size], maximiser.search()[0]
        # Thin data may have no maximum. The constants then come from LeeCarter's posterior mode.
        self.converged = best.converged and not maximiser.vanishing(design.cells, best.values).any()
        found = (
            maximiser.parameters(best.values, np.zeros(0))[0]
            if self.converged
            else {b.name: self._values[b.span] for b in design.blocks}
        )
        alpha, beta, kappa = (found[block.name] for block in design.blocks)
        self._regressors = np.column_stack([np.ones(kappa.size), data["year"].values])
        line, covariance = (
            part[::-1, ::-1] if part.ndim > 1 else part[::-1]
            for part in np.polyfit(data["year"].values, kappa, 1, cov=True)
        )
        gaps = kappa - self._regressors @ line
        rho = np.clip(gaps[1:] @ gaps[:-1] / (gaps[:-1] @ gaps[:-1] + 1e-300), -0.99, 0.99)
        variances = (np.mean((gaps[1:] - rho * gaps[:-1]) ** 2) + 1e-12, beta.var(ddof=1) + 1e-12)
        self.estimate: dict[str, Any] = {
            "alpha": alpha,
            "beta": beta,
            "kappa": kappa,
            "gamma": line,
            "rho": rho,
        } | dict(zip(_VARIANCES, variances, strict=True))
        defaults = {
            "exp_alpha": Prior("Gamma", alpha=_RATE * np.exp(alpha), beta=_RATE),
            "gamma": Prior("Normal", mu=line, sigma=1),
            "rho": Prior("Normal", mu=0, sigma=1),
            **{
                name: Prior("InverseGamma", alpha=_SHAPE, beta=(_SHAPE - 1) * self.estimate[name])
                for name in _VARIANCES
            },
        }
        self._priors = priors.merged(defaults, given_priors)
        given = priors.arguments(self._priors["gamma"], "gamma", (2,))
        if gamma_covariance is not None:
            covariance = np.array(gamma_covariance, float)
        elif "gamma" in given_priors:
            covariance = np.diag(given["sigma"] ** 2)
        self._line, self._root = (
            given["mu"],
            np.linalg.cholesky(covariance + np.diag([1e-20, 1e-26])),
        )
        self.layout = design.layout()
        self.layout.dims.update(
            {"gamma": ("coefficient",), "rho": ()} | dict.fromkeys(_VARIANCES, ())
        )
        self.layout.coords["coefficient"] = ["intercept", "slope"]

    def unserved(self) -> list[str]:
        return [name for name, prior in self._priors.items() if prior.distribution != SERVED[name]]

    def graph(self) -> pm.Model:
        design, chosen = self._design, self._priors
        with pm.Model(
            coords={dim: self.layout.coords[dim] for dim in ("age", "year", "coefficient")},
            model=None,
        ) as graph:
            vectors = [pm.Flat("alpha", dims="age", shape=design.shape[0])]
            for block, (_, basis) in zip(design.blocks[1:], self._space.pieces[1:], strict=True):
                free = pm.Flat(f"{block.name}_free", shape=basis.shape[1])
                vectors.append(
                    pm.Deterministic(
                        block.name,
                        self._space.centre[block.span] + pt.dot(basis, free),
                        dims=block.dim,
                    )
                )
            alpha, beta, kappa = vectors
            gamma = pm.Deterministic(
                "gamma",
                self._line + pt.dot(self._root, pm.Normal("gamma_free", shape=2)),
                dims="coefficient",
            )
            rho = pm.Uniform("rho", -1, 1)
            on_kappa, on_beta = (
                priors.variable(chosen[name], name, positive=True) for name in _VARIANCES
            )
            gaps = kappa - pt.dot(self._regressors, gamma)
            shocks = pt.concatenate([gaps[:1], gaps[1:] - rho * gaps[:-1]])
            pm.Potential(
                "alpha_prior",
                priors.log_density(
                    chosen["exp_alpha"], "exp_alpha", pt.exp(alpha), design.shape[:1]
                )
                + alpha.sum(),
            )
            pm.Potential("rho_prior", priors.log_density(chosen["rho"], "rho", rho, ()))
            pm.Potential("beta_prior", pm.logp(pm.Normal.dist(0, pt.sqrt(on_beta)), beta).sum())
            pm.Potential("kappa_prior", pm.logp(pm.Normal.dist(0, pt.sqrt(on_kappa)), shocks).sum())
            x, t = np.nonzero(design.observations.used.values)
            design.observations.add_to_graph(alpha[x] + beta[x] * kappa[t])
        return graph

    def start(self) -> Draws:
        start = {"alpha": self._values[self._design.blocks[0].span], "gamma_free": np.zeros(2)}
        start |= {f"{b.name}_free": np.zeros(b.size - 1) for b in self._design.blocks[1:]}
        return start | {
            name: priors.inside(self._priors[name], self.estimate[name])
            for name in ("rho", *_VARIANCES)
        }

    def step(self, graph: pm.Model, tune: int, effort: int) -> CzadoStep:
        design, start = self._design, self.start()
        levels, on_rho = (
            priors.arguments(self._priors["exp_alpha"], "exp_alpha", design.shape[:1]),
            self._priors["rho"].parameters,
        )
        constants = [(on_rho["mu"], on_rho["sigma"] ** -2)]
        constants += [
            (self._priors[name].parameters["alpha"], self._priors[name].parameters["beta"])
            for name in _VARIANCES
        ]
        trend = np.ascontiguousarray(
            (self._regressors @ np.column_stack([self._line, self._root])).T
        )
        flat = flat_target(design.cells, design.surface, design.size)
        target = kernel.Target(
            flat, np.array([levels["alpha"], levels["beta"]]), trend, np.array(constants)
        )
        hyper = np.array(
            [0, 0, 2 * np.arctanh(start["rho"]), *(np.log(start[name]) for name in _VARIANCES)]
        )
        return CzadoStep(
            graph.value_vars,
            target=target,
            space=self._space,
            values=self._values,
            hyper=hyper,
            tune=tune,
            effort=effort,
            model=graph,
        )

    def parameters(self, draws: Draws, rng: np.random.Generator) -> Draws:
        positions = joined(draws)
        values, hyper = self._space.values(positions), positions[:, -5:]
        result = {block.name: values[:, block.span] for block in self._design.blocks}
        result |= {
            "gamma": self._line + hyper[:, :2] @ self._root.T,
            "rho": np.tanh(hyper[:, 2] / 2),
        }
        return result | dict(zip(_VARIANCES, np.exp(hyper[:, 3:].T), strict=True))
