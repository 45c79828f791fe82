"""Lee-Carter as a Gaussian state-space model."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..._core import likelihoods
from ..._core.engine import Fitted, Future
from ..._core.problem import Estimate
from ..._errors import ConvergenceWarning, DataError, check_choice, listing, warn
from ..._numerics.jit import Floats
from ..._sampling.drivers import Settings
from ..._surface.yearly_lee_carter import GibbsLeeCarter
from .problem import Noise, PedrozaProblem

_FEWEST_CELLS = 4


@dataclass(frozen=True, repr=False)
class BayesianLeeCarter(GibbsLeeCarter):
    """Lee-Carter with Gaussian errors on log rates, by Gibbs sampling (Pedroza 2006).

    ``log m[x, t] = alpha[x] + beta[x] kappa[t] + error``, where kappa is a random walk with
    `drift` and `innovation_variance`, sum(beta) = 1 and sum(kappa) = 0. It needs only rates.

    Parameters
    ----------
    variance : {"age", "common"}
        An `observation_variance` for each age, or one for all.
    priors : mapping
        Priors by parameter name. The sampler serves normal and inverse-gamma ones.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> fit = mpp.BayesianLeeCarter().fit(data, random_seed=1, progressbar=False)
    >>> yearly = mpp.improvement(mpp.rates(fit), average=True)
    >>> round(mpp.summarize(yearly).loc[65, "median"].item(), 2)
    0.02
    """

    variance: str = "age"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variance", self.variance, ("age", "common"))

    @property
    def _likelihood(self) -> likelihoods.Likelihood:
        return Noise()

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        data = super()._prepare(data)
        if (few := (data["weight"] > 0).sum("year") < _FEWEST_CELLS).any():
            raise DataError(
                f"Age {listing(data['age'].values[few])} has a positive rate in fewer than "
                f"{_FEWEST_CELLS} "
                "years. Leave it out, join it to others with group_ages, or use LeeCarter."
            )
        return data

    def _problem(self, data: xr.Dataset) -> PedrozaProblem:
        return PedrozaProblem(data, self.priors, by_age=self.variance == "age")

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        problem = self._problem(data)
        if not problem.converged:
            warn(
                "Least squares has not converged. method='mcmc' needs no optimum.",
                ConvergenceWarning,
            )
        return Estimate(
            problem.layout.label(problem.estimate, 1), attrs={"converged": int(problem.converged)}
        )

    def _future_kappa(self, fitted: Fitted, future: Future) -> Floats:
        steps = np.sqrt(fitted.draws("innovation_variance"))[:, None] * future.shocks(
            fitted.count, future.horizon
        )
        return fitted.draws("kappa")[:, -1:] + (steps + fitted.draws("drift")[:, None]).cumsum(
            axis=1
        )
