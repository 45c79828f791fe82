"""The specification of the smooth-trend model, and its forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from ..._core import grid, likelihoods, priors
from ..._core.model import Fitted, Future, at_fitted_ages
from ..._core.problem import Estimate
from ..._core.shocks import AUTO, WithShocks
from ..._data.ages import central_ages
from ..._data.dataset import one_population
from ..._data.periods import middles, period_widths
from ..._errors import DataError, DataWarning, check_count, warn
from ..._numerics.jit import Floats
from ..._sampling.drivers import Settings
from . import bases
from .dynamics import Dynamics, era_scale
from .problem import PRIORS, TrendProblem


@dataclass(frozen=True, repr=False)
class SmoothTrend(WithShocks):
    """A state-space model that is made to forecast, with intervals that hold.

    Log rates are an age profile, a common drift, indexes on smooth functions of age, and a
    cohort effect. Each index has a random level, a slope that wanders and fades, and
    passing noise. Deaths are negative binomial. Pandemics and wars are kept out of the trend.
    It wants 15 or more years of one population.

    Parameters
    ----------
    cohort : bool
        Include the cohort effect. Data in age groups or in longer periods never have one.
    damping : float
        The share of a change in the rate of improvement that lasts into the next year.
    slope_ratio : float
        The sd of the slope's yearly shocks, over that of the level's.
    lookback : int or None
        Fit only the latest so many years. Older ones cost time, and say little about the future.
    shock_years : "auto" or sequence of int
        By default they are found in the data. Give the years yourself, or ``()`` for none.
    half_life, year_weights
        As in `GAPC`.
    priors : mapping
        For `drift`, `sigma_trend`, `sigma_passing`, `sigma_cohort` and `dispersion`.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(50, 95))
    >>> fit = mpp.SmoothTrend().fit(data, random_seed=1, progressbar=False)
    >>> mpp.forecast(fit, 20, random_seed=1).shape
    (4, 1000, 46, 20)
    """

    cohort: bool = True
    damping: float = 0.9
    slope_ratio: float = 0.25
    lookback: int | None = 70
    shock_years: Sequence[int] | str = field(default=AUTO, kw_only=True)

    _bootstraps: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        priors.check_names(self.priors, PRIORS)
        if not (0 <= self.damping < 1 and 0 <= self.slope_ratio < np.inf):
            raise ValueError("damping must be from 0 to below 1, and slope_ratio at least 0.")
        check_count("lookback", 70 if self.lookback is None else self.lookback, 5)
        for name, prior in self.priors.items():
            if (
                prior.distribution != "Normal"
                if name == "drift"
                else priors.support(prior) != (0, np.inf)
            ):
                raise ValueError(
                    "The prior of drift must be normal, and the others on all positive numbers."
                )

    @property
    def _likelihood(self) -> likelihoods.Likelihood:
        return likelihoods.NegativeBinomial()

    def _shock_advice(self, years: list[int]) -> None:
        """Unless it has been told otherwise, this model finds them itself."""

    def _weighted(self, data: xr.Dataset) -> xr.Dataset:
        data = one_population(data, "SmoothTrend")
        grid.check_years(data, "SmoothTrend")
        if "deaths" not in data or "offset" in data:
            raise DataError(
                "SmoothTrend needs deaths and exposure, with no offset. For rates alone use "
                "BayesianLeeCarter."
            )
        first = data["year"].values[-1] + 1 - (self.lookback or np.inf)
        if data["year"][0] < first:
            warn(
                f"SmoothTrend uses the years from {first} only. For all of them set lookback=None.",
                DataWarning,
            )
            data = data.sel(year=slice(first, None))
        return super()._weighted(data)

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        data = likelihoods.with_weights(data, self._likelihood)
        grid.check_enough(data["weight"], "SmoothTrend", 5)
        ages, widths = data["age"].values, data["age_width"].values
        x = central_ages(ages, widths)
        basis = bases.age_basis(x)
        data = data.assign(
            age_basis=(("age", "basis"), basis),
            drift_loading=("age", bases.drift_loading(x, basis)),
            era_scale=("year", era_scale(middles(data))),
        )
        single_years = (period_widths(data) == 1).all()
        if self.cohort and ages.dtype.kind == "i" and np.median(widths) == 1 and single_years:
            data["cohort_persistence"] = bases.COHORT_PERSISTENCE
        return data.assign_coords(basis=np.arange(1, basis.shape[1] + 1))

    def _dynamics(self, data: xr.Dataset) -> Dynamics:
        return Dynamics.of(data, self.damping, self.slope_ratio)

    def _problem(self, data: xr.Dataset) -> TrendProblem:
        return TrendProblem(data, self._dynamics(data), self.priors)

    def _spread(self, fitted: Fitted) -> xr.DataArray:
        return fitted.posterior["dispersion"] / fitted.data.get("era_scale", 1) ** 2

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        problem = self._problem(data)
        return Estimate(
            problem.layout.label(problem.typical(), 1), attrs={"converged": 1, **problem.attrs()}
        )

    def _parameter_count(self, fitted: Fitted) -> float:
        return float(fitted.posterior.attrs["effective_parameters"]) + 1

    def _predictor(
        self, fitted: Fitted, years: Floats, kappa: Floats, gamma: Floats | None
    ) -> Floats:
        data, ages = fitted.data, fitted.data["age"].values
        dates = self._dynamics(data).dates
        time = years + np.interp(years, data["year"], dates - data["year"].values) - dates.mean()
        trend = fitted.draws("drift")[:, None, None] * time
        eta = np.column_stack([data["age_basis"], data["drift_loading"]]) @ np.concatenate(
            [kappa, trend], axis=1
        )
        eta += fitted.draws("alpha")[..., None]
        for x in range(0 if gamma is None else ages.size):
            eta[:, x] += np.asarray(gamma)[
                :, years - ages[x] - fitted.posterior["cohort"].values[0]
            ]
        return eta

    def _rates(self, fitted: Fitted, ages: Any) -> xr.DataArray:
        gamma = fitted.draws("gamma") if "gamma" in fitted.posterior else None
        eta = self._predictor(fitted, fitted.data["year"].values, fitted.draws("kappa"), gamma)
        return at_fitted_ages(fitted.label(np.exp(eta, out=eta)), ages)

    def _indexes(self, fitted: Fitted, future: Future) -> xr.Dataset:
        past, steps = fitted.posterior, np.arange(1, future.horizon + 1)
        years = np.append(past["year"], past["year"].values[-1] + steps)
        kappa = fitted.draws("kappa")
        coming = self._dynamics(fitted.data).continued(
            kappa, fitted.draws("sigma_trend"), fitted.draws("sigma_passing"), future
        )
        whole = {"kappa": np.concatenate([kappa, coming], axis=2)}
        coords = {dim: past[dim].values for dim in ("chain", "draw", "basis")} | {"year": years}
        if "gamma" in past:
            rho, gamma = float(fitted.data["cohort_persistence"]), list(fitted.draws("gamma").T)
            for shock in future.shocks(future.horizon, fitted.count):
                gamma.append(
                    rho * gamma[-1] + (1 - rho**2) ** 0.5 * fitted.draws("sigma_cohort") * shock
                )
            whole["gamma"], coords["cohort"] = (
                np.column_stack(gamma),
                past["cohort"].values[0] + np.arange(len(gamma)),
            )
        return xr.Dataset(
            {
                name: (past[name].dims, values.reshape(*past[name].shape[:-1], -1))
                for name, values in whole.items()
            },
            coords,
        )

    def _forecast(self, fitted: Fitted, future: Future) -> xr.DataArray:
        indexes = self._indexes(fitted, future).isel(
            year=slice(-future.past - future.horizon, None)
        )
        whole, years = Fitted(self, fitted.data, indexes), indexes["year"].values
        eta = self._predictor(
            fitted,
            years,
            whole.draws("kappa"),
            whole.draws("gamma") if "gamma" in indexes else None,
        )
        mx = np.exp(eta, out=eta)
        if not future.central:
            # The overdispersion is real variation of a year's rates, so a forecast must carry it.
            dispersion = fitted.draws("dispersion")[:, None]
            for x in range(mx.shape[1]):
                mx[:, x, future.past :] *= (
                    future.rng.standard_gamma(dispersion, (fitted.count, future.horizon))
                    / dispersion
                )
        return fitted.label(mx, year=years)
