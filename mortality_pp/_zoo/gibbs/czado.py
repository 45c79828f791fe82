"""The Bayesian Poisson log-bilinear model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from ..._errors import ConvergenceWarning, DataError, listing, warn
from ..._kernels import czado as kernel
from ..._kernels.jit import Floats
from ..._kernels.posterior import flat_target
from ..._steps.czado_step import CzadoStep
from ..._steps.drivers import Draws, Settings
from ..._steps.metric import Space
from .. import likelihoods, priors
from ..gapc.bayes import SurfaceProblem
from ..gapc.constraints import Constraint
from ..gapc.mle import Maximiser
from ..gapc.presets import LeeCarter
from ..model import Fitted, Future
from ..priors import Prior
from ..problem import Estimate, Problem, joined
from .base import GibbsLeeCarter

_SHAPE, _RATE = 2.1, 0.001
_VARIANCES = ("sigma2_kappa", "sigma2_beta")
_SERVED = {"exp_alpha": "Gamma", "rho": "Normal", "gamma": "Normal"} | dict.fromkeys(
    _VARIANCES, "InverseGamma"
)


class _Problem(Problem):
    """The paper's joint density, restricted to sum(beta) = 1 and sum(kappa) = 0."""

    def __init__(self, model: "CzadoLeeCarter", data: xr.Dataset):
        plain = LeeCarter(constraints=[Constraint("beta", value=1)])
        setup = plain._setup(plain._prepare(data))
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
        self._priors = priors.merged(defaults, model.priors)
        given = priors.arguments(self._priors["gamma"], "gamma", (2,))
        if model.gamma_covariance is not None:
            covariance = np.array(model.gamma_covariance, float)
        elif "gamma" in model.priors:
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
        return [name for name, prior in self._priors.items() if prior.distribution != _SERVED[name]]

    def graph(self) -> pm.Model:
        design, chosen = self._design, self._priors
        with pm.Model(
            coords={dim: self.layout.coords[dim] for dim in ("age", "year", "coefficient")}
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


@dataclass(frozen=True, repr=False)
class CzadoLeeCarter(GibbsLeeCarter):
    """Poisson Lee-Carter whose index returns to a linear trend (Czado, Delwarde and Denuit 2005).

    ``kappa[t] - gamma[0] - gamma[1] t`` is an AR(1) series with coefficient `rho` in (-1, 1) and
    variance `sigma2_kappa`; beta is normal with variance `sigma2_beta`. By default the
    priors' constants come from the maximum-likelihood fit, as in the paper's section 4.2.

    Parameters
    ----------
    gamma_covariance : 2 by 2 matrix, optional
        The prior covariance of the trend's intercept (in year 0) and slope.
    priors : mapping
        For `exp_alpha` (gamma), `rho` (normal, then cut), `gamma` (normal), `sigma2_kappa`
        and `sigma2_beta` (inverse gamma). Other families fall back on NUTS.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> fit = mpp.CzadoLeeCarter().fit(data, random_seed=1, progressbar=False)
    >>> bool(abs(fit.posterior["rho"]).max() < 1)
    True
    """

    gamma_covariance: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        priors.check_names(self.priors, _SERVED)
        if "gamma" in self.priors and self.priors["gamma"].distribution != "Normal":
            raise ValueError("The prior of gamma must be normal. For another, extend the graph.")
        matrix = np.array(
            np.eye(2) if self.gamma_covariance is None else self.gamma_covariance, float
        )
        if (
            matrix.shape != (2, 2)
            or not np.allclose(matrix, matrix.T)
            or min(matrix[0, 0], np.linalg.det(matrix)) <= 0
        ):
            raise ValueError("gamma_covariance must be a positive definite 2 by 2 matrix.")

    @property
    def _likelihood(self) -> likelihoods.Likelihood:
        return likelihoods.Poisson()

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        data = super()._prepare(data)
        if (none := (data["deaths"] * data["weight"]).sum("year") < 0.5).any():
            raise DataError(
                f"Age {listing(data['age'].values[none])} has no deaths, and this model's "
                "prior is too "
                "vague to stand in for them. Leave it out, join it to others with "
                "group_ages, or use LeeCarter."
            )
        return data

    def _problem(self, data: xr.Dataset) -> _Problem:
        return _Problem(self, data)

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        problem = self._problem(data)
        if not problem.converged:
            warn(
                "The likelihood has no finite maximum, so this is a penalised estimate. Use "
                "method='mcmc'.",
                ConvergenceWarning,
            )
        return Estimate(
            problem.layout.label(problem.estimate, 1), attrs={"converged": int(problem.converged)}
        )

    def _future_kappa(self, fitted: Fitted, future: Future) -> Floats:
        gamma, last = fitted.draws("gamma"), fitted.data["year"].values[-1]
        trend = gamma[:, :1] + gamma[:, 1:] * (last + np.arange(future.horizon + 1))
        gaps = np.sqrt(fitted.draws("sigma2_kappa"))[:, None] * future.shocks(*trend.shape)
        gaps[:, 0] = fitted.draws("kappa")[:, -1] - trend[:, 0]
        for step in range(future.horizon):
            gaps[:, step + 1] += fitted.draws("rho") * gaps[:, step]
        return (trend + gaps)[:, 1:]
