"""Putting the grids of several files on one."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import DataError, DataWarning, listing, warn
from ..dataset import keys_of, time_of
from ..keys import folded
from ..limits import check_grid
from ..periods import period_widths
from ..tidy import WIDTHS
from . import names, omissions


def _without_lone_totals(data: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """Drop a key such as region="Total", which the other file does not bother to state."""
    lone = [
        key
        for key in keys_of(data)
        if key not in other.dims
        and data.sizes[key] == 1
        and names.plain(data[key].item()) in names.TOTALS
    ]
    return data.squeeze(lone, drop=True)


def _spelt_like(data: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    for key in keys_of(data):
        theirs = other[key].values.tolist()
        spellings = {folded(str(label)): label for label in theirs}
        own = data[key].values.tolist()
        labels = [
            each if each in theirs else spellings.get(folded(str(each)), each) for each in own
        ]
        if len(set(labels)) == len(labels) and len(set(map(type, labels))) == 1:
            data = data.assign_coords({key: np.array(labels)})
    return data


def _same_ages(first: xr.Dataset, second: xr.Dataset) -> bool:
    return all(np.array_equal(first[name], second[name]) for name in ("age", "age_width"))


def _check_overlap(first: xr.Dataset, second: xr.Dataset, both: str) -> None:
    for dim in first.dims:
        own = set(first[dim].values.tolist())
        theirs = set(second[dim].values.tolist())
        if own.isdisjoint(theirs):
            raise DataError(
                f"{both} have no {dim} in common. Give files of the same populations and years."
            )
        if own != theirs and dim in keys_of(first):
            warn(
                f"Only one of {both} has the {dim} {listing(sorted(map(str, own ^ theirs)))}, so "
                "those cells give no rates. Check the labels.",
                DataWarning,
            )
    time = time_of(first)
    if time in first.dims:
        widths = [period_widths(each, time) for each in xr.align(first, second, copy=False)]
        if not np.array_equal(widths[0], widths[1]):
            raise DataError(
                f"{both} have periods of different lengths. Download both as, say, 1x1."
            )


def side_by_side(first: xr.Dataset, second: xr.Dataset, both: str) -> xr.Dataset:
    """Join two quantities of the same populations. `both` names their files."""
    first = _without_lone_totals(first, second)
    second = _without_lone_totals(second, first)
    if set(first.dims) != set(second.dims):
        raise DataError(
            f"{both} are by {listing(first.dims)} and by {listing(second.dims)}. They must match."
        )
    if not _same_ages(first, second):
        raise DataError(f"{both} have different ages or age groups. Download both as, say, 1x1.")
    second = _spelt_like(second, first)
    _check_overlap(first, second, both)
    sizes = {str(dim): len({*first[dim].values, *second[dim].values}) for dim in first.dims}
    check_grid(sizes, both)

    first, second = xr.align(first, second.transpose(*first.dims), join="outer", copy=False)
    for name in first.data_vars:
        if name in second and not np.array_equal(first[name], second[name], equal_nan=True):
            omissions.leave_out(both, f"the second {name}", "Keep it in one file.")
    # A period that only the second file has keeps its length.
    shared = [name for name in WIDTHS if name in first.coords and name in second.coords]
    widths = {name: first[name].variable.fillna(second[name].variable) for name in shared}
    added = {name: values.variable for name, values in second.items() if name not in first}
    return first.assign(added).assign_coords(widths)


def by_country(countries: Mapping[str, xr.Dataset], source: str) -> xr.Dataset:
    first = next(iter(countries.values()))
    for name, data in countries.items():
        if set(data.variables) != set(first.variables) or not _same_ages(data, first):
            raise DataError(
                f"{source}: the files of {name} differ from the others in kind or in ages. "
                "Keep one kind."
            )
    joined = xr.concat(
        list(countries.values()),
        pd.Index(countries, name="country"),
        join="outer",
        coords="minimal",
        compat="override",
    )
    return joined.assign_coords(country=np.array(list(countries))).sortby(time_of(first))
