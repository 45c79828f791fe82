"""How fast an open age group is growing.

A group that grows is younger than a stationary one with the same mortality, so its crude rate
is lower, and one over that rate overstates its life expectancy (Horiuchi and Coale 1982).
"""

import numpy as np
import xarray as xr

from .._data.periods import middles

# The group's make-up reflects its growth over about the time that its members have spent in it.
_YEARS = 10
_FEWEST_YEARS = 4
# Faster changes come from migration, boundaries or errors, and say nothing of the make-up.
_LIMITS = (-0.04, 0.08)


def _from_history(data: xr.Dataset) -> xr.DataArray:
    """Return the slope of the log exposure over the years up to each, or over the first ones."""
    exposure = data["exposure"].isel(age=-1, drop=True)
    logs = xr.DataArray(np.log(exposure.where(exposure > 0)))
    dates = middles(data)
    ends = np.maximum(dates, dates[0] + _YEARS)
    near = (dates <= ends[:, None]) & (dates >= ends[:, None] - _YEARS)
    window = xr.DataArray(near, {"year": data["year"].values}, ("end", "year")) & logs.notnull()
    time = data["year"].copy(data=dates).where(window)
    centred = time - time.mean("year")
    slope = (centred * logs).sum("year") / (centred**2).sum("year")
    slope = slope.where(time.max("year") - time.min("year") >= _FEWEST_YEARS)
    return slope.rename(end="year").assign_coords(year=data["year"].values)


def _from_balance(data: xr.Dataset) -> xr.DataArray:
    """Return one year's entrants less its deaths, over the group's size."""
    group = data.isel(age=-1, drop=True)
    below = data.isel(age=-2)
    half_hazard = below["deaths"] / below["exposure"] * below["age_width"] / 2
    entrants = below["exposure"] / below["age_width"] * np.exp(-half_hazard)
    return ((entrants - group["deaths"]) / group["exposure"]).drop_vars(["age", "age_width"])


def open_group_growth(data: xr.Dataset) -> xr.DataArray:
    """Return the yearly growth by year and population; 0 where the data do not show it."""
    unknown = xr.full_like(data["exposure"].isel(age=-1, drop=True), np.nan)
    growth = _from_balance(data) if data.sizes["age"] > 1 else unknown
    if data.sizes.get("year", 1) > 1:
        growth = _from_history(data).fillna(growth)
    return growth.where(np.isfinite(growth), 0.0).clip(*_LIMITS)
