"""Checking that the data can carry a model, and storing its fixed age functions with them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..._data import periods
from ..._data.ages import central_ages
from ..._data.dataset import describe_cell, one_population
from ..._errors import DataError, listing
from ..._kernels.jit import Floats
from .. import formula
from ..likelihoods import with_weights
from ..processes import RandomWalk

if TYPE_CHECKING:
    from .model import GAPC

AgeFunction = str | Callable[[Floats], Any] | Sequence[float]
FEWEST_YEARS = 3


def age_values(function: AgeFunction, x: Floats) -> Floats:
    """Evaluate an age function at the central ages; a free one is NaN."""
    if isinstance(function, str) and function in ("free", "constant"):
        return np.full(x.size, np.nan if function == "free" else 1.0)
    if isinstance(function, str):
        values = formula.evaluate(function, {"x": x, "xbar": x.mean(), "s2": x.var()})
    else:
        values = function(x.copy()) if callable(function) else function
    values = np.asarray(values, dtype=float)
    if values.shape not in ((), x.shape):
        raise DataError(
            f"An age function has {values.size} values, but the data have {x.size} ages."
        )
    values = np.broadcast_to(values, x.shape)
    if not np.isfinite(values).all():
        raise DataError(
            f"The age function {function!r} is not finite at {listing(x[~np.isfinite(values)])}."
        )
    if not values.any():
        raise DataError(f"The age function {function!r} is zero at all these ages. Use more ages.")
    return values


def check_formula(text: str) -> None:
    if text not in ("free", "constant"):
        formula.evaluate(text, dict.fromkeys(("x", "xbar", "s2"), np.float64(1)))


def common_step(labels: np.ndarray) -> int:
    """Return the largest step of a regular grid that holds all the whole-number labels."""
    return int(np.gcd.reduce(np.diff(labels).astype(int))) if labels.size > 1 else 1


def check_years(data: xr.Dataset, name: str) -> None:
    if "year" not in data.dims or "cohort" in data.dims:
        raise DataError(
            f"{name} needs data by age and year; these have {listing(data.dims)}. "
            "For a single year use a graduation model, such as HeligmanPollard."
        )
    years = data["year"].values
    if years.dtype.kind == "f":
        raise DataError(f"Years must be whole numbers, not {listing(years[years % 1 > 0], 3)}.")
    if years[-1] - years[0] > 1000:
        raise DataError(f"The years run from {years[0]} to {years[-1]}. Correct the mistyped one.")


def check_enough(weight: xr.DataArray, name: str, fewest: int = FEWEST_YEARS) -> None:
    ages, years = (int((weight > 0).any(dim).sum()) for dim in ("year", "age"))
    if years < fewest or ages < 2:
        raise DataError(
            f"{name} needs usable data for at least 2 ages and {fewest} years; these have "
            f"{ages} and {years}. Add more, or graduate one year with a model such as MortalityLaw."
        )


def on_regular_years(data: xr.Dataset) -> xr.Dataset:
    years = data["year"].values
    return periods.on_grid(data, np.arange(years[0], years[-1] + 1, common_step(years)))


def yearly(data: xr.Dataset, name: str, every_year: bool = True) -> xr.Dataset:
    """Add the missing years as empty ones, for a model that takes no offset."""
    check_years(data, name)
    if "offset" in data:
        raise DataError(f"{name} takes no offset. Drop it, or multiply it into the exposure.")
    first, last = data["year"].values[[0, -1]]
    if every_year:
        return periods.on_grid(data, np.arange(first, last + 1))
    return on_regular_years(data)


def coming_years(years: np.ndarray, horizon: int, step: int | None = None) -> np.ndarray:
    step = step or common_step(years)
    if horizon < step:
        raise DataError(
            f"This fit moves in steps of {step} years, so horizon must be at least {step}."
        )
    return years[-1] + np.arange(step, horizon + 1, step)


def with_whole_offset(data: xr.Dataset) -> xr.Dataset:
    if "offset" not in data:
        return data
    if (missing := data["offset"].isnull() & (data["weight"] > 0)).any():
        raise DataError(f"The offset is missing at {describe_cell(missing)}. Fill it in.")
    return data.assign(offset=data["offset"].fillna(0.0))


def whole_offset(
    data: xr.Dataset, future: xr.DataArray | None, past: int, years: np.ndarray
) -> Floats:
    """Return the offset in the `past` latest fitted years and in these coming ones."""
    known = data["offset"].values if "offset" in data else np.zeros(data["weight"].shape)
    coming = xr.zeros_like(data["weight"].reset_coords(drop=True).reindex(year=years))
    if future is not None:
        coming = (coming + future.reset_coords(drop=True).reindex_like(coming)).transpose(
            *coming.dims
        )
        if not np.isfinite(coming).all():
            raise DataError(f"offset must cover every fitted age in {years[0]}-{years[-1]}.")
    return np.concatenate([known[:, known.shape[1] - past :], coming.values], axis=1)


def _check_cohort_grid(data: xr.Dataset) -> None:
    ages, widths = data["age"].values, data["age_width"].values
    widths, step = np.unique(widths[np.isfinite(widths)]), common_step(data["year"].values)
    if widths.size > 1 or ages.dtype.kind == "f" or common_step(ages) != step:
        raise DataError(
            "Cohorts need age groups of one width, as far apart as the years. Here the groups are "
            f"{listing(widths)} wide and the years {step} apart. Regroup or select the data, or "
            "choose a model without a cohort term."
        )


def _clipped(data: xr.Dataset, clip: int) -> xr.DataArray:
    born = data["year"] - data["age"]
    cohorts = np.unique(born)
    if 2 * clip >= cohorts.size:
        raise DataError(f"clip={clip} leaves none of the {cohorts.size} cohorts. Lower it.")
    return data["weight"].where((born >= cohorts[clip]) & (born <= cohorts[-1 - clip]), 0.0)


def prepare(model: "GAPC", data: xr.Dataset) -> xr.Dataset:
    name = type(model).__name__
    data = one_population(data, name)
    check_years(data, name)
    if not isinstance(model.period_process, RandomWalk):
        data = on_regular_years(data)
    data = with_weights(data, model._likelihood)
    if model.clip:
        data["weight"] = _clipped(data, model.clip)
    check_enough(data["weight"], name)
    data = with_whole_offset(data)
    x = central_ages(data["age"].values, data["age_width"].values)
    if model.period:
        functions = np.array([age_values(function, x) for function in model.period])
        data = data.assign(age_function=(("term", "age"), functions))
        data = data.assign_coords(term=np.arange(1, len(functions) + 1))
    if model.cohort is not None:
        _check_cohort_grid(data)
        data["cohort_age_function"] = ("age", age_values(model.cohort, x).copy())
    if model.age_trend:
        dates = periods.middles(data)
        data["centred_year"] = ("year", dates - dates.mean())
    return data
