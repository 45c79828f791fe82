"""From parameters to rates, in the past and in the future."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..._kernels.jit import Floats
from ..indexes import continue_indexes, order_from
from ..model import Fitted, Future
from ..processes import RandomWalk
from .design import Dynamics, dynamics_of, trend_name
from .grid import coming_years, whole_offset

if TYPE_CHECKING:
    from .model import GAPC


def _past_indexes(fitted: Fitted) -> dict[str, Floats]:
    """Return kappa and gamma as (draw, series, time)."""
    present = [name for name in ("kappa", "gamma") if name in fitted.posterior]
    return {
        n: fitted.draws(n).reshape(fitted.count, -1, fitted.draws(n).shape[-1]) for n in present
    }


def _predictor(
    model: "GAPC", fitted: Fitted, years: np.ndarray, indexes: dict[str, Floats]
) -> Floats:
    """Return (draw, age, year) without the offset. `kappa` holds just these years."""
    data, count = fitted.data, fitted.count
    ages = data["age"].values
    loadings, series = [np.zeros((count, 0, ages.size))], [np.zeros((count, 0, years.size))]
    if model.static_age:
        loadings.append(fitted.draws("alpha")[:, None])
        series.append(np.ones((count, 1, years.size)))
    if model.age_trend:
        loadings.append(fitted.draws(trend_name(model))[:, None])
        centred = years + np.interp(years, data["year"], data["centred_year"] - data["year"])
        series.append(np.tile(centred, (count, 1, 1)))
    if model.period:
        functions = np.tile(data["age_function"].values, (count, 1, 1))
        if (free := np.isnan(functions[0, :, 0])).any():
            functions[:, free] = fitted.draws("beta").reshape(count, -1, ages.size)
        loadings.append(functions)
        series.append(indexes["kappa"])
    eta = np.concatenate(loadings, axis=1).mT @ np.concatenate(series, axis=1)
    if model.cohort is not None:
        cohorts = fitted.posterior["cohort"].values
        born = (years - ages[:, None] - cohorts[0]) // (cohorts[1] - cohorts[0])
        loading = (
            fitted.draws("beta_cohort")
            if model.cohort == "free"
            else data["cohort_age_function"].values[None]
        )
        for x in range(ages.size):
            eta[:, x] += loading[:, x, None] * indexes["gamma"][:, 0, born[x]]
    return eta


def rates(model: "GAPC", fitted: Fitted) -> xr.DataArray:
    eta = _predictor(model, fitted, fitted.data["year"].values, _past_indexes(fitted))
    if "offset" in fitted.data:
        eta += fitted.data["offset"].values
    return fitted.label(model._likelihood.to_rate(eta))


def _future_years(model: "GAPC", fitted: Fitted, horizon: int) -> np.ndarray:
    years = fitted.data["year"].values
    yearly = isinstance(model.period_process, RandomWalk) and model.cohort is None
    return coming_years(years, horizon, 1 if yearly else None)


def continued(
    fitted: Fitted,
    dynamics: list[Dynamics],
    pasts: dict[str, Floats],
    future: Future,
    years: np.ndarray,
) -> dict[str, Floats]:
    """Return the indexes over the fitted and these future years."""
    step = years[0] - fitted.data["year"].values[-1]
    indexes = {
        name: np.concatenate([past, np.empty((*past.shape[:2], years.size))], axis=2)
        for name, past in pasts.items()
    }
    for _, naming, name, rows in dynamics:
        attrs, series = fitted.posterior[naming("sigma")].attrs, indexes[name][:, rows]
        bases = ("drift", "mean", "sigma", "correlation", "ar", "ma")
        parameters = {
            base: fitted.draws(naming(base)) for base in bases if naming(base) in fitted.posterior
        }
        known, steps = int(attrs["known"]), np.full(series.shape[2], float(step))
        if name != "gamma":
            steps[1:] = np.diff(np.append(fitted.data["year"], years))
        shocks = future.shocks(*series[..., known:].shape)
        series[..., known:] = continue_indexes(
            series[..., :known], order_from(attrs), parameters, steps[known:], shocks
        )
    return indexes


def indexes(model: "GAPC", fitted: Fitted, future: Future) -> xr.Dataset:
    years = _future_years(model, fitted, future.horizon)
    result = {}
    for name, values in continued(
        fitted, dynamics_of(model), _past_indexes(fitted), future, years
    ).items():
        past = fitted.posterior[name]
        time = past.dims[-1]
        labels = np.append(
            past[time], past[time].values[-1] + years - fitted.data["year"].values[-1]
        )
        coords = {dim: labels if dim == time else past[dim].values for dim in past.dims}
        result[name] = xr.DataArray(values.reshape(*past.shape[:-1], -1), coords, past.dims)
    return xr.Dataset(result)


def forecast(model: "GAPC", fitted: Fitted, future: Future) -> xr.DataArray:
    coming = _future_years(model, fitted, future.horizon)
    whole = continued(fitted, dynamics_of(model), _past_indexes(fitted), future, coming)
    first = fitted.data.sizes["year"] - future.past
    years = np.append(fitted.data["year"].values[first:], coming)
    if "kappa" in whole:
        whole["kappa"] = whole["kappa"][..., first:]
    eta = _predictor(model, fitted, years, whole)
    if (offset := whole_offset(fitted.data, future.offset, future.past, coming)).any():
        eta += offset
    return fitted.label(model._likelihood.to_rate(eta), year=years)
