"""Pooling the forecasts of several models.

A fit holds its members' parameters and data side by side, under the prefixes m1_, m2_, ...
"""

import dataclasses
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._compat import Fit
from .._core import likelihoods
from .._core.engine import Engine, Fitted, Future, Seed, assemble, at_fitted_ages
from .._core.model import Family, Model, prepared_for
from .._core.predict import forecast, past_rates, paths_of
from .._core.problem import Estimate, Problem
from .._data.dataset import cell_weights, further_variables, keys_of
from .._data.tidy import MEASURES
from .._errors import DataError, check_choice, check_count, check_probability
from .._sampling.drivers import Settings
from .judge import named
from .parallel import task_seed
from .stacking import stacked_weights

_GOLDEN = (5**0.5 - 1) / 2


def _prefixed(part: xr.Dataset, number: int) -> xr.Dataset:
    names = {*part.variables, *part.dims} - {"chain", "draw"}
    return part.rename({name: f"m{number + 1}_{name}" for name in names}).drop_attrs(deep=False)


def _own(whole: xr.Dataset, number: int) -> xr.Dataset:
    prefix = f"m{number + 1}_"
    part = whole.drop_vars(
        [
            name
            for name in whole.variables
            if name not in ("chain", "draw") and not str(name).startswith(prefix)
        ]
    )
    return part.rename(
        {
            name: str(name).removeprefix(prefix)
            for name in {*part.variables, *part.dims} - {"chain", "draw"}
        }
    )


