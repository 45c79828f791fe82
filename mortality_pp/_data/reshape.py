"""Other arrangements of the same data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError, check_count, listing
from .ages import with_widths
from .dataset import as_dataset, observed_rates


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
    own, widths = data["age"].values, data["age_width"].values
    if np.ndim(ages) == 0:
        check_count("ages", ages)
        starts = np.arange(own[0], own[-1] + 1e-9, int(np.asarray(ages)))
    else:
        starts = np.unique(ages)
    if open_age is not None:
        starts = np.append(starts[starts < open_age], open_age)
    if (absent := np.setdiff1d(starts, own)).size:
        raise DataError(f"No age group of the data starts at {listing(absent)}. Choose other ages.")
    if not starts.size or starts[0] != own[0]:
        raise DataError(
            f"The first group must start at the first age, {own[0]}. Select ages first."
        )
    if (gaps := ~np.isclose(own[:-1] + widths[:-1], own[1:])).any():
        raise DataError(
            f"The ages have a gap after {listing(own[:-1][gaps])}, so they cannot be joined."
        )
    first = np.searchsorted(own, starts)
    present = data["deaths"].notnull() & data["exposure"].notnull()
    result = data.isel(age=first).drop_vars("mx", errors="ignore").copy(deep=True)
    for name in ("deaths", "exposure"):
        sums = np.add.reduceat(data[name].where(present, 0).values, first)
        result[name].values = np.where(np.add.reduceat(present.values, first), sums, np.nan)
    if "weight" in data:
        weight = data["weight"].fillna(0).where(present).values
        result["weight"].values = np.fmax.reduceat(weight, first)
        if (np.fmin.reduceat(weight, first) < result["weight"].values).any():
            raise DataError(
                "Weights differ within a group. Group the ages first, then set weights."
            )
    new_widths = np.add.reduceat(widths, first)
    new_widths[-1] = new_widths[-1] if open_age is None else np.inf
    return result.assign_coords(age_width=("age", new_widths))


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
    ages, years, widths = data["age"].values, data["year"].values, data["age_width"].values
    if (widths[np.isfinite(widths)] != 1).any() or ages.dtype.kind == "f":
        raise DataError("Cohorts can be followed only through single ages. Use 1x1 data.")
    low, high = (ages[0], ages[-1]) if complete else (ages[-1], ages[0])
    cohorts = np.arange(years[0] - low, years[-1] - high + 1)
    if not cohorts.size or cohorts.size > 2000:
        raise DataError(
            f"The years {years[0]}-{years[-1]} give {cohorts.size} such cohorts. Check the "
            "selection."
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
