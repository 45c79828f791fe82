"""The generalised age-period-cohort model: its specification and its graph."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr
from pytensor.tensor import TensorVariable

from ..._core import likelihoods
from ..._core.building import forecasts_itself
from ..._core.engine import Fitted, Future, at_fitted_ages
from ..._core.problem import Estimate, Refit
from ..._core.processes import ARIMA, Process, RandomWalk
from ..._core.shocks import WithShocks
from ..._core.spec import is_public
from ..._data.ages import central_ages
from ..._errors import check_count
from ..._numerics.jit import Floats
from ..._sampling.drivers import Settings
from ..._surface import classical_fit
from ..._surface.classical import Maximiser
from ..._surface.constraints import Constraint
from ..._surface.graph import SurfaceVariables
from ..._surface.identification import check_determined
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

    @forecasts_itself
    def log_rates(self, data: xr.Dataset) -> TensorVariable:
        # The priors below are the defaults. With s the root mean square of an index's loading
        # (1 / ages for Lee-Carter's beta), they state effects on log rates.
        # Each vector has the density shown, restricted to linear constraints: those given, then
        # as many as identify the model of sum(beta) = 1, and no level, trend or curvature in
        # gamma and then in kappa. A fit lists them in attrs["constraints"].
        problem, data = self._bound(data)
        add = SurfaceVariables(problem)
        eta = add.offset

        if self.static_age:
            # alpha[x] ~ Normal(smoothed crude level of age x, 2)
            eta += add.age_effect("alpha")[:, None]

        if self.age_trend:
            # trend[x] ~ Normal(0, 0.05)
            trend = add.age_effect(self._surface_terms.trend_name)
            eta += trend[:, None] * data["centred_year"].values

        if self.period:
            loadings = list(data["age_function"].values)
            if free := [i for i, function in enumerate(self.period) if function == "free"]:
                # beta[i, x] ~ Normal(mean of its SVD estimate, s)
                beta = add.age_effect("beta")
                for row, i in enumerate(free):
                    loadings[i] = _row(beta, row)
            # drift[i] ~ Normal(0, 0.05 / s), or for a stationary index mean[i] ~ Normal(0, 10 / s)
            # sigma[i] ~ LogNormal(log(0.02 / s), 1)
            # arctanh of each partial correlation ~ Normal(0, 1) for ar, and Normal(0, 0.7) for ma
            # and for the correlation between the steps of random walks
            process = add.process_parameters("kappa")
            # kappa[:, t] - kappa[:, t - 1] ~ MvNormal(drift, sigma, correlation), or each row is
            # an ARIMA. That density is multiplied by Normal(0, 30 / s) for each value.
            kappa = add.index("kappa", process)
            for i, loading in enumerate(loadings):
                eta += loading[:, None] * _row(kappa, i)

        if self.cohort is not None:
            loading = data["cohort_age_function"].values
            if self.cohort == "free":
                # beta_cohort[x] ~ Normal(1 / ages, 1 / ages)
                loading = add.age_effect("beta_cohort")
            # cohort_drift ~ Normal(0, 0.01 / s), or cohort_mean ~ Normal(0, 0.1 / s)
            # cohort_sigma, cohort_ar and cohort_ma are as for a period index.
            process = add.process_parameters("gamma")
            # The steps of gamma are a stationary AR(1) around cohort_drift, or gamma is another
            # ARIMA. That density too is multiplied by Normal(0, 30 / s) for each value.
            gamma = add.index("gamma", process)
            eta += loading[:, None] * self.by_cell(gamma, data)

        return add.log_rates(eta)

    def observe(self, log_mx: TensorVariable, data: xr.Dataset) -> None:
        # poisson:            deaths ~ Poisson(exposure m)
        # negative_binomial:  the variance is mean + mean^2 / dispersion,
        #                     dispersion ~ LogNormal(log 300, 2)
        # binomial:           deaths ~ Binomial(exposure + deaths / 2, 1 - exp(-m))
        # lognormal:          log(deaths / exposure) ~ Normal(log m, noise_sd),
        #                     noise_sd ~ LogNormal(log 0.1, 1.5)
        # Each cell's log density is multiplied by its weight.
        problem, _ = self._bound(data)
        SurfaceVariables(problem).observe(log_mx)

    # The specification

    def __post_init__(self) -> None:
        if isinstance(self.period, str) or callable(self.period):
            self._set(period=[self.period])
        if isinstance(self.constraints, Constraint) or self.constraints is None:
            self._set(constraints=[self.constraints] if self.constraints else [])
        super().__post_init__()
        likelihoods.linked(self.likelihood, self.link)
        check_count("clip", self.clip, 0)
        self._check_terms()
        self._check_processes()
        is_sequence = isinstance(self.constraints, tuple)
        if not (is_sequence and all(isinstance(each, Constraint) for each in self.constraints)):
            raise TypeError("constraints must be a list like [Constraint('kappa', at='last')].")

    def _check_terms(self) -> None:
        if not (self.static_age or self.period or self.cohort is not None):
            raise ValueError("A model needs static_age, a period term or a cohort term.")
        for function in (*self.period, self.cohort):
            if isinstance(function, str):
                check_formula(function)

    def _check_processes(self) -> None:
        one_each = self.period_process if isinstance(self.period_process, tuple) else ()
        processes = (self.cohort_process, *(one_each or [self.period_process]))
        if not all(isinstance(process, Process) for process in processes):
            raise TypeError("A process must be like RandomWalk(), ARIMA(1, 1, 0) or AutoARIMA().")
        if one_each and len(one_each) != len(self.period):
            raise ValueError(
                f"Give one period_process, or one for each of the {len(self.period)} indexes."
            )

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

    def _storable(self, data: xr.Dataset) -> "GAPC":
        """A fit stores no code, so age functions in Python give way to their values."""
        if is_public(self) and not any(map(callable, (*self.period, self.cohort))):
            return self
        ages = central_ages(data["age"].values, data["age_width"].values)

        def plain(function: AgeFunction | None) -> AgeFunction | None:
            return age_values(function, ages).tolist() if callable(function) else function

        options = {field.name: getattr(self, field.name) for field in dataclasses.fields(GAPC)}
        options["period"] = [plain(function) for function in self.period]
        options["cohort"] = plain(self.cohort)
        options["constraints"] = self._constraints()
        return GAPC(**options)

    # Fitting

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        return prepare(self._surface_terms, data, type(self).__name__)

    def _setup(self, data: xr.Dataset) -> Setup:
        return Setup.of(self._surface_terms, data, self._constraints())

    def _problem(self, data: xr.Dataset) -> SurfaceProblem:
        return SurfaceProblem(self._setup(data), self.priors)

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        setup = self._setup(data)
        classical_fit.check_prior_names(setup.design, self.priors)
        check_determined(setup.design, setup.pilot, setup.identification)
        maximiser = Maximiser(setup)
        return classical_fit.reported(maximiser, maximiser.search(settings.checkpoint))

    def _refitter(self, fitted: Fitted) -> Refit:
        return classical_fit.Refitter(self._setup(fitted.data), fitted)

    def _parameter_count(self, fitted: Fitted) -> float:
        return self._setup(fitted.data).parameter_count

    # Rates and forecasts

    def _rates(self, fitted: Fitted, ages: Floats | None) -> xr.DataArray:
        return at_fitted_ages(projection.rates(self._surface_terms, fitted), ages)

    def _forecast(self, fitted: Fitted, future: Future) -> xr.DataArray:
        return projection.forecast(self._surface_terms, fitted, future)

    def _indexes(self, fitted: Fitted, future: Future) -> xr.Dataset:
        return projection.indexes(self._surface_terms, fitted, future)


def _row(variable: TensorVariable, row: int) -> TensorVariable:
    """A variable has an axis of terms only if it has several."""
    return variable if variable.ndim == 1 else variable[row]
