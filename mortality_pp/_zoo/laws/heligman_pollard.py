"""The Heligman-Pollard law with the priors of Dellaportas, Smith and Stavropoulos (2001)."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from ..._core import likelihoods, priors
from ..._core.priors import Prior
from ..._errors import FitWarning, warn
from .catalogue import CHILDHOOD, HUMP
from .curve import Parameters, group_rates
from .model import LawModel
from .problem import LawProblem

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
# It stands for age 0 in the hump's logarithm, where the hump's limit is 0.
_LEAST_AGE = 1e-100

# A hump above this age describes ageing, and not accidents.
_OLDEST_HUMP = 45
# A rival mode has at least this share of the best one's mass, and a hump so many years away.
_RIVAL_ODDS = 0.05
_RIVAL_DISTANCE = 5


def _matched(name: str, mean: float, variance: float) -> Prior:
    """Return the prior of the default family that has this mean and variance."""
    default = _PRIORS[name]
    most_variance = mean * (1 - mean) if default.distribution == "Beta" else math.inf
    if not (mean > 0 and 0 < variance < most_variance):
        raise ValueError(
            f"No {default.distribution} prior of {name} has mean {mean} and variance {variance}."
        )
    if default.distribution == "Beta":
        concentration = most_variance / variance - 1
        return Prior("Beta", alpha=mean * concentration, beta=(1 - mean) * concentration)
    if default.distribution == "Gamma":
        return Prior("Gamma", alpha=mean**2 / variance, beta=mean / variance)
    return Prior("TruncatedNormal", **{**default.parameters, "mu": mean, "sigma": variance**0.5})


def _likely_humps(problem: LawProblem) -> np.ndarray:
    """Return the age of the hump at the best mode, and at each that has a rival's mass."""
    least_mass = problem.modes[0].log_mass + math.log(_RIVAL_ODDS)
    points = [mode.point for mode in problem.modes if mode.log_mass > least_mass]
    return problem.values_at(np.array(points))["F"]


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
        On fitting, if the hump lies above age 45 or a rival mode is nearly as probable; or if a
        parameter is held by a bound of its prior.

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

    def log_rates(self, data: xr.Dataset) -> TensorVariable:
        _, data = self._bound(data)
        parameters = {name: self.prior(name, default) for name, default in self._defaults.items()}
        return pt.log(group_rates(self._rate_at, parameters, data))

    def _rate_at(self, x: TensorVariable, parameters: Parameters) -> TensorVariable:
        D, E, F, G, H = (parameters[name] for name in "DEFGH")
        K = parameters.get("K", self._fixed_k)
        hump = D * pt.exp(-E * pt.log(pt.maximum(x, _LEAST_AGE) / F) ** 2)
        ageing = G * H**x / (1 + K * G * H**x)
        h = hump + ageing
        if not self.reduced:
            A, B, C = (parameters[name] for name in "ABC")
            h += A ** ((x + B) ** C)
        # In the lognormal form h is the odds q / (1 - q), which are e^m - 1.
        return pt.log1p(h) if self.likelihood == "lognormal" else h

    @property
    def _likelihood(self) -> likelihoods.Likelihood:
        if self.likelihood == "lognormal":
            return likelihoods.LogOdds()
        return likelihoods.named(self.likelihood)

    @property
    def _fixed_k(self) -> np.float64 | None:
        """The value of K, or None if it is estimated."""
        if self.K is not None:
            return np.float64(self.K)
        return np.float64(0) if self.likelihood == "lognormal" and "K" not in self.priors else None

    @property
    def _defaults(self) -> dict[str, Prior]:
        absent = {"A", "B", "C"} if self.reduced else set()
        if self._fixed_k is not None:
            absent.add("K")
        return {name: prior for name, prior in _PRIORS.items() if name not in absent}

    def _as_prior(self, name: str, value: object) -> Prior:
        if isinstance(value, dict) and set(value) == {"mean", "variance"}:
            value = (value["mean"], value["variance"])
        if name in _PRIORS and isinstance(value, tuple | list) and len(value) == 2:
            return _matched(name, *value)
        return priors.as_prior(name, value)

    # The same law as text, which the kernels run.

    @property
    def _terms(self) -> dict[str, str]:
        k = "K" if self._fixed_k is None else repr(float(self._fixed_k))
        adult = {"hump": HUMP, "ageing": f"G*H**x/(1 + {k}*G*H**x)"}
        return adult if self.reduced else {"childhood": CHILDHOOD, **adult}

    @property
    def _formula(self) -> str:
        h = " + ".join(self._terms.values())
        return f"log(1 + {h})" if self.likelihood == "lognormal" else h

    def _review_parameters(self, posterior: xr.Dataset, sampled: LawProblem | None) -> None:
        doubts = []
        if sampled and np.ptp(humps := _likely_humps(sampled)) > _RIVAL_DISTANCE:
            doubts.append(
                f"Rival modes, with the hump at ages {humps.min():.0f} and "
                f"{humps.max():.0f}, fit about as well."
            )
        if (hump := float(posterior["F"].median())) > _OLDEST_HUMP:
            doubts.append(
                f"The hump lies at age {hump:.0f}, so it describes ageing and not accidents."
            )
        if doubts:
            warn(
                f"{' '.join(doubts)} The curve may still fit. To place the hump, give priors "
                "such as {'F': (22, 4), 'E': (10, 4)}.",
                FitWarning,
            )
