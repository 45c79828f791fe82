"""The Bayesian Poisson log-bilinear model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..._core import likelihoods, priors
from ..._core.engine import Fitted, Future
from ..._core.problem import Estimate
from ..._errors import ConvergenceWarning, DataError, listing, warn
from ..._numerics.jit import Floats
from ..._sampling.drivers import Settings
from ..._surface.yearly_lee_carter import GibbsLeeCarter
from .problem import SERVED, CzadoProblem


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
        priors.check_names(self.priors, SERVED)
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

    def _problem(self, data: xr.Dataset) -> CzadoProblem:
        return CzadoProblem(data, self.priors, self.gamma_covariance)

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
