"""The smooth-trend model's rates and forecasts in NumPy, for all the draws at once."""

import numpy as np
import xarray as xr

from ..._core.engine import Fitted, Future
from ..._numerics.jit import Floats
from .dynamics import Dynamics


def log_rates(fitted: Fitted, dynamics: Dynamics, indexes: Fitted) -> Floats:
    """Return (draw, age, year) in the years of the `indexes`, which hold kappa and any gamma."""
    data = fitted.data
    years = indexes.posterior["year"].values
    to_middle_of_period = np.interp(years, data["year"], dynamics.dates - data["year"].values)
    time = years + to_middle_of_period - dynamics.dates.mean()
    # The drift joins the indexes as one more, so that a single product gives both terms.
    trend = fitted.draws("drift")[:, None, None] * time
    loadings = np.column_stack([data["age_basis"], data["drift_loading"]])
    eta = loadings @ np.concatenate([indexes.draws("kappa"), trend], axis=1)
    eta += fitted.draws("alpha")[..., None]
    if "gamma" in indexes.posterior:
        gamma = indexes.draws("gamma")
        first_cohort = indexes.posterior["cohort"].values[0]
        for row, age in enumerate(data["age"].values):
            eta[:, row] += gamma[:, years - age - first_cohort]
    return eta


def _continued_cohorts(fitted: Fitted, future: Future) -> Floats:
    """Return gamma with its future: gamma[c] = persistence gamma[c-1] + shock."""
    persistence = float(fitted.data["cohort_persistence"])
    shock_sd = np.sqrt(1 - persistence**2) * fitted.draws("sigma_cohort")
    gamma = list(fitted.draws("gamma").T)
    for shock in future.shocks(future.horizon, fitted.count):
        gamma.append(persistence * gamma[-1] + shock_sd * shock)
    return np.column_stack(gamma)


def _labelled_like(past: xr.DataArray, whole: Floats, horizon: int) -> xr.DataArray:
    """Label a series that goes on for `horizon` steps beyond the last dimension of its `past`."""
    time = past.dims[-1]
    coords = {dim: past[dim].values for dim in past.dims}
    coords[time] = np.append(coords[time], coords[time][-1] + np.arange(1, horizon + 1))
    return xr.DataArray(whole.reshape(*past.shape[:-1], -1), coords, past.dims)


def indexes(fitted: Fitted, dynamics: Dynamics, future: Future) -> xr.Dataset:
    """Return kappa and any gamma, over the fitted years and the future."""
    past = fitted.posterior
    kappa = fitted.draws("kappa")
    ahead = dynamics.continued(
        kappa, fitted.draws("sigma_trend"), fitted.draws("sigma_passing"), future
    )
    whole = {"kappa": np.concatenate([kappa, ahead], axis=2)}
    if "gamma" in past:
        whole["gamma"] = _continued_cohorts(fitted, future)
    return xr.Dataset(
        {name: _labelled_like(past[name], values, future.horizon) for name, values in whole.items()}
    )


def forecast(fitted: Fitted, dynamics: Dynamics, future: Future) -> xr.DataArray:
    """Return the rates of the future years, after any past ones that are wanted."""
    wanted = indexes(fitted, dynamics, future).isel(year=slice(-future.past - future.horizon, None))
    eta = log_rates(fitted, dynamics, Fitted(fitted.model, fitted.data, wanted))
    mx = np.exp(eta, out=eta)
    if "dispersion" in fitted.posterior and not future.central:
        # The overdispersion is real variation of a year's rates, so a forecast must carry it.
        dispersion = fitted.draws("dispersion")[:, None]
        for row in range(mx.shape[1]):  # Age by age, to spare memory.
            noise = future.rng.standard_gamma(dispersion, (fitted.count, future.horizon))
            mx[:, row, future.past :] *= noise / dispersion
    return fitted.label(mx, year=wanted["year"].values)
