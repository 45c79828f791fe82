"""Other arrangements of the same data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._errors import DataError, check_count, listing
from .ages import with_widths
from .dataset import as_dataset, observed_rates

# More cohorts than this can only come from a mistyped year.
_MOST_COHORTS = 2000


def _group_starts(
    own_ages: NDArray, ages: int | Sequence[float], open_age: float | None
) -> NDArray:
    if np.ndim(ages) == 0:
        check_count("ages", ages)
        starts = np.arange(own_ages[0], own_ages[-1] + 1e-9, int(np.asarray(ages)))
    else:
        starts = np.unique(ages)
    if open_age is not None:
        starts = np.append(starts[starts < open_age], open_age)
    absent = np.setdiff1d(starts, own_ages)
    if absent.size:
        raise DataError(f"No age group of the data starts at {listing(absent)}. Choose other ages.")
    if not starts.size or starts[0] != own_ages[0]:
        raise DataError(
            f"The first group must start at the first age, {own_ages[0]}. Select ages first."
        )
    return starts


def _group_weights(weights: NDArray, firsts: NDArray) -> NDArray:
    """Return the one weight of each group. Cells without data are NaN, and do not count."""
    highest = np.fmax.reduceat(weights, firsts)
    if (np.fmin.reduceat(weights, firsts) < highest).any():
        raise DataError("Weights differ within a group. Group the ages first, then set weights.")
    return highest


def group_ages(
    data: xr.Dataset | pd.DataFrame,
    ages: int | Sequence[float] = 5,
    *,
    open_age: float | None = None,
) -> xr.Dataset:
    """Add up deaths and exposures in wider age groups.

    Parameters
    ----------
    data : xarray.Dataset or pandas.DataFrame
    ages : int or sequence
        The width of the groups, or each group's first age. The last group takes all
        the ages that remain.
    open_age : number, optional
        Join the ages from here on in one open group.

    Returns
    -------
    xarray.Dataset
        Sums over the cells that have both deaths and exposure; empty where none has.

    Examples
    --------
    >>> mpp.group_ages(mpp.datasets.denmark(), [0, 1, 15, 65]).age_width.values
    array([ 1., 14., 50., inf])
    """
    data = as_dataset(data)
    if "deaths" not in data or "offset" in data:
        raise DataError("Only deaths and exposures can be grouped, not rates or offsets.")
    own_ages = data["age"].values
    widths = data["age_width"].values
    firsts = np.searchsorted(own_ages, _group_starts(own_ages, ages, open_age))
    gaps = ~np.isclose(own_ages[:-1] + widths[:-1], own_ages[1:])
    if gaps.any():
        raise DataError(
            f"The ages have a gap after {listing(own_ages[:-1][gaps])}, so they cannot be joined."
        )

    present = data["deaths"].notnull() & data["exposure"].notnull()
    any_present = np.logical_or.reduceat(present.values, firsts)
    result = data.isel(age=firsts).drop_vars("mx", errors="ignore").copy(deep=True)
    for name in ("deaths", "exposure"):
        sums = np.add.reduceat(data[name].where(present, 0).values, firsts)
        result[name].values = np.where(any_present, sums, np.nan)
    if "weight" in data:
        weights = data["weight"].fillna(0).where(present).values
        result["weight"].values = _group_weights(weights, firsts)
    group_widths = np.add.reduceat(widths, firsts)
    if open_age is not None:
        group_widths[-1] = np.inf
    return result.assign_coords(age_width=("age", group_widths))


def by_cohort(data: xr.Dataset | pd.DataFrame, *, complete: bool = False) -> xr.Dataset:
    """Arrange period data by birth cohort, year - age.

    Parameters
    ----------
    data : xarray.Dataset or pandas.DataFrame
        Data by single age and year.
    complete : bool
        Keep only the cohorts that the years follow through all the ages.

    Returns
    -------
    xarray.Dataset
        With `cohort` in place of `year`. Cells outside the years are empty.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> mpp.by_cohort(data, complete=True).cohort.values[[0, -1]]
    array([1914, 1923])
    """
    data = as_dataset(data)
    if "year" not in data.dims:
        raise DataError("by_cohort needs data by age and year.")
    ages = data["age"].values
    years = data["year"].values
    widths = data["age_width"].values
    if (widths[np.isfinite(widths)] != 1).any() or ages.dtype.kind == "f":
        raise DataError("Cohorts can be followed only through single ages. Use 1x1 data.")
    if complete:
        cohorts = np.arange(years[0] - ages[0], years[-1] - ages[-1] + 1)
    else:
        cohorts = np.arange(years[0] - ages[-1], years[-1] - ages[0] + 1)
    if not 0 < cohorts.size <= _MOST_COHORTS:
        raise DataError(
            f"The years {years[0]}-{years[-1]} give {cohorts.size} such cohorts. "
            "Check the selection."
        )
    wanted = data["age"].reset_coords(drop=True) + xr.DataArray(cohorts, {"cohort": cohorts})
    padded = data.reindex(year=np.union1d(years, wanted))
    return padded.sel(year=wanted).drop_vars("year").transpose("age", "cohort", ...)


def _spans(rates: xr.DataArray) -> xr.DataArray:
    widths = rates["age_width"].where(np.isfinite(rates["age_width"]), 1.0)
    if not np.allclose(np.diff(rates["age"]), widths[:-1]):
        raise DataError("An average force needs an unbroken run of ages.")
    return widths


def average_force(mx: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Average the force of mortality from the first age to the end of each age.

    Parameters
    ----------
    mx : xarray.DataArray or xarray.Dataset
        Rates or data, usually by cohort. An open group counts as one year.

    Returns
    -------
    xarray.DataArray
        Empty from the first empty rate onwards.

    Examples
    --------
    >>> mpp.average_force(xr.DataArray([0.1, 0.3], coords={"age": [80, 81]})).values
    array([0.1, 0.2])
    """
    rates = with_widths(observed_rates(as_dataset(mx)) if isinstance(mx, xr.Dataset) else mx)
    spans = _spans(rates)
    return ((rates * spans).cumsum("age", skipna=False) / spans.cumsum()).rename("average_force")


def rates_from_average_force(average: xr.DataArray) -> xr.DataArray:
    """Invert `average_force`.

    Parameters
    ----------
    average : xarray.DataArray

    Returns
    -------
    xarray.DataArray
        Central death rates.

    Examples
    --------
    >>> mpp.rates_from_average_force(xr.DataArray([0.1, 0.2], coords={"age": [80, 81]})).values
    array([0.1, 0.3])
    """
    average = with_widths(average)
    spans = _spans(average)
    total = average * spans.cumsum()
    return ((total - total.shift(age=1, fill_value=0.0)) / spans).rename("mx")
