"""Expected present values of life annuities and insurances."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError, check_choice, check_count
from .schedule import Ages, Array, Schedule, at_ages, years_lived

Interest: TypeAlias = float | Sequence[float] | pd.Series
_TIMINGS = ("due", "immediate")


def _spot_curve(rate: Interest) -> tuple[Array, Array]:
    spots = np.atleast_1d(np.asarray(rate, dtype=float))
    if spots.ndim != 1 or not spots.size or not (np.isfinite(spots) & (spots > -1)).all():
        raise ValueError("rate must be a yearly interest rate such as 0.03, or a list of them.")
    years = (
        rate.index.to_numpy(float) if isinstance(rate, pd.Series) else 1.0 + np.arange(spots.size)
    )
    if years.min() < 0 or years.max() > 500 or (np.diff(years) <= 0).any():
        raise ValueError("A yield curve must be indexed by rising maturities, in years from now.")
    return years, spots


class _Years(NamedTuple):
    """Survival and discount at the ends of the covered years."""

    schedule: Schedule
    times: Array
    alive: Array
    discount: Array
    forever: bool

    def value(self, yearly: Array) -> xr.DataArray:
        """Add up the years' values; for a whole life the last year starts a geometric series."""
        total = yearly.sum(axis=0)
        if self.forever:
            ratio = np.exp(-self.schedule.rates[-1]) * self.discount[-1] / self.discount[-2]
            if (ratio >= 1).any():
                raise DataError("Negative interest outweighs the last death rate. Give a term.")
            total = total + yearly[-1] * ratio / (1 - ratio)
        return self.schedule.label(np.asarray(total))


def _cover(
    mx: xr.DataArray, age: float, rate: Interest, term: int | None, deferment: int
) -> _Years:
    check_count("deferment", deferment, 0)
    maturities, spots = _spot_curve(rate)
    if term is None:
        schedule = Schedule.of(mx, age, np.inf)
        last = int(np.ceil(max(schedule.edges[-2] - age, maturities[-1], deferment))) + 1
    else:
        check_count("term", term)
        last = deferment + term
        schedule = Schedule.of(mx, age, age + last)
    times = np.arange(deferment, last + 1.0)
    discount = (1 + np.interp(times, maturities, spots)) ** -times
    column = discount.reshape(-1, *[1] * (schedule.rates.ndim - 1))
    return _Years(schedule, times, schedule.survival(age + times), column, term is None)


def annuity(
    mx: xr.DataArray,
    age: Ages,
    rate: Interest,
    *,
    timing: str = "due",
    term: int | None = None,
    deferment: int = 0,
) -> xr.DataArray:
    """Value 1 a year for life, for every draw.

    Parameters
    ----------
    mx : xarray.DataArray
        Central death rates. Pass the result of `cohort` to allow for improvement.
    age : number or sequence
        The exact age now.
    rate : number, sequence or pandas.Series
        Effective yearly interest: flat, spot rates for 1, 2, ... years, or spot rates
        indexed by maturity. A curve is interpolated linearly and flat beyond its ends.
    timing : {"due", "immediate"}
        Pay at the start or at the end of each year.
    term : int, optional
        The most payments. Without it the rates must end in an open group.
    deferment : int
        Years before cover starts.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> mx = xr.DataArray([0.1], {"age": [65], "age_width": ("age", [np.inf])}, "age")
    >>> round(float(mpp.annuity(mx, age=65, rate=0.03)), 3)
    8.229
    """
    check_choice("timing", timing, _TIMINGS)

    def calculate(start: float) -> xr.DataArray:
        years = _cover(mx, start, rate, term, deferment)
        paid = years.alive * years.discount
        return years.value(paid[:-1] if timing == "due" else paid[1:])

    return at_ages(age, calculate, mx).rename("annuity")


def _paid_on_death(years: _Years) -> Array:
    """Integrate discounted deaths within each year, piece by piece of constant force."""
    schedule = years.schedule
    ends = schedule.edges[0] + years.times
    inner = schedule.edges[(schedule.edges > ends[0]) & (schedule.edges < ends[-1])]
    points = np.union1d(ends, inner)
    alive, log_discount = schedule.survival(points), np.log(years.discount.ravel())
    yearly = np.zeros(years.alive[1:].shape)
    for i, (point, width) in enumerate(zip(points, np.diff(points), strict=False)):
        year = np.searchsorted(ends, point, "right") - 1
        force = schedule.rates[np.searchsorted(schedule.edges, point, "right") - 1]
        interest = log_discount[year] - log_discount[year + 1]
        present = alive[i] * np.exp(np.interp(point, ends, log_discount))
        yearly[year] += present * force * years_lived(force + interest, width)
    return yearly


def insurance(
    mx: xr.DataArray,
    age: Ages,
    rate: Interest,
    *,
    timing: str = "due",
    term: int | None = None,
    deferment: int = 0,
) -> xr.DataArray:
    """Value 1 paid on death, for every draw.

    Parameters
    ----------
    mx, age, rate, deferment
        As in `annuity`.
    timing : {"due", "immediate"}
        Pay at the end of the year of death, or at the moment of death.
    term : int, optional
        Years of cover. Without it the rates must end in an open group.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> mx = xr.DataArray([0.1], {"age": [65], "age_width": ("age", [np.inf])}, "age")
    >>> round(float(mpp.insurance(mx, age=65, rate=0.03)), 3)
    0.76
    """
    check_choice("timing", timing, _TIMINGS)

    def calculate(start: float) -> xr.DataArray:
        years = _cover(mx, start, rate, term, deferment)
        if timing == "immediate":
            return years.value(_paid_on_death(years))
        return years.value(-np.diff(years.alive, axis=0) * years.discount[1:])

    return at_ages(age, calculate, mx).rename("insurance")
