"""Letting a forecast's improvement converge to a rate that an expert gives."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._errors import DataError


class LongTerm(NamedTuple):
    """A yearly fall in rates, and the years that it takes to reach it."""

    rate: float | xr.DataArray
    years: float | xr.DataArray


def _on_grid(given: Any, grid: xr.DataArray, name: str) -> xr.DataArray:
    """Spread a number, or values at some ages, which are joined by straight lines."""
    given = xr.DataArray(given).reset_coords(drop=True)
    if not set(given.dims) <= set(grid.dims):
        raise ValueError(f"{name} must be a number, or a DataArray along some of {grid.dims}.")
    if "age" in given.dims:
        ages = given["age"].values
        given = (
            given.interp(age=np.clip(grid["age"].values, ages.min(), ages.max()))
            if ages.size > 1
            else given.isel(age=[0] * grid.sizes["age"])
        )
        given = given.assign_coords(age=grid["age"].values)
    return given.reindex_like(grid).broadcast_like(grid).transpose(*grid.dims)


def converge(mx: xr.DataArray, central: xr.DataArray, time: str, rate: Any, years: Any) -> None:
    """Change the future of `mx` in place. `central` is its expected path from the last fitted year.

    The weight on the model's own improvement falls along a cubic from 1 to 0, which is
    the default shape in the CMI's model.
    """
    if not (central > 0).all():
        raise DataError(
            "A long-term rate needs positive central rates. Use a shorter horizon or another model."
        )
    ahead, grid = (
        central[time][1:] - central[time].values[0],
        central[0, 0].isel({time: slice(1, None)}).reset_coords(drop=True),
    )
    rate, years = _on_grid(rate, grid, "long_term_rate"), _on_grid(years, grid, "convergence_years")
    if not ((abs(rate) < 0.2).all() and (years >= 0).all()):
        raise ValueError(
            "long_term_rate must be a fraction such as 0.015, and convergence_years at least 0."
        )
    passed = (ahead / years).clip(max=1).transpose(*grid.dims).values
    wanted = (np.log1p(-rate) * central[time].diff(time)).transpose(*grid.dims).values
    change = passed**2 * (3 - 2 * passed) * (wanted - np.diff(np.log(central.values), axis=3))
    mx.values[:, :, :, -ahead.size :] *= np.exp(change.cumsum(axis=3))
