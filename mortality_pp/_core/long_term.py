"""Letting a forecast's improvement converge to a rate that an expert gives."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from .._errors import DataError

ByAge = float | xr.DataArray
# A larger yearly fall was surely meant as a percentage.
_LARGEST_RATE = 0.2


class LongTerm(NamedTuple):
    """A yearly fall in rates, and the years that it takes to reach it."""

    rate: ByAge
    years: ByAge


def _at_ages(given: xr.DataArray, ages: xr.DataArray) -> xr.DataArray:
    """Join the given ages by straight lines, and hold the ends."""
    known = given["age"].values
    if known.size == 1:
        spread = given.isel(age=[0] * ages.size)
    else:
        spread = given.interp(age=np.clip(ages.values, known.min(), known.max()))
    return spread.assign_coords(age=ages.values)


def _on_grid(given: ByAge, grid: xr.DataArray, name: str) -> xr.DataArray:
    values = xr.DataArray(given).reset_coords(drop=True)
    if not set(values.dims) <= set(grid.dims):
        raise ValueError(f"{name} must be a number, or a DataArray along some of {grid.dims}.")
    if "age" in values.dims:
        values = _at_ages(values, grid["age"])
    return values.reindex_like(grid).broadcast_like(grid).transpose(*grid.dims)


def converge(mx: xr.DataArray, central: xr.DataArray, time: str, long_term: LongTerm) -> None:
    """Change the future of `mx` in place. `central` is its expected path from the last fitted year.

    The weight on the model's own improvement falls along a cubic from 1 to 0, which is
    the default shape in the CMI's model.
    """
    if not (central > 0).all():
        raise DataError(
            "A long-term rate needs positive central rates. Use a shorter horizon or another model."
        )
    grid = central[0, 0].isel({time: slice(1, None)}).reset_coords(drop=True)
    rate = _on_grid(long_term.rate, grid, "long_term_rate")
    years = _on_grid(long_term.years, grid, "convergence_years")
    if not ((abs(rate) < _LARGEST_RATE).all() and (years >= 0).all()):
        raise ValueError(
            "long_term_rate must be a fraction such as 0.015, and convergence_years at least 0."
        )
    ahead = central[time][1:] - central[time].values[0]
    progress = (ahead / years).clip(max=1).transpose(*grid.dims).values
    weight_on_expert = progress**2 * (3 - 2 * progress)
    gaps = central[time].diff(time)
    expert_steps = xr.DataArray(np.log1p(-rate) * gaps).transpose(*grid.dims).values
    time_axis = central.get_axis_num(time)
    own_steps = np.diff(np.log(central.values), axis=time_axis)
    change = weight_on_expert * (expert_steps - own_steps)
    mx.values[:, :, :, -ahead.size :] *= np.exp(change.cumsum(axis=time_axis))
