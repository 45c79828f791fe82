"""The specification of the smoother."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from ..._core import graduation, likelihoods, priors
from ..._core.engine import Fitted
from ..._core.model import Family
from ..._core.priors import Prior
from ..._core.problem import Estimate
from ..._data.ages import whole_if_possible
from ..._errors import DataError, check_choice, listing
from ..._numerics import dlm
from ..._numerics.jit import Floats
from ..._sampling.drivers import Settings
from .problem import Smoother, SmootherProblem

_TREND = ((1, 0), ((1, 1), (0, 1)))
_SMOOTHNESS_PRIOR = Prior("LogNormal", mu=np.log(0.005), sigma=1.5)


class _Noise(likelihoods.LogVariance):
    dispersion_name = "V"
    weight_divides_variance = True


def _with_every_age(data: xr.Dataset) -> xr.Dataset:
    """Fill gaps between age groups with empty groups, so that each step is one group."""
    ages, widths = data["age"].values, data["age_width"].values
    # Bare ages with gaps get the gaps as their default widths; most of them show the true one.
    if (widths == 1).mean() > 0.5:
        widths = np.where(np.isfinite(widths), 1.0, widths)
    starts = [
        np.arange(age, end - 1e-9, width)
        for age, end, width in zip(ages, ages[1:], widths, strict=False)
    ]
    every = whole_if_possible(np.concatenate([*starts, ages[-1:]]))
    filled = data.drop_vars("age_width").reindex(age=every)
    return filled.assign_coords(age_width=("age", np.append(np.diff(every), widths[-1])))


@dataclass(frozen=True, repr=False)
class DLMSmoother(Family):
    """A dynamic linear model over age, which smooths one year's log rates without a formula.

    ``log m[x] = level[x]``. The level and its `slope` take a random step at each age,
    whose covariance is `V` times a constant that the discount sets, as in
    BayesMortalityPlus 1.0.

    Parameters
    ----------
    discount : float, or one for each age
        In (0, 1]; higher is smoother. An age's discount governs the step into it.
    likelihood : {"lognormal", "poisson"}
        Log crude rates with the variance `V` at every age; or the deaths themselves,
        which suits few deaths, and leaves `V` to measure roughness alone.
    F, G : vector and matrix, optional
        Another state: ``log m = F' state`` and ``state[x] = G state[x - 1] + shock``.
    initial_mean, initial_covariance : optional
        The prior of the state one step before the first age. The covariance is a matrix or a
        multiple of the identity; in the lognormal form it is in units of `V`, by default 10000.
    priors : mapping
        The prior of `V`.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="female", year=2012, age=slice(0, 95))
    >>> fit = mpp.DLMSmoother(likelihood="poisson").fit(data, random_seed=1, progressbar=False)
    >>> mpp.rates(fit, ages=range(90, 105)).shape
    (4, 1000, 15)
    """

    discount: float | Sequence[float] = 0.85
    likelihood: str = "lognormal"
    _: KW_ONLY
    F: Sequence[float] = _TREND[0]
    G: Sequence[Sequence[float]] = _TREND[1]
    initial_mean: Sequence[float] | None = None
    initial_covariance: float | Sequence[Sequence[float]] | None = None

    _bootstraps: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("likelihood", self.likelihood, ("lognormal", "poisson"))
        priors.check_names(self.priors, ["V"])
        discounts = np.asarray(self.discount, dtype=float)
        if discounts.ndim > 1 or not ((discounts > 0) & (discounts <= 1)).all():
            raise ValueError(
                "discount must be above 0 and at most 1: one number, or one for each age."
            )
        F, G, mean, covariance = self._given_system(1.0)
        if mean.shape != F.shape or not G.shape == covariance.shape == (F.size, F.size):
            raise ValueError(
                f"F has {F.size} entries, so G, initial_mean and initial_covariance must "
                "match that."
            )
        if np.linalg.matrix_rank(G) < F.size:
            raise ValueError("G must be invertible.")
        if not np.allclose(covariance, covariance.T) or np.linalg.eigvalsh(covariance)[0] <= 0:
            raise ValueError("initial_covariance must be positive definite.")

    def _given_system(self, variance: float) -> dlm.System:
        F, G = np.array(self.F, float).ravel(), np.atleast_2d(np.array(self.G, float))
        mean = (
            np.zeros(F.size)
            if self.initial_mean is None
            else np.array(self.initial_mean, float).ravel()
        )
        covariance = np.array(
            variance if self.initial_covariance is None else self.initial_covariance, float
        )
        return dlm.System(
            F, G, mean, covariance if covariance.ndim else covariance * np.eye(F.size)
        )

    @property
    def _system(self) -> dlm.System:
        """Return the system whose filter sets the shocks."""
        system = self._given_system(1e4)
        return (
            system._replace(covariance=1e4 * np.eye(system.F.size))
            if self.likelihood == "poisson"
            else system
        )

    def _first_state(self, shock: Floats) -> tuple[Floats, Floats]:
        if self.likelihood == "lognormal":
            _, G, mean, covariance = self._system
            return G @ mean, G @ covariance @ G.T + shock
        F, G, mean, covariance = self._given_system(9.0)
        return G @ mean if self.initial_mean is not None else -5 * F / (F @ F), G @ covariance @ G.T

    def _shocks(self, data: xr.Dataset) -> Floats:
        discounts = data["discount"].values
        # The first steps of the recursion are wild, which suits infancy but not a thin adult table.
        skipped = int(data["age"].values[0] // min(data["age_width"].values[0], 5)) * (
            self.likelihood == "poisson"
        )
        return dlm.shock_covariances(self._system, np.pad(discounts, (skipped, 0), "edge"))[
            skipped:
        ]

    @property
    def _is_trend(self) -> bool:
        return (self.F, self.G) == _TREND

    @property
    def _likelihood(self) -> likelihoods.Likelihood:
        return _Noise() if self.likelihood == "lognormal" else likelihoods.Poisson()

    @property
    def _variance_prior(self) -> Prior:
        return self.priors.get(
            "V", _Noise.dispersion_prior if self.likelihood == "lognormal" else _SMOOTHNESS_PRIOR
        )

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        given = graduation.one_table(data, "DLMSmoother")
        data, discounts = _with_every_age(given), np.array(self.discount, float)
        if discounts.ndim and discounts.size == given.sizes["age"]:
            discounts = discounts[np.searchsorted(given["age"].values, data["age"].values)]
        if discounts.ndim and discounts.size != data.sizes["age"]:
            raise DataError(
                f"There are {discounts.size} discounts for {given.sizes['age']} ages. Give "
                "one for each."
            )
        data = likelihoods.with_weights(data, self._likelihood)
        graduation.check_ages(data["weight"], "DLMSmoother", self._system.F.size + 2)
        return data.assign(discount=("age", np.broadcast_to(discounts, data.sizes["age"]).copy()))

    def _problem(self, data: xr.Dataset) -> SmootherProblem:
        shocks = self._shocks(data)
        smoother = Smoother(
            likelihood=self._likelihood,
            variance_prior=self._variance_prior,
            system=self._system,
            shocks=shocks,
            first_state=self._first_state(shocks[0]),
            is_trend=self._is_trend,
        )
        return SmootherProblem(smoother, data)

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        problem = self._problem(data)
        return Estimate(problem.layout.label(problem.maximum(), 1), attrs={"converged": 1})

    def _parameter_count(self, fitted: Fitted) -> float:
        freedom = self._problem(fitted.data).freedom(np.log(fitted.draws("V")).mean())
        return freedom + (self.likelihood == "lognormal")

    def _continued(self, fitted: Fitted, steps: int) -> Floats:
        """Continue each draw's curve, with shocks that the fit's seed fixes."""
        (F, G, _, _), root = self._system, dlm.square_roots(self._shocks(fitted.data)[-1])
        state = (
            np.stack([fitted.draws("level"), fitted.draws("slope")], -1)
            if self._is_trend
            else fitted.draws("state")
        )
        state, sd = state[:, -1], np.sqrt(fitted.draws("V"))[:, None] * fitted.is_posterior
        rng, levels = (
            np.random.default_rng([int(fitted.posterior.attrs["random_seed"]), 2]),
            np.empty((fitted.count, steps)),
        )
        for step in range(steps):
            state = state @ G.T + sd * rng.standard_normal(state.shape) @ root.T
            levels[:, step] = state @ F
        return levels

    def _rates(self, fitted: Fitted, ages: Any) -> xr.DataArray:
        if ages is None:
            return fitted.label(np.exp(fitted.draws("level")))
        known, widths = fitted.data["age"].values, fitted.data["age_width"].values.copy()
        width = widths[np.isfinite(widths)][-1]
        later = known[-1] + width * np.arange(1, (ages[-1] - known[-1]) // width + 1)
        every = whole_if_possible(np.append(known, later))
        if (absent := np.setdiff1d(ages, every)).size:
            raise DataError(
                f"The smoother has rates at its fitted ages, and above them in steps of {width:g}; "
                f"not at {listing(absent)}. For other ages fit a MortalityLaw."
            )
        widths = np.append(widths[:-1], np.full(later.size + 1, width)) if later.size else widths
        levels = np.hstack([fitted.draws("level"), self._continued(fitted, later.size)])
        return fitted.label(np.exp(levels), age=every, age_width=("age", widths)).sel(age=ages)
