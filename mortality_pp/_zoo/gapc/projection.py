"""From parameters to rates, in the past and in the future."""

import numpy as np
import xarray as xr

from ..._core.engine import Fitted, Future
from ..._core.grid import coming_years, whole_offset
from ..._core.processes import RandomWalk
from ..._numerics.jit import Floats
from ..._surface.continuation import continued
from ..._surface.terms import Terms


def _past_indexes(fitted: Fitted) -> dict[str, Floats]:
    """Return kappa and gamma as (draw, series, time)."""
    present = [name for name in ("kappa", "gamma") if name in fitted.posterior]
    return {
        n: fitted.draws(n).reshape(fitted.count, -1, fitted.draws(n).shape[-1]) for n in present
    }


def _predictor(
    terms: Terms, fitted: Fitted, years: np.ndarray, indexes: dict[str, Floats]
) -> Floats:
    """Return (draw, age, year) without the offset. `kappa` holds just these years."""
    data, count = fitted.data, fitted.count
    ages = data["age"].values
    loadings, series = [np.zeros((count, 0, ages.size))], [np.zeros((count, 0, years.size))]
    if terms.static_age:
        loadings.append(fitted.draws("alpha")[:, None])
        series.append(np.ones((count, 1, years.size)))
    if terms.age_trend:
        loadings.append(fitted.draws(terms.trend_name)[:, None])
        centred = years + np.interp(years, data["year"], data["centred_year"] - data["year"])
        series.append(np.tile(centred, (count, 1, 1)))
    if terms.period:
        functions = np.tile(data["age_function"].values, (count, 1, 1))
        if (free := np.isnan(functions[0, :, 0])).any():
            functions[:, free] = fitted.draws("beta").reshape(count, -1, ages.size)
        loadings.append(functions)
        series.append(indexes["kappa"])
    eta = np.concatenate(loadings, axis=1).mT @ np.concatenate(series, axis=1)
    if terms.cohort is not None:
        cohorts = fitted.posterior["cohort"].values
        born = (years - ages[:, None] - cohorts[0]) // (cohorts[1] - cohorts[0])
        loading = (
            fitted.draws("beta_cohort")
            if terms.cohort == "free"
            else data["cohort_age_function"].values[None]
        )
        for x in range(ages.size):
            eta[:, x] += loading[:, x, None] * indexes["gamma"][:, 0, born[x]]
    return eta


def rates(terms: Terms, fitted: Fitted) -> xr.DataArray:
    eta = _predictor(terms, fitted, fitted.data["year"].values, _past_indexes(fitted))
    if "offset" in fitted.data:
        eta += fitted.data["offset"].values
    return fitted.label(terms.likelihood.to_rate(eta))


def _future_years(terms: Terms, fitted: Fitted, horizon: int) -> np.ndarray:
    years = fitted.data["year"].values
    yearly = isinstance(terms.period_process, RandomWalk) and terms.cohort is None
    return coming_years(years, horizon, 1 if yearly else None)


def indexes(terms: Terms, fitted: Fitted, future: Future) -> xr.Dataset:
    years = _future_years(terms, fitted, future.horizon)
    result = {}
    for name, values in continued(
        fitted, terms.dynamics, _past_indexes(fitted), future, years
    ).items():
        past = fitted.posterior[name]
        time = past.dims[-1]
        labels = np.append(
            past[time], past[time].values[-1] + years - fitted.data["year"].values[-1]
        )
        coords = {dim: labels if dim == time else past[dim].values for dim in past.dims}
        result[name] = xr.DataArray(values.reshape(*past.shape[:-1], -1), coords, past.dims)
    return xr.Dataset(result)


def forecast(terms: Terms, fitted: Fitted, future: Future) -> xr.DataArray:
    coming = _future_years(terms, fitted, future.horizon)
    whole = continued(fitted, terms.dynamics, _past_indexes(fitted), future, coming)
    first = fitted.data.sizes["year"] - future.past
    years = np.append(fitted.data["year"].values[first:], coming)
    if "kappa" in whole:
        whole["kappa"] = whole["kappa"][..., first:]
    eta = _predictor(terms, fitted, years, whole)
    if (offset := whole_offset(fitted.data, future.offset, future.past, coming)).any():
        eta += offset
    return fitted.label(terms.likelihood.to_rate(eta), year=years)
