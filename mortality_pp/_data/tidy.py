"""From a table with one row a cell to a grid."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._errors import DataError, listing
from .ages import parse_age, spacing, whole_if_possible
from .limits import check_grid

MEASURES = ("deaths", "exposure", "mx", "weight", "offset")


def _parsed(column: pd.Series, parse: Callable[[str], Any], source: str) -> NDArray:
    codes, labels = pd.factorize(column)
    parsed = []
    for code, label in enumerate(labels):
        try:
            parsed.append(parse(str(label).strip()))
        except ValueError as error:
            row = column.index[np.argmax(codes == code)]
            raise DataError(f"{source}, {column.index.name} {row}: {error}.") from None
    return np.array(parsed)[codes]


def _parse_year(label: str) -> tuple[int, int]:
    """Return the first year of a period, and its length."""
    if match := re.fullmatch(r"(\d{4})\s*[-\u2013]\s*(\d{4})", label):
        if match[2] >= match[1]:
            return int(match[1]), int(match[2]) - int(match[1]) + 1
    elif match := re.fullmatch(
        r"'?([12][ ,.'\u00a0\u202f]\d{3}|\d{1,4})(?:[.,]0+|-01-01(?: 00:00:00)?)?", label
    ):
        return int(re.sub(r"\D", "", match[1])), 1
    raise ValueError(f"{label!r:.40} is not a calendar year; write years like 2012")


def _widths(table: pd.DataFrame, dim: str, source: str) -> pd.Series:
    stated = table.groupby(dim)[f"{dim}_width"].agg(["min", "max"])
    if len(clash := stated.index[stated["min"] < stated["max"]]):
        raise DataError(
            f"{source}: {dim} groups of different widths start at {listing(clash)}, so they "
            "overlap. "
            "Use the same groups throughout."
        )
    return stated["min"]


def _age_widths(table: pd.DataFrame, source: str) -> pd.Series:
    """Return the width of every age, with any single ages that have no row."""
    stated = _widths(table, "age", source)
    gaps = np.diff(ages := stated.index.to_numpy())
    single = (
        ages.dtype.kind == "i"
        and not (stated.iloc[:-1] > 1).any()
        and (gaps == 1).sum() > gaps.size / 2
    )
    if single and ((np.diff(gaps) < 0).any() or stated.iloc[:-1].notna().all()):
        return stated.reindex(np.arange(ages[0], ages[-1] + 1)).fillna(1.0)
    # A bare number among stated groups, such as the 0 before 1-4, fills the room that it has.
    widths = stated.fillna(pd.Series(spacing(ages), stated.index))
    if (short := (ages + widths.to_numpy())[:-1] < ages[1:] - 1e-9).any() and (
        stated.iloc[:-1] > 1
    ).any():
        end = (ages + widths.to_numpy())[short.argmax()]
        raise DataError(
            f"{source}: the age groups have a gap from age {end:g}. Add that group, with "
            "empty cells if need be."
        )
    return widths


def _keys(table: pd.DataFrame, axes: list[str]) -> list[str]:
    """Return the columns that tell populations apart, leaving out those that only describe."""
    others = [
        name
        for name in table.columns
        if name not in (*axes, *MEASURES, "age_width", "year_width", "cohort_width")
    ]
    others = [name for name in others if name not in ("year", "cohort")]
    # Row numbers and other measurements differ in most rows, and would hide repeated cells.
    others = [
        name for name in others if len(table) < 8 or table[name].nunique() <= 0.75 * len(table)
    ]
    keys = list(others)
    cells = len(table.drop_duplicates([*axes, *keys]))
    for name in sorted(others, key=lambda name: -table[name].nunique()):
        fewer = [key for key in keys if key != name]
        constant = table[name].nunique(dropna=False) == 1 and table[name].notna().all()
        if not constant and len(table.drop_duplicates([*axes, *fewer])) == cells:
            keys = fewer
    return keys


def from_frame(
    frame: pd.DataFrame, source: str = "The table", *, signed: bool = False, called: str = "mx"
) -> xr.Dataset:
    """Lay a tidy frame out on its grid. Cells without a row are NaN.

    The column `mx` may carry another measure, which is `called` so in errors and may be `signed`.
    """
    levels = [
        name for name in frame.index.names if name not in (None, "line", "row", *frame.columns)
    ]
    table = frame.reset_index(level=levels) if levels else frame.copy()
    if table.index.names not in (["line"], ["row"]):
        table.index = pd.Index(table.index.to_flat_index(), name="row")
    if table.columns.has_duplicates:
        twice = listing(table.columns[table.columns.duplicated()])
        raise DataError(f"{source} has more than one column for {twice}. Keep one.")
    measures = [name for name in MEASURES if name in table]
    if "age" not in table or not ({"deaths", "exposure"} <= set(measures) or "mx" in measures):
        raise DataError(
            f"{source} needs the columns age, deaths and exposure (or age and mx); "
            f"it has {listing(table.columns, 12)}. Rename or add them."
        )
    if table.empty:
        raise DataError(f"{source} has no rows of data.")
    axes = ["age", *[name for name in ("year", "cohort") if name in table][:1]]

    def refuse(rows: pd.Series, problem: str) -> None:
        if rows.any():
            raise DataError(
                f"{source}, {rows.index.name} {listing(rows.index[rows], 4)}: {problem}"
            )

    for name in axes:
        refuse(table[name].isna(), f"the {name} is missing. Fill it in or remove the row.")
    ages = _parsed(table["age"], parse_age, source)
    table["age"] = whole_if_possible(ages[:, 0])
    if "age_width" not in table:
        table["age_width"] = ages[:, 1]
    for name in axes[1:]:
        table[name], lengths = _parsed(table[name], _parse_year, source).T
        if (lengths > 1).any():
            table[f"{name}_width"] = lengths
    for name in measures:
        numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
        refuse(numbers.isna() & table[name].notna(), f"{name} is not a number. Correct it.")
        if name != "offset" and not signed:
            refuse(
                numbers < 0,
                f"{called if name == 'mx' else name} is negative. Correct it, or leave the "
                "cell empty.",
            )
        table[name] = numbers

    keys = _keys(table, axes)
    for name in keys:
        refuse(table[name].isna(), f"{name} is missing. Fill it in or remove the row.")
    dims = [*axes, *keys]
    if (repeated := table.duplicated(dims)).any():
        first = table.loc[repeated, dims].iloc[0]
        cell = ", ".join(f"{name} {value}" for name, value in first.items())
        refuse((table[dims] == first).all(axis=1), f"the cell ({cell}) is given twice. Keep one.")
    for name in keys:
        if table[name].map(type).nunique() > 1:
            table[name] = table[name].astype(str)
    codes, labels = zip(*(pd.factorize(table[dim], sort=True) for dim in dims), strict=True)
    shape = [len(label) for label in labels]
    check_grid(dict(zip(dims, shape, strict=True)), source)
    grids = {name: np.full(shape, np.nan) for name in measures}
    for name, grid in grids.items():
        grid[codes] = table[name]
    coords: dict[str, Any] = {d: np.array(v.tolist()) for d, v in zip(dims, labels, strict=True)}
    for name in (name for name in axes[1:] if f"{name}_width" in table):
        coords[f"{name}_width"] = (name, _widths(table, name, source).to_numpy())
    widths, data = (
        _age_widths(table, source),
        xr.Dataset({name: (dims, grid) for name, grid in grids.items()}, coords),
    )
    return data.reindex(age=widths.index.to_numpy()).assign_coords(
        age_width=("age", widths.to_numpy(float))
    )
