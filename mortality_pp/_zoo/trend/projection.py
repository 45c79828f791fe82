"""The smooth-trend model's rates and forecasts in NumPy, for all the draws at once."""

import numpy as np
import xarray as xr

from ..._core.engine import Fitted, Future
from ..._numerics.jit import Floats
from .dynamics import Dynamics


def log_rates(fitted: Fitted, dynamics: Dynamics, indexes: Fitted) -> Floats:
    """Return (draw, age, year) in the years of the `indexes`, which hold kappa and any gamma."""
    data, years = fitted.data, indexes.posterior["year"].values
    dates = years + np.interp(years, data["year"], dynamics.dates - data["year"].values)
    trend = fitted.draws("drift")[:, None, None] * (dates - dynamics.dates.mean())
    loadings = np.column_stack([data["age_basis"], data["drift_loading"]])
    eta = loadings @ np.concatenate([indexes.draws("kappa"), trend], axis=1)
    eta += fitted.draws("alpha")[..., None]
    if "gamma" in indexes.posterior:
        gamma, first = indexes.draws("gamma"), indexes.posterior["cohort"].values[0]
        for row, age in enumerate(data["age"].values):
            eta[:, row] += gamma[:, years - age - first]
    return eta


def _continued_cohorts(fitted: Fitted, future: Future) -> Floats:
    persistence = float(fitted.data["cohort_persistence"])
    shock_sd = np.sqrt(1 - persistence**2) * fitted.draws("sigma_cohort")
    gamma = list(fitted.draws("gamma").T)
    for shock in future.shocks(future.horizon, fitted.count):
        gamma.append(persistence * gamma[-1] + shock_sd * shock)
    return np.column_stack(gamma)


def indexes(fitted: Fitted, dynamics: Dynamics, future: Future) -> xr.Dataset:
    past, ahead = fitted.posterior, np.arange(1, future.horizon + 1)
    kappa = fitted.draws("kappa")
    scales = fitted.draws("sigma_trend"), fitted.draws("sigma_passing")
    whole = {"kappa": np.concatenate([kappa, dynamics.continued(kappa, *scales, future)], axis=2)}
    if "gamma" in past:
        whole["gamma"] = _continued_cohorts(fitted, future)
    result = {}
    for name, values in whole.items():
        time = past[name].dims[-1]
        coords = {dim: past[dim].values for dim in past[name].dims}
        coords[time] = np.append(coords[time], coords[time][-1] + ahead)
        result[name] = xr.DataArray(
            values.reshape(*past[name].shape[:-1], -1), coords, past[name].dims
        )
    return xr.Dataset(result)


def forecast(fitted: Fitted, dynamics: Dynamics, future: Future) -> xr.DataArray:
    wanted = indexes(fitted, dynamics, future).isel(year=slice(-future.past - future.horizon, None))
    eta = log_rates(fitted, dynamics, Fitted(fitted.model, fitted.data, wanted))
    mx = np.exp(eta, out=eta)
    if "dispersion" in fitted.posterior and not future.central:
        # The overdispersion is real variation of a year's rates, so a forecast must carry it.
        dispersion, shape = fitted.draws("dispersion")[:, None], (fitted.count, future.horizon)
        for row in range(mx.shape[1]):
            mx[:, row, future.past :] *= future.rng.standard_gamma(dispersion, shape) / dispersion
    return fitted.label(mx, year=wanted["year"].values)
