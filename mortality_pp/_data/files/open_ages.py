"""Open age groups that a table's labels do not show as such."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ..._errors import DataError, DataWarning, warn
from ..age_labels import parse_age
from ..keys import categorical, cell_numbers, rows_where, used_labels
from .layouts import Part

# Eurostat's open group, which starts wherever each series' single ages end.
_OPEN = "Y_OPEN"


def with_open_end(data: xr.Dataset) -> xr.Dataset:
    return data.assign_coords(age_width=("age", np.append(data["age_width"].values[:-1], np.inf)))


def with_open_age(data: xr.Dataset, open_age: float | None) -> xr.Dataset:
    """Follow the user's `open_age`."""
    if open_age is None:
        return data
    last = data["age"].values[-1]
    if open_age != last:
        raise DataError(f"Only the last age, {last}, can be open, not {open_age:g}.")
    return with_open_end(data)


def _open_rows(part: Part) -> NDArray[np.bool_]:
    return rows_where(part.table["age"], lambda age: age == _OPEN)


def _ends(part: Part) -> NDArray[np.float64]:
    """Return where each row's age group ends, and NaN for the open ones."""
    ages = used_labels(part.table["age"])
    try:
        ends = [np.nan if age == _OPEN else sum(parse_age(str(age))) for age in ages.cat.categories]
    except ValueError as error:
        raise DataError(f"{part.source}: {error}.") from None
    return np.array([*ends, np.nan])[ages.cat.codes.values]


def _series(part: Part) -> NDArray[np.int64]:
    return cell_numbers(part.table, [name for name in part.label_names if name != "age"])


def _open_ages(part: Part) -> list[float]:
    """Return the open age of each series that has a count in its open group."""
    counted = part.table["value"].notna().to_numpy()
    series = _series(part)
    ends = pd.Series(_ends(part)[counted]).groupby(series[counted]).max()
    return ends[ends.index.isin(series[counted & _open_rows(part)])].dropna().tolist()


def _pooled(part: Part, lowest: float) -> Part:
    table = part.table
    old = ~(_ends(part) <= lowest)
    counts = table["value"].to_numpy()[old]
    _, firsts, series = np.unique(_series(part)[old], return_index=True, return_inverse=True)
    sums = np.bincount(series, np.nan_to_num(counts))
    is_complete = np.bincount(series, _open_rows(part)[old] & ~np.isnan(counts)) > 0

    ages = table["age"].cat.categories.tolist()
    codes = np.where(old, len(ages), table["age"].cat.codes.to_numpy(np.int32))
    table = table.assign(age=categorical(codes, [*ages, f"Y_GE{lowest:g}"]))
    groups = table[old].iloc[firsts].assign(value=np.where(is_complete, sums, np.nan))
    return part._replace(table=pd.concat([table[~old], groups]))


def with_one_open_age(parts: list[Part]) -> list[Part]:
    """Pool the oldest ages from the lowest open age of any series, so that no count is lost."""
    if not all("value" in part.table and _open_rows(part).any() for part in parts):
        return parts
    starts = [age for part in parts for age in _open_ages(part)]
    if not starts:
        return [part._replace(table=part.table[~_open_rows(part)]) for part in parts]
    lowest = min(starts)
    if lowest < max(starts):
        warn(
            f"The open age group starts between {lowest:g} and {max(starts):g}, so ages from "
            f"{lowest:g} are pooled everywhere. To keep more ages, read fewer populations or "
            "years with select=.",
            DataWarning,
        )
    return [_pooled(part, lowest) for part in parts]
