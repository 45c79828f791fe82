"""From a table with one row a cell to a grid."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from .._errors import DataError, DataWarning, listing, warn
from .age_labels import parse_age, parse_ages
from .ages import spacing, whole_if_possible
from .keys import AXES, categorical, choose_keys, used_labels, with_one_spelling
from .limits import check_grid

MEASURES = ("deaths", "exposure", "mx", "weight", "offset")
WIDTHS = ("age_width", "year_width", "cohort_width")
_SIGNED = ("offset", "log_mx")

_PERIOD = re.compile(r"(\d{4})\s*[-\u2013]\s*(\d{4})")
# A year may have been saved as 2,012, as 2012.0 or as its first day, or flagged as provisional.
PROVISIONAL = r" ?(?:\*+|[pre]|\((?:[pre]|provisional)\))"
_YEAR = re.compile(
    r"'?([12][ ,.'\u00a0\u202f]\d{3}|\d{1,4})"
    rf"(?:[.,]0+|-01-01(?: 00:00:00)?|(?<=\d{{4}}){PROVISIONAL})?"
)


class _Dimension(NamedTuple):
    """Sorted `labels`, the place of each row among them, and the labels' widths, if any."""

    labels: NDArray
    places: NDArray[np.integer]
    widths: NDArray[np.float64] | None = None


def _refuse(table: pd.DataFrame, rows: ArrayLike, problem: str, source: str) -> None:
    if np.any(rows):
        lines = table.index[np.asarray(rows)].unique()
        raise DataError(f"{source}, {lines.name} {listing(lines, 4)}: {problem}")


def _texts(column: pd.Series, parse: Callable[[str], object], source: str) -> list[str]:
    """Return a column's labels as texts, and refuse the first that cannot be parsed."""
    texts = [str(label).strip() for label in column.cat.categories]
    for code, text in enumerate(texts):
        try:
            parse(text)
        except ValueError as error:
            line = column.index[np.argmax(column.cat.codes.values == code)]
            raise DataError(f"{source}, {column.index.name} {line}: {error}.") from None
    return texts


def _parse_year(label: str) -> tuple[int, int]:
    """Return the first year of a period, and its length."""
    if (match := _PERIOD.fullmatch(label)) and match[2] >= match[1]:
        return int(match[1]), int(match[2]) - int(match[1]) + 1
    if match := _YEAR.fullmatch(label):
        return int(re.sub(r"\D", "", match[1])), 1
    raise ValueError(f"{label!r:.40} is not a calendar year; write years like 2012")


def _one_width_each(starts: NDArray, widths: ArrayLike, dim: str, source: str) -> pd.Series:
    stated = pd.Series(widths).groupby(starts).agg(["min", "max"])
    clashing = stated.index[stated["min"] < stated["max"]]
    if len(clashing):
        raise DataError(
            f"{source}: {dim} groups of different widths start at {listing(clashing)}, "
            "so they overlap. Use the same groups throughout."
        )
    return stated["min"]


def _all_age_widths(stated: pd.Series, source: str) -> pd.Series:
    """Return the width of every age, with any single ages that have no row."""
    ages = stated.index.to_numpy()
    gaps = np.diff(ages)
    before_last = stated.iloc[:-1]
    grouped = (before_last > 1).any()
    mostly_single = ages.dtype.kind == "i" and not grouped and (gaps == 1).sum() > gaps.size / 2
    # Gaps that only grow, as in 0, 1, 2, 5, 10, are groups rather than missing rows.
    if mostly_single and ((np.diff(gaps) < 0).any() or before_last.notna().all()):
        return stated.reindex(np.arange(ages[0], ages[-1] + 1)).fillna(1.0)
    # A bare number among stated groups, such as the 0 before 1-4, fills the room that it has.
    widths = stated.fillna(pd.Series(spacing(ages), stated.index))
    ends = ages + widths.to_numpy()
    short = ends[:-1] < ages[1:] - 1e-9
    if grouped and short.any():
        raise DataError(
            f"{source}: the age groups have a gap from age {ends[short.argmax()]:g}. "
            "Add that group, with empty cells if need be."
        )
    return widths


def _of_rows(column: pd.Series, places: NDArray) -> NDArray[np.integer]:
    """Spread the places of a column's labels over its rows, in as few bytes as will do."""
    return places.astype(np.min_scalar_type(places.max()))[column.cat.codes.values]


def _placed(column: pd.Series, starts: NDArray, widths: pd.Series) -> _Dimension:
    places = _of_rows(column, widths.index.get_indexer(starts))
    return _Dimension(widths.index.to_numpy(), places, widths.to_numpy(float))


def _ages(table: pd.DataFrame, source: str) -> _Dimension:
    column = used_labels(table["age"])
    starts, widths = parse_ages(_texts(column, parse_age, source))
    starts = whole_if_possible(starts)
    if "age_width" in table:
        stated = _one_width_each(starts[column.cat.codes], table["age_width"].values, "age", source)
    else:
        stated = _one_width_each(starts, widths, "age", source)
    return _placed(column, starts, _all_age_widths(stated, source))