@dataclass(frozen=True, repr=False)
class Ensemble(Family):
    """A mixture of forecasting models: each simulated path comes from one of them.

    Parameters
    ----------
    models : list of models
    weights : "equal", "stacking" or a number for each model
        Stacking refits the models without the latest years, and picks the mixture whose
        forecasts of those years have the lowest CRPS.
    by_horizon : bool
        Stack each horizon separately. A path then changes model where the weights change.
    horizon : int
        How far ahead stacking tests. Later years keep the last weights.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> model = mpp.Ensemble([mpp.LeeCarter(), mpp.CBD()], weights=[3, 1])
    >>> mpp.forecast(model.fit(data, random_seed=1, progressbar=False), 10, random_seed=1).shape
    (4, 1000, 30, 10)
    """

    models: Sequence[Model]
    weights: str | Sequence[float] | None = "equal"
    _: KW_ONLY
    by_horizon: bool = False
    horizon: int = 10

    _bootstraps: ClassVar[tuple[str, ...]] = ()
    _starts_from_observed: ClassVar[bool] = True  # Each member makes its own jump-off.

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("horizon", self.horizon)
        if not (
            isinstance(self.models, tuple)
            and self.models
            and all(
                isinstance(each, Model) and not isinstance(each, Ensemble) for each in self.models
            )
        ):
            raise TypeError(
                "models must be a list of single models, such as [mpp.LeeCarter(), mpp.CBD()]."
            )
        if self.priors:
            raise ValueError("An ensemble has no priors of its own. Give them to its models.")
        if isinstance(self.weights, tuple):
            given = np.array(self.weights, float)
            if given.shape != (len(self.models),) or not (
                (given >= 0).all() and 0 < given.sum() < np.inf
            ):
                raise ValueError(
                    f"weights needs a number of at least 0 for each of the {len(self.models)} "
                    "models."
                )
        else:
            check_choice(
                "Unless they are numbers, weights", self.weights, ("equal", "stacking", None)
            )
        if self.by_horizon and self.weights != "stacking":
            raise ValueError("by_horizon needs weights='stacking'.")

    @cached_property
    def _engines(self) -> list[Engine]:
        return [model._engine for model in self.models]

    @property
    def _takes_covariates(self) -> bool:  # type: ignore[override]
        return any(model._takes_covariates for model in self._engines)

    @property
    def _joint(self) -> bool:  # type: ignore[override]
        return all(model._joint for model in self._engines)

    @property
    def _likelihood(self) -> likelihoods.Likelihood:
        counts = all(model._likelihood.response_name == "deaths" for model in self._engines)
        return likelihoods.Poisson() if counts else _PooledLogRates()

    def _shock_advice(self, years: list[int]) -> str | None:
        return next(filter(None, (model._shock_advice(years) for model in self._engines)), None)

    def _storable(self, data: xr.Dataset) -> "Ensemble":
        models: Any = [model._storable(data)._spec for model in self._engines]
        return dataclasses.replace(self, models=models)

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        if "year" not in data.dims:
            raise DataError("An ensemble pools forecasts, so it needs data by age and year.")
        parts = [prepared_for(model, data) for model in self._engines]
        if any("year" not in part.dims for part in parts):
            raise DataError(
                "Every model of an ensemble must forecast, which a graduation model cannot."
            )
        data = data.squeeze([key for key in keys_of(data) if data.sizes[key] == 1])
        data = data.sel(
            year=reduce(np.intersect1d, [part["year"].values for part in (data, *parts)])
        )
        data["weight"] = cell_weights(data) * ~np.isnan(self._likelihood.response_and_size(data)[0])
        return xr.merge(
            [data, *(_prefixed(part, i) for i, part in enumerate(parts))], compat="no_conflicts"
        )

    def _problem(self, data: xr.Dataset) -> Problem:
        raise ValueError("An ensemble has no single graph. Build each of its models.")

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        return self._estimate(data, "mle", settings)

    def _estimate(self, data: xr.Dataset, method: str, settings: Settings) -> Estimate:
        if settings.checkpoint.is_kept:
            raise ValueError("An ensemble cannot resume from a checkpoint. Leave it out.")
        weights = np.array(
            [self.weights if isinstance(self.weights, tuple) else [1] * len(self.models)], float
        )
        if self.weights == "stacking":
            further = [name for name in further_variables(data) if not re.match(r"m\d+_", name)]
            plain = data[[name for name in (*MEASURES, *further) if name in data]]
            plain = plain.drop_vars(
                [name for name in plain.coords if name not in (*plain.dims, "age_width")]
            )
            weights = stacked_weights(
                self.models, plain, method, settings, self.horizon, self.by_horizon
            )
        fits = []
        for i, model in enumerate(self._engines):
            check_choice(f"For {model._title}, method", method, model._methods)
            own, seeded = (
                _own(data, i),
                dataclasses.replace(settings, seed=task_seed(settings.seed, i)),
            )
            fits.append(
                Fitted.of(
                    assemble(model, own, model._estimate(own, method, seeded), method, seeded.seed)
                ).posterior
            )
        attrs = {
            "members": json.dumps([fit.attrs for fit in fits]),
            "weights": json.dumps((weights / weights.sum(axis=1, keepdims=True)).tolist()),
        }
        for name, worst in (("converged", min), ("max_rhat", max), ("min_ess_bulk", min)):
            if found := [fit.attrs[name] for fit in fits if name in fit.attrs]:
                attrs[name] = worst(found)
        return Estimate(
            xr.merge([_prefixed(fit, i) for i, fit in enumerate(fits)], compat="no_conflicts"),
            attrs=attrs,
        )

    def _members(self, fitted: Fitted) -> list[Fitted]:
        attrs = json.loads(fitted.posterior.attrs["members"])
        return [
            Fitted(
                model,
                _own(fitted.data, i),
                _own(fitted.posterior, i).drop_attrs(deep=False).assign_attrs(attrs[i]),
            )
            for i, model in enumerate(self._engines)
        ]

    def _pooled(
        self, fitted: Fitted, years: NDArray, rates_of: Callable[[Fitted], xr.DataArray]
    ) -> xr.DataArray:
        """Share the draws among the members in proportion; a single draw is their weighted mean."""
        weights, count = _weights(fitted, years), fitted.count
        chosen = (
            ((np.arange(count) + 0.5) * _GOLDEN % 1)[:, None, None] > weights.cumsum(axis=1)[:, :-1]
        ).sum(axis=2)
        grid = fitted.data["weight"].shape
        pooled = np.zeros((count, grid[0], years.size, *grid[2:]))
        for i, member in enumerate(self._members(fitted)):
            share = weights[None, :, i] if count == 1 else chosen == i
            if (rows := np.flatnonzero(share.any(axis=1))).size:
                mx = (
                    rates_of(member.take(rows))
                    .sel(age=fitted.data["age"].values, year=years)
                    .values[0]
                )
                pooled[rows] += mx * share[rows].reshape(rows.size, 1, -1, *[1] * len(grid[2:]))
        return fitted.label(pooled, year=years)

    def _rates(self, fitted: Fitted, ages: Any) -> xr.DataArray:
        return at_fitted_ages(self._pooled(fitted, fitted.data["year"].values, past_rates), ages)

    def _forecast(self, fitted: Fitted, future: Future) -> xr.DataArray:
        def own(member: Fitted, central: bool = future.central) -> xr.DataArray:
            past = member.data.sizes["year"] if future.past > 1 else future.past
            return paths_of(member, dataclasses.replace(future, past=past, central=central))

        known, first = fitted.data["year"].values, np.zeros(1, int)
        years = reduce(
            np.intersect1d,
            [own(member.take(first), True)["year"].values for member in self._members(fitted)],
        )
        return self._pooled(
            fitted, np.append(known[known.size - future.past :], years[years > known[-1]]), own
        )

    def _parameter_count(self, fitted: Fitted) -> float:
        counts = [member.model._parameter_count(member) for member in self._members(fitted)]
        return float(_weights(fitted, fitted.data["year"].values)[0] @ counts)


