"""The general specification."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from ..._core import likelihoods
from ..._core.building import forecasts_itself
from ..._core.engine import Fitted, Future, at_fitted_ages
from ..._core.problem import Estimate, Problem, Refit
from ..._core.processes import ARIMA, Process, RandomWalk
from ..._core.shocks import WithShocks
from ..._core.spec import is_public
from ..._data.ages import central_ages
from ..._errors import check_count
from ..._sampling.drivers import Settings
from ..._surface import classical
from ..._surface.constraints import Constraint, check_determined
from ..._surface.indexes import order_from
from ..._surface.problem import SurfaceProblem
from ..._surface.setup import Setup
from ..._surface.terms import AgeFunction, Terms, age_values, check_formula, prepare
from . import projection


@dataclass(frozen=True, repr=False, kw_only=True)
class GAPC(WithShocks):
    """A generalised age-period-cohort model (Villegas, Kaishev and Millossovich 2018).

    ``eta[x, t] = alpha[x] + sum_i f_i(x) kappa[i, t] + f_0(x) gamma[t - x]``, plus the
    data's `offset`, is log m, or logit q under the binomial likelihood.

    An age function f is "free" (estimated, as `beta` or `beta_cohort`), "constant",
    a formula in `x`, its mean `xbar` and its variance `s2`, a function of x, or one
    number for each age. For an age group, x is its mean whole age; an open group
    counts as wide as the one before.

    Parameters
    ----------
    static_age : bool
        Whether there is an `alpha`.
    period : sequence of age functions
        One for each period index.
    cohort : age function, optional
        The loading of the cohort index; by default there is none.
    age_trend : bool
        Add a fixed trend for each age, ``beta[x] (t - mean t)``. It is called `trend`
        if a period loading is free.
    constraints : sequence of Constraint
        They take precedence over those that the model finds for itself.
    likelihood : {"poisson", "binomial", "negative_binomial", "lognormal"}
    link : {"logit", "cloglog"}, optional
        For the binomial likelihood; by default "logit".
    clip : int
        Give no weight to so many of the oldest and of the youngest cohorts.
    period_process : RandomWalk, ARIMA or AutoARIMA, or one for each index
    cohort_process : ARIMA, RandomWalk or AutoARIMA
    shock_years : sequence of int, or "auto"
        Years that get a passing effect of their own, `shock`, and stay out of the trend.
        "auto" finds them in the data, and lets forecasts meet new ones.
    half_life : float, optional
        If the data end in a shock year, its effect halves every so many years of a
        forecast. By default none of it remains; with "auto", about half each year.
    year_weights : mapping, optional
        Weights by year, such as ``{2020: 0, 2021: 0.25}``.
    priors : mapping
        Priors by parameter name, in place of the defaults.

    Examples
    --------
    >>> model = mpp.GAPC(period=["free", "max(75 - x, 0)"], cohort="constant", clip=3)
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> [variable.name for variable in model.build(data).free_RVs if variable.ndim > 1]
    ['kappa']
    """

    static_age: bool = True
    period: Sequence[AgeFunction] = ("free",)
    cohort: AgeFunction | None = None
    age_trend: bool = False
    constraints: Sequence[Constraint] = ()
    likelihood: str = "poisson"
    link: str | None = None
    clip: int = 0
    period_process: Process | Sequence[Process] = RandomWalk()
    cohort_process: Process = ARIMA(1, 1, 0)

    def __post_init__(self) -> None:
        if isinstance(self.period, str) or callable(self.period):
            self._set(period=[self.period])
        if isinstance(self.constraints, Constraint) or self.constraints is None:
            self._set(constraints=[self.constraints] if self.constraints else [])
        super().__post_init__()
        likelihoods.linked(self.likelihood, self.link)
        check_count("clip", self.clip, 0)
        if not (self.static_age or self.period or self.cohort is not None):
            raise ValueError("A model needs static_age, a period term or a cohort term.")
        for function in (*self.period, self.cohort):
            if isinstance(function, str):
                check_formula(function)
        if not isinstance(self.constraints, tuple) or not all(
            isinstance(c, Constraint) for c in self.constraints
        ):
            raise TypeError("constraints must be a list like [Constraint('kappa', at='last')].")
        several = self.period_process if isinstance(self.period_process, tuple) else None
        if not all(
            isinstance(p, Process)
            for p in (self.cohort_process, *(several or [self.period_process]))
        ):
            raise TypeError("A process must be like RandomWalk(), ARIMA(1, 1, 0) or AutoARIMA().")
        if several and len(several) != len(self.period):
            raise ValueError(
                f"Give one period_process, or one for each of the {len(self.period)} indexes."
            )

    @forecasts_itself
    def log_rates(self, data: xr.Dataset) -> TensorVariable:
        eta = self._bound(data)[0].add_predictor()
        # On the logit scale, m = -log(1 - q) = softplus(eta).
        return pt.log(pt.softplus(eta)) if self._likelihood.on_odds else eta

    def observe(self, log_mx: TensorVariable, data: xr.Dataset) -> None:
        eta = pt.log(pt.expm1(pt.exp(log_mx))) if self._likelihood.on_odds else log_mx
        self._bound(data)[0].add_observations(eta)

    def _constraints(self) -> Sequence[Constraint]:
        return self.constraints

    @property
    def _likelihood(self) -> likelihoods.Likelihood:
        return likelihoods.linked(self.likelihood, self.link)

    @property
    def _surface_terms(self) -> Terms:
        return Terms(
            likelihood=self._likelihood,
            static_age=self.static_age,
            period=self.period,
            cohort=self.cohort,
            age_trend=self.age_trend,
            clip=self.clip,
            period_process=self.period_process,
            cohort_process=self.cohort_process,
        )

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        return prepare(self._surface_terms, data, type(self).__name__)

    def _storable(self, data: xr.Dataset) -> "GAPC":
        if is_public(self) and not any(map(callable, (*self.period, self.cohort))):
            return self
        x = central_ages(data["age"].values, data["age_width"].values)
        *period, cohort = (
            age_values(f, x) if callable(f) else f for f in (*self.period, self.cohort)
        )
        given: dict[str, Any] = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(GAPC)
        }
        given.update(period=period, cohort=cohort, constraints=self._constraints())
        return GAPC(**given)

    def _problem(self, data: xr.Dataset) -> Problem:
        return SurfaceProblem(self._setup(data), self.priors)

    def _setup(self, data: xr.Dataset) -> Setup:
        return Setup.of(self._surface_terms, data, self._constraints())

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        setup = self._setup(data)
        check_determined(setup.design, setup.pilot, setup.identification)
        maximiser = classical.Maximiser(setup)
        return classical.reported(maximiser, *maximiser.search(settings.checkpoint))

    def _refitter(self, fitted: Fitted) -> Refit:
        orders = [
            order_from(fitted.posterior[d.naming("sigma")].attrs)
            for d in self._surface_terms.dynamics
        ]
        parameters = {str(name): values.values for name, values in fitted.posterior.items()}
        return classical.Refitter(classical.Maximiser(self._setup(fitted.data)), parameters, orders)

    def _parameter_count(self, fitted: Fitted) -> float:
        rules, supported = self._setup(fitted.data).identification
        return supported.size - len(rules) + (self._likelihood.dispersion_name is not None)

    def _rates(self, fitted: Fitted, ages: Any) -> xr.DataArray:
        return at_fitted_ages(projection.rates(self._surface_terms, fitted), ages)

    def _forecast(self, fitted: Fitted, future: Future) -> xr.DataArray:
        return projection.forecast(self._surface_terms, fitted, future)

    def _indexes(self, fitted: Fitted, future: Future) -> xr.Dataset:
        return projection.indexes(self._surface_terms, fitted, future)
