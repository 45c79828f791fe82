"""What new data would show around a fit's rates, under the fit's own observation model."""

import numpy as np
import xarray as xr

from .._data.dataset import describe_cell
from .._errors import DataError
from .._numerics.jit import Floats
from .engine import Fitted, NewCells
from .likelihoods import Likelihood


def exposure_of(fitted: Fitted, cells: NewCells) -> Floats:
    """Return the exposure of each cell: the one given, or else the fit's."""
    grid = cells.mx.isel(chain=0, draw=0, drop=True)
    exposure = xr.full_like(grid, np.nan)
    if isinstance(cells.exposure, xr.DataArray):
        given = cells.exposure.reset_coords(drop=True).reindex_like(grid)
        exposure = exposure.fillna(given)
    elif cells.exposure is not None:
        exposure = exposure.fillna(cells.exposure)
    if "exposure" in fitted.data:
        known = fitted.data["exposure"].reset_coords(drop=True).reindex_like(grid)
        exposure = exposure.fillna(known)
    if (lacking := ~(exposure > 0)).any():
        raise DataError(
            f"Predictive rates need a positive exposure at {describe_cell(lacking)}. "
            "Give exposure=, as one number or by age."
        )
    return exposure.values


def _likelihood_of(fitted: Fitted, cells: NewCells) -> Likelihood | None:
    return fitted.model._likelihood_ahead if cells.are_ahead else fitted.model._likelihood


def _nearest_weights(fitted: Fitted, mx: xr.DataArray) -> xr.DataArray:
    """Give each cell its weight in the fit, or else that of the nearest age that had one."""
    weight = fitted.data["weight"].reset_coords(drop=True)
    weight = weight.where(weight > 0).dropna("age", how="all")
    return weight.reindex_like(mx, method="nearest").fillna(weight.mean())


def _dispersion(fitted: Fitted, likelihood: Likelihood, mx: xr.DataArray) -> Floats:
    if likelihood.dispersion_name is None:
        return np.ones(())
    spread = fitted.model._spread(fitted).reindex_like(mx)
    if likelihood.weight_divides_variance:
        spread = spread / np.sqrt(_nearest_weights(fitted, mx))
    return spread.broadcast_like(mx).transpose(*mx.dims).values


def crude_rates(fitted: Fitted, cells: NewCells, rng: np.random.Generator) -> Floats:
    """Draw the crude rate of each cell, once for each draw."""
    observed = fitted.own_observed
    if observed and (own := observed.crude_rates(fitted, cells, rng)) is not None:
        return own
    if (noisy := fitted.model._predictive(fitted, cells.mx, rng)) is not None:
        return noisy.values
    mx = cells.mx.values
    if (likelihood := _likelihood_of(fitted, cells)) is None:
        return mx
    exposure = exposure_of(fitted, cells) if likelihood.is_of_deaths else np.ones(mx.shape[2:])
    size = likelihood.expected_size(exposure, mx)
    dispersion = _dispersion(fitted, likelihood, cells.mx)
    response = likelihood.simulate(size, likelihood.mean(size, mx), dispersion, rng)
    return likelihood.predictive_rate(response, size, exposure)


def log_chances(fitted: Fitted, cells: NewCells, seen: xr.Dataset) -> Floats | None:
    """Return each draw's log probability of the deaths `seen`; None for a model of rates."""
    if fitted.own_observed:
        return fitted.own_observed.log_chances(fitted, cells, seen)
    likelihood = _likelihood_of(fitted, cells)
    if likelihood is None or not likelihood.is_of_deaths:
        return None
    deaths, size = likelihood.response_and_size(seen)
    dispersion = _dispersion(fitted, likelihood, cells.mx)
    with np.errstate(divide="ignore", invalid="ignore"):  # Empty cells give NaN.
        eta = likelihood.to_predictor(cells.mx.values)
        return likelihood.log_density(deaths, size, eta, dispersion)
