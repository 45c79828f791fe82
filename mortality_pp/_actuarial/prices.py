"""Expected present values of life annuities and insurances."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from .._errors import DataError, check_choice, check_count
from .given_rates import Rates, as_rates
from .interest import Interest, YieldCurve
from .schedule import Ages, Array, Schedule, at_ages, years_lived

_TIMINGS = ("due", "immediate")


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
    mx: xr.DataArray, age: float, curve: YieldCurve, term: int | None, deferment: int
) -> _Years:
    check_count("deferment", deferment, 0)
    if term is None:
        schedule = Schedule.of(mx, age, np.inf)
        # From here on neither mortality nor interest changes.
        steady_from = max(schedule.edges[-2] - age, curve.maturities[-1], deferment)
        last = int(np.ceil(steady_from)) + 1
    else:
        check_count("term", term)
        last = deferment + term
        schedule = Schedule.of(mx, age, age + last)
    times = np.arange(deferment, last + 1.0)
    other_axes = tuple(range(1, schedule.rates.ndim))
    return _Years(
        schedule=schedule,
        times=times,
        alive=schedule.survival(age + times),
        discount=np.expand_dims(curve.discount(times), other_axes),
        forever=term is None,
    )


def annuity(
    mx: Rates,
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
    mx : xarray.DataArray, pandas.Series or data
        Central death rates. Pass the result of `cohort` to allow for improvement.
    age : number or sequence
        The exact age now.
    rate : number, sequence, mapping, pandas.Series or xarray.DataArray
        Effective yearly interest, such as 0.03: flat, spot rates for 1, 2, ... years, or spot
        rates labelled by maturity in years. A curve is linear between them and flat beyond.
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
    rates = as_rates(mx)
    curve = YieldCurve.of(rate)

    def calculate(start: float) -> xr.DataArray:
        years = _cover(rates, start, curve, term, deferment)
        paid = years.alive * years.discount
        return years.value(paid[:-1] if timing == "due" else paid[1:])

    return at_ages(age, calculate, rates).rename("annuity")


def _paid_on_death(years: _Years) -> Array:
    """Integrate discounted deaths within each year, piece by piece of constant force."""
    schedule = years.schedule
    ends = schedule.edges[0] + years.times
    inner = schedule.edges[(schedule.edges > ends[0]) & (schedule.edges < ends[-1])]
    points = np.union1d(ends, inner)
    alive = schedule.survival(points)
    log_discount = np.log(years.discount.ravel())
    yearly = np.zeros(years.alive[1:].shape)
    for i, (point, width) in enumerate(zip(points, np.diff(points), strict=False)):
        year = np.searchsorted(ends, point, "right") - 1
        force = schedule.rates[np.searchsorted(schedule.edges, point, "right") - 1]
        interest = log_discount[year] - log_discount[year + 1]
        present = alive[i] * np.exp(np.interp(point, ends, log_discount))
        yearly[year] += present * force * years_lived(force + interest, width)
    return yearly


def insurance(
    mx: Rates,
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
    rates = as_rates(mx)
    curve = YieldCurve.of(rate)

    def calculate(start: float) -> xr.DataArray:
        years = _cover(rates, start, curve, term, deferment)
        if timing == "immediate":
            return years.value(_paid_on_death(years))
        return years.value(-np.diff(years.alive, axis=0) * years.discount[1:])

    return at_ages(age, calculate, rates).rename("insurance")