class _PooledLogRates(likelihoods.Lognormal):
    """Members that disagree on the likelihood share only errors of log rates, here with sd 1."""

    dispersion_name = None
    response_name = "pooled_log_mx"


def _weights(fitted: Fitted, years: NDArray) -> NDArray:
    """Return (year, member). Fitted years have the weights of the first horizon."""
    table = np.array(json.loads(fitted.posterior.attrs["weights"]))
    return table[np.clip(years - fitted.data["year"].values[-1] - 1, 0, len(table) - 1)]


def _opened(fit: Fit) -> tuple[Fitted, Ensemble]:
    fitted = Fitted.of(fit)
    if not isinstance(fitted.model, Ensemble):
        raise DataError(f"This is a fit of {fitted.model._title}, not of an Ensemble.")
    return fitted, fitted.model


def ensemble_members(fit: Fit) -> dict[str, Fit]:
    """Return the fits of an ensemble's models, by name.

    Parameters
    ----------
    fit
        A fit of an `Ensemble`. Its ``posterior.attrs["weights"]`` lists their weights by horizon.

    Returns
    -------
    dict of fits

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> list(mpp.ensemble_members(mpp.Ensemble([mpp.LeeCarter(), mpp.CBD()]).fit(data, "mle")))
    ['LeeCarter', 'CBD']
    """
    fitted, model = _opened(fit)
    members = named(model._members(fitted), lambda member: member.model._title)
    return {name: each.as_fit() for name, each in members.items()}


def ensemble_intervals(
    fit: Fit,
    horizon: int,
    rule: str = "weighted_mean",
    *,
    prob: float = 0.95,
    jump_off: str = "fitted",
    paths: int | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Combine the members' point forecasts and intervals, as the R package demofit does.

    These limits belong to no distribution, so life tables cannot be built from them.

    Parameters
    ----------
    fit
        A fit of an `Ensemble`.
    horizon, jump_off, paths, random_seed
        As in `forecast`.
    rule : {"weighted_mean", "mean", "envelope", "trimmed"}
        Average the members' limits; take the widest; or average them without the innermost.
    prob : float

    Returns
    -------
    xarray.Dataset
        `point`, the weighted mean of the members' central rates; `lower`; `upper`.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> fit = mpp.Ensemble([mpp.LeeCarter(), mpp.CBD()]).fit(data, "mle")
    >>> list(mpp.ensemble_intervals(fit, 10, "envelope", random_seed=1))
    ['point', 'lower', 'upper']
    """
    check_choice("rule", rule, ("weighted_mean", "mean", "envelope", "trimmed"))
    check_probability("prob", prob)
    rng, parts, over = np.random.default_rng(random_seed), [], ("chain", "draw")
    for member in ensemble_members(fit).values():
        point = forecast(member, horizon, jump_off=jump_off, central=True, paths=paths).median(over)
        limits = forecast(
            member, horizon, jump_off=jump_off, paths=paths, random_seed=rng
        ).quantile([(1 - prob) / 2, (1 + prob) / 2], over)
        parts.append(
            xr.Dataset(
                {
                    "point": point,
                    "lower": limits.isel(quantile=0, drop=True),
                    "upper": limits.isel(quantile=1, drop=True),
                }
            )
        )
    each = xr.concat(parts, "member", join="inner", coords="minimal", compat="override")
    weighted = (
        each * xr.DataArray(_weights(_opened(fit)[0], each["year"].values), dims=("year", "member"))
    ).sum("member")
    for name, outer, inner in (("lower", np.min, np.max), ("upper", np.max, np.min)):
        if rule == "envelope" or (rule == "trimmed" and len(parts) == 1):
            weighted[name] = each[name].reduce(outer, "member")
        elif rule == "trimmed":
            weighted[name] = (each[name].sum("member") - each[name].reduce(inner, "member")) / (
                len(parts) - 1
            )
        elif rule == "mean":
            weighted[name] = each[name].mean("member")
    return weighted.assign_coords(age_width=each["age_width"]).transpose("age", "year", ...)
