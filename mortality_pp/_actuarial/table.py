"""Life tables, life expectancy and survival."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from .._errors import check_choice
from .infants import early_years_lived
from .schedule import Ages, Array, Schedule, at_ages, with_ages, years_lived

_ASSUMPTIONS = ("constant_force", "hmd")


def _groups_backwards(
    schedule: Schedule, assumption: str, sex: str | None
) -> Iterator[tuple[int, Array, Array]]:
    """Yield each group's position, chance of death and years lived per entrant, oldest first."""
    check_choice("assumption", assumption, _ASSUMPTIONS)
    early = early_years_lived(schedule, sex) if assumption == "hmd" else {}
    for i, width in reversed(list(enumerate(schedule.widths))):
        rate = schedule.rates[i]
        lived = years_lived(rate, width)
        if assumption == "hmd" and np.isfinite(width):
            even = width / (1 + (width - early.get(i, width / 2)) * rate)
            lived = np.where(even * rate < 1, even, lived)
        yield i, lived * rate if np.isfinite(width) else np.ones_like(rate), lived


def life_table(
    mx: xr.DataArray,
    assumption: str = "constant_force",
    sex: str | None = None,
    *,
    max_age: float | None = None,
    radix: float = 100_000,
) -> xr.Dataset:
    """Build a life table for every draw, year and population.

    Parameters
    ----------
    mx : xarray.DataArray
        Central death rates by single age or age group. Pass the result of `cohort`
        for a cohort table.
    assumption : {"constant_force", "hmd"}
        How deaths fall within a group. "hmd" follows the Human Mortality Database:
        halfway through, with the Andreev-Kingkade value for infants. It uses the
        Coale-Demeny value for ages 1-4, and a constant force where q would reach 1.
    sex : {"female", "male", "total"}, optional
        Needed by "hmd" for age 0, unless the rates have a `sex` coordinate.
    max_age : number, optional
        The exact age at which counting stops. Without it the last group must be open.
    radix : number
        `lx` at the first age.

    Returns
    -------
    xarray.Dataset
        `mx`, `qx`, `ax`, `lx`, `dx`, `Lx`, `Tx` and `ex`. `qx` spans the whole group.

    Examples
    --------
    >>> mx = xr.DataArray([0.1, 0.5], {"age": [80, 90], "age_width": ("age", [10, np.inf])}, "age")
    >>> mpp.life_table(mx).lx.values.round()
    array([100000.,  36788.])
    """
    schedule = Schedule.of(mx, end=np.inf if max_age is None else max_age)
    rates = schedule.rates
    q, lived, ax, ex = (np.empty(rates.shape) for _ in range(4))
    later: Array | float = 0.0
    for i, dying, years in _groups_backwards(schedule, assumption, sex):
        q[i], lived[i], width = dying, years, schedule.widths[i]
        ex[i] = later = years + (1 - dying) * later
        with np.errstate(divide="ignore", invalid="ignore"):
            closed = np.where(np.abs(dying) < 1e-6, width / 2, width - (width - years) / dying)
        ax[i] = closed if np.isfinite(width) else years
    lx = np.full(rates.shape, float(radix))
    for i in range(1, len(lx)):  # Several times faster than cumprod along the first axis.
        lx[i] = lx[i - 1] * (1 - q[i - 1])
    columns = {"mx": rates, "qx": q, "ax": ax, "lx": lx, "dx": lx * q, "Lx": lx * lived}
    columns |= {"Tx": lx * ex, "ex": ex}
    ages = (schedule.edges[:-1], schedule.widths)
    return xr.Dataset({k: with_ages(schedule.source, v, *ages) for k, v in columns.items()})


def _curtate(schedule: Schedule) -> Array:
    start, end = schedule.edges[[0, -1]]
    if np.isfinite(end):
        return schedule.survival(start + np.arange(1, np.floor(end - start + 1e-9) + 1)).sum(axis=0)
    alive = schedule.survival(start + np.arange(np.ceil(schedule.edges[-2] - start) + 1))
    return alive[1:].sum(axis=0) + alive[-1] / np.expm1(schedule.rates[-1])


def life_expectancy(
    mx: xr.DataArray,
    age: Ages = 0,
    curtate: bool = False,
    max_age: float | None = None,
    *,
    assumption: str = "constant_force",
    sex: str | None = None,
) -> xr.DataArray:
    """Compute remaining life expectancy for every draw, year and population.

    Parameters
    ----------
    mx : xarray.DataArray
        Central death rates. Pass the result of `cohort` for cohort expectancy.
    age : number or sequence
        The exact age. A sequence keeps the `age` dimension.
    curtate : bool
        Count completed years only.
    max_age : number, optional
        The exact age at which counting stops, for a temporary expectancy.
        Without it the rates must end in an open group: see `close`.
    assumption, sex
        As in `life_table`. Curtate expectancy always assumes a constant force.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> mx = xr.DataArray([0.1, 0.5], {"age": [80, 90], "age_width": ("age", [10, np.inf])}, "age")
    >>> round(float(mpp.life_expectancy(mx, age=80)), 2)
    7.06
    """
    if curtate:
        check_choice("With curtate=True, assumption", assumption, _ASSUMPTIONS[:1])

    def calculate(start: float) -> xr.DataArray:
        schedule = Schedule.of(mx, start, np.inf if max_age is None else max_age)
        if curtate:
            return schedule.label(np.asarray(_curtate(schedule)))
        years = np.zeros(schedule.rates.shape[1:])
        for _, q, lived in _groups_backwards(schedule, assumption, sex):
            years = lived + (1 - q) * years
        return schedule.label(np.asarray(years))

    return at_ages(age, calculate, mx).rename("ex")


def survival(mx: xr.DataArray, age: float | None = None) -> xr.DataArray:
    """Compute the chance of surviving from one exact age to each later one.

    Parameters
    ----------
    mx : xarray.DataArray
        Central death rates, taken as constant within each group.
    age : number, optional
        The starting age; by default the first.

    Returns
    -------
    xarray.DataArray
        Indexed by the exact age reached, up to the end of the last closed group.

    Examples
    --------
    >>> mx = xr.DataArray([0.1, 0.2], coords={"age": [80, 81]})
    >>> mpp.survival(mx).values.round(3)
    array([1.   , 0.905, 0.741])
    """
    schedule = Schedule.of(mx, age)
    ages = schedule.edges[np.isfinite(schedule.edges)]
    return with_ages(schedule.source, schedule.survival(ages), ages).rename("survival")
