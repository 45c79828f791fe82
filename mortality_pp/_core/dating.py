"""Putting forecasts from periods of several years on the calendar.

A model labels the future by counting on from its last label: "2016" after 2015-2019 means one
year after that period's middle. A model that moves a whole period at a time thus gives
periods. One that moves a year at a time is moved here to the calendar years after the data.
"""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._data.dataset import time_of
from .._data.periods import at_dates, last_year, period_widths
from .._errors import DataError


@dataclass(frozen=True)
class Calendar:
    """The `horizon` calendar years that follow the `data`."""

    data: xr.Dataset
    horizon: int

    @property
    def _time(self) -> str:
        return time_of(self.data)

    @property
    def _lag(self) -> float:
        """The years from the middle of the last period to its end."""
        if self._time not in self.data.dims:
            return 0.0
        return (period_widths(self.data, self._time)[-1] - 1) / 2

    @property
    def model_horizon(self) -> int:
        return self.horizon + math.ceil(self._lag)

    def model_offset(self, offset: xr.DataArray | None) -> xr.DataArray | None:
        """Relabel an offset that is given for single calendar years as the model counts them."""
        if offset is None or not self._lag or "year" not in offset.dims:
            return offset
        labels = self.data["year"].values[-1] + np.arange(1, self.model_horizon + 1)
        given = offset["year"].values
        if given.size < self.horizon:  # It is by period, or too short, which the model reports.
            return offset
        return at_dates(offset, given, labels + self._lag, "year").assign_coords(year=labels)

    def dated(self, values: xr.DataArray) -> xr.DataArray:
        """Relabel a model's past and future, and say how many years each label spans."""
        time = self._time
        width_name = f"{time}_width"
        if width_name not in self.data.coords or time not in values.dims:
            return values
        labels = values[time].values
        last = self.data[time].values[-1]
        widths = np.interp(labels, self.data[time].values, period_widths(self.data, time))
        values = values.assign_coords({width_name: (time, widths)})
        step = labels[labels > last][0] - last
        if step > self.horizon:
            raise DataError(
                f"This fit moves in steps of {step} years, so horizon must be at least {step}."
            )
        if step > 1 or not self._lag:
            return values.isel({time: labels <= last + self.horizon})
        years = last_year(self.data, time) + np.arange(1, self.horizon + 1)
        ahead = values.isel({time: labels > last})
        future = at_dates(ahead, ahead[time].values + self._lag, years, time)
        future = future.assign_coords({time: years, width_name: (time, np.ones(years.size))})
        return xr.concat([values.isel({time: labels <= last}), future], time)