def _periods(table: pd.DataFrame, dim: str, source: str) -> _Dimension:
    column = used_labels(table[dim])
    starts, lengths = np.array(
        [_parse_year(text) for text in _texts(column, _parse_year, source)]
    ).T
    stated = _one_width_each(starts, lengths, dim, source)
    periods = _placed(column, starts, stated)
    if (lengths > 1).any():
        return periods._replace(widths=stated.to_numpy())
    if f"{dim}_width" in table:
        given = _one_width_each(starts[column.cat.codes], table[f"{dim}_width"].values, dim, source)
        return periods._replace(widths=given.to_numpy())
    return periods._replace(widths=None)


def _populations(column: pd.Series) -> _Dimension:
    column = used_labels(column)
    labels = column.cat.categories.tolist()
    if len({type(label) for label in labels}) > 1:
        labels = [str(label) for label in labels]
    order, distinct = pd.factorize(pd.Series(labels, dtype=object), sort=True)
    return _Dimension(np.array(distinct.tolist()), _of_rows(column, order))


def _dimensions(table: pd.DataFrame, source: str) -> dict[str, _Dimension]:
    labelled = [name for name, dtype in table.dtypes.items() if dtype == "category"]
    for name in labelled:
        _refuse(
            table,
            table[name].isna(),
            f"the {name} is missing. Fill it in or remove the row.",
            source,
        )
    dimensions = {"age": _ages(table, source)}
    for name in labelled:
        if name in ("year", "cohort"):
            dimensions[name] = _periods(table, name, source)
    return dimensions | {name: _populations(table[name]) for name in labelled if name not in AXES}


def _refuse_repeats(
    table: pd.DataFrame, cells: NDArray, dimensions: dict[str, _Dimension], source: str
) -> None:
    taken = np.zeros(cells.max() + 1, bool)
    taken[cells] = True
    if np.count_nonzero(taken) == cells.size:
        return
    row = np.argmax(pd.Index(cells).duplicated())
    cell = ", ".join(f"{name} {dim.labels[dim.places[row]]}" for name, dim in dimensions.items())
    _refuse(table, cells == cells[row], f"the cell ({cell}) is given twice. Keep one.", source)


def grid_of(table: pd.DataFrame, source: str) -> xr.Dataset:
    """Lay a table out on its grid. Cells without a row are NaN.

    Categorical columns become dimensions, and the others variables. The index names the rows.
    """
    dimensions = _dimensions(table, source)
    measures = [name for name in table if name not in (*dimensions, *WIDTHS)]
    for name in measures:
        if name not in _SIGNED:
            problem = f"{name} is negative. Correct it, or leave the cell empty."
            _refuse(table, table[name] < 0, problem, source)

    sizes = {name: dim.labels.size for name, dim in dimensions.items()}
    check_grid(sizes, source)
    shape = tuple(sizes.values())
    cells = np.ravel_multi_index([dim.places for dim in dimensions.values()], shape)
    _refuse_repeats(table, cells, dimensions, source)

    data = xr.Dataset(coords={name: dim.labels for name, dim in dimensions.items()})
    for name, dim in dimensions.items():
        if dim.widths is not None:
            data.coords[f"{name}_width"] = (name, dim.widths)
    for name in measures:
        grid = np.full(shape, np.nan)
        grid.put(cells, table[name].values)
        data[name] = (list(dimensions), grid)
    return data


def _flat(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    """Turn named index levels into columns, and check that the usual columns are there."""
    levels = [name for name in frame.index.names if name not in (None, *frame.columns)]
    table = frame.reset_index(level=levels) if levels else frame.copy()
    table.index = pd.Index(table.index.to_flat_index(), name="row")
    if table.columns.has_duplicates:
        twice = listing(table.columns[table.columns.duplicated()])
        raise DataError(f"{source} has more than one column for {twice}. Keep one.")
    if "age" not in table or not ({"deaths", "exposure"} <= set(table) or "mx" in table):
        raise DataError(
            f"{source} needs the columns age, deaths and exposure (or age and mx); "
            f"it has {listing(table.columns, 12)}. Rename them, or pass it to mortality_pp.read."
        )
    if table.empty:
        raise DataError(f"{source} has no rows of data.")
    return table


def _warn_of_merged(table: pd.DataFrame, merged: Sequence[str], source: str) -> None:
    for name in merged:
        labels = table[name].cat.categories
        if all(isinstance(label, str) for label in labels):
            warn(
                f"{source}: the {name} labels ({listing(labels)}) share no cell, so they are "
                "taken as one population. Select the rows of one, or drop that column.",
                DataWarning,
            )


def from_frame(frame: pd.DataFrame, source: str = "The table") -> xr.Dataset:
    """Lay out a frame that has the standard names."""
    table = _flat(frame, source)
    numeric = [name for name in (*MEASURES, *WIDTHS) if name in table]
    for name in table:
        if name in numeric:
            numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
            unread = numbers.isna() & table[name].notna()
            _refuse(table, unread, f"{name} is not a number. Correct it.", source)
            table[name] = numbers
        else:
            codes, labels = pd.factorize(table[name])
            table[name] = categorical(codes, labels.tolist())

    # Beside the year, a cohort adds nothing.
    axes = [name for name in AXES if name in table][:2]
    keys = choose_keys(table, axes, [name for name in table if name not in (*AXES, *numeric)])
    _warn_of_merged(table, keys.merged, source)
    table = with_one_spelling(table[[*axes, *keys.kept, *numeric]], keys.kept, source)
    return grid_of(table, source)
