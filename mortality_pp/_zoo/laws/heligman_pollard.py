"""The Heligman-Pollard law with the priors of Dellaportas, Smith and Stavropoulos (2001)."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ..._core import likelihoods, priors
from ..._core.priors import Prior
from ..._core.problem import Estimate, sample
from ..._errors import FitWarning, warn
from ..._sampling.drivers import Settings
from .catalogue import CHILDHOOD, HUMP
from .model import LawModel

_PRIORS = {
    "A": Prior("Beta", alpha=1, beta=50),
    "B": Prior("Beta", alpha=1, beta=1),
    "C": Prior("Beta", alpha=2, beta=10),
    "D": Prior("Beta", alpha=1, beta=50),
    "E": Prior("Gamma", alpha=3, beta=0.5),
    "F": Prior("TruncatedNormal", mu=25, sigma=10, lower=15, upper=110),
    "G": Prior("Beta", alpha=1, beta=100),
    "H": Prior("Gamma", alpha=100, beta=90),
    "K": Prior("Gamma", alpha=1, beta=0.5),
}
_OLDEST_HUMP = 45
_RIVAL_ODDS = 0.05


def _matched(name: str, mean: float, variance: float) -> Prior:
    """Return the prior of the default family that has this mean and variance."""
    default = _PRIORS[name]
    most = mean * (1 - mean) if default.distribution == "Beta" else math.inf
    if not (mean > 0 and 0 < variance < most):
        raise ValueError(
            f"No {default.distribution} prior of {name} has mean {mean} and variance {variance}."
        )
    if default.distribution == "Beta":
        return Prior(
            "Beta", alpha=mean * (most / variance - 1), beta=(1 - mean) * (most / variance - 1)
        )
    if default.distribution == "Gamma":
        return Prior("Gamma", alpha=mean**2 / variance, beta=mean / variance)
    return Prior("TruncatedNormal", **{**default.parameters, "mu": mean, "sigma": variance**0.5})


@dataclass(frozen=True, repr=False)
class HeligmanPollard(LawModel):
    """Childhood, an accident hump and ageing (Heligman and Pollard 1980), fitted to one year.

    ``h = A**((x + B)**C) + D exp(-E log(x / F)**2) + G H**x / (1 + K G H**x)``

    Parameters
    ----------
    likelihood : {"poisson", "negative_binomial", "binomial", "lognormal"}
        h is the central rate m; in the lognormal it is the odds q / (1 - q), whose
        logarithm is observed with the variance `sigma2`.
    reduced : bool
        Leave out the childhood term, for data on adults.
    K : float, optional
        A fixed value. By default K is estimated; in the lognormal it is 0 unless it has a prior.
    priors : mapping
        For each parameter a prior, or a pair (mean, variance) for its default family.

    Warns
    -----
    FitWarning
        On fitting, if the hump lies above age 45 or a rival mode is nearly as probable.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", year=1990, age=slice(0, 90))
    >>> model = mpp.HeligmanPollard(priors={"F": (21, 4), "E": (10, 9)})
    >>> fit = model.fit(data, random_seed=1, progressbar=False)
    >>> mpp.rates(fit, ages=range(111)).shape
    (4, 1000, 111)
    """

    likelihood: str = "poisson"
    reduced: bool = False
    K: float | None = None

    def __post_init__(self) -> None:
        if self.K is not None and not (isinstance(self.K, Real) and 0 <= self.K < math.inf):
            raise ValueError(
                f"K must be a number of at least 0, or None to estimate it, not {self.K!r}."
            )
        super().__post_init__()

    def _as_prior(self, name: str, value: Any) -> Prior:
        if isinstance(value, dict) and set(value) == {"mean", "variance"}:
            value = (value["mean"], value["variance"])
        if name in _PRIORS and isinstance(value, tuple | list) and len(value) == 2:
            return _matched(name, *value)
        return priors.as_prior(name, value)

    @property
    def _fixed_k(self) -> float | None:
        odds = self.likelihood == "lognormal" and "K" not in self.priors
        return 0.0 if self.K is None and odds else self.K

    @property
    def _terms(self) -> dict[str, str]:
        k = "K" if self._fixed_k is None else repr(float(self._fixed_k))
        adult = {"hump": HUMP, "ageing": f"G*H**x/(1 + {k}*G*H**x)"}
        return adult if self.reduced else {"childhood": CHILDHOOD, **adult}

    @property
    def _formula(self) -> str:
        h = " + ".join(self._terms.values())
        return f"log(1 + {h})" if self.likelihood == "lognormal" else h

    @property
    def _defaults(self) -> dict[str, Prior]:
        absent = "ABC" * bool(self.reduced) + "K" * (self._fixed_k is not None)
        return {name: prior for name, prior in _PRIORS.items() if name not in absent}

    @property
    def _likelihood(self) -> likelihoods.Likelihood:
        return (
            likelihoods.LogOdds()
            if self.likelihood == "lognormal"
            else likelihoods.named(self.likelihood)
        )

    def _estimate(self, data: xr.Dataset, method: str, settings: Settings) -> Estimate:
        doubts = []
        if method == "mle":
            estimate = self._mle(data, settings)
        else:
            problem = self._problem(data)
            estimate = sample(problem, problem.graph, method, settings)
            best, *others = problem.modes
            rivals = [
                mode for mode in others if mode.log_mass > best.log_mass + math.log(_RIVAL_ODDS)
            ]
            humps = problem._named(np.array([mode.point for mode in (best, *rivals)]))["F"]
            if np.ptp(humps) > 5:
                doubts.append(
                    f"Rival modes, with the hump at ages {humps.min():.0f} and "
                    f"{humps.max():.0f}, fit about as well."
                )
        if (hump := float(estimate.posterior["F"].median())) > _OLDEST_HUMP:
            doubts.append(
                f"The hump lies at age {hump:.0f}, so it describes ageing and not accidents."
            )
        if doubts:
            advice = (
                "The curve may still fit. To place the hump, give priors such as "
                "{'F': (22, 4), 'E': (10, 4)}."
            )
            warn(" ".join([*doubts, advice]), FitWarning)
        return estimate
