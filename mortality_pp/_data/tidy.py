"""From a table with one row a cell to a grid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._errors import DataError, listing
from .ages import parse_age, spacing, whole_if_possible
from .limits import MOST_CELLS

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


def _parse_year(label: str) -> int:
    whole, _, fraction = label.replace(",", ".").partition(".")
    if not (whole.isascii() and whole.isdigit()) or fraction.strip("0") or len(whole) > 4:
        raise ValueError(f"{label!r} is not a calendar year; write years like 2012")
    return int(whole)


def _age_widths(table: pd.DataFrame, source: str) -> NDArray[np.float64]:
    stated = table.groupby("age")["age_width"].agg(["min", "max"])
    clash = stated.index[stated["min"] < stated["max"]]
    if len(clash):
        raise DataError(
            f"{source}: age groups of different widths start at {listing(clash)}. "
            "Use the same age groups in every year and population."
        )
    return np.where(stated["min"].isna(), spacing(stated.index.to_numpy()), stated["min"])


def _keys(table: pd.DataFrame, axes: list[str]) -> list[str]:
    """Return the columns that tell populations apart, leaving out those that only describe."""
    others = [name for name in table.columns if name not in (*axes, *MEASURES, "age_width")]
    others = [name for name in others if name not in ("year", "cohort")]
    keys = list(others)
    cells = len(table.drop_duplicates([*axes, *keys]))
    for name in sorted(others, key=lambda name: -table[name].nunique()):
        fewer = [key for key in keys if key != name]
        constant = table[name].nunique(dropna=False) == 1 and table[name].notna().all()
        if not constant and len(table.drop_duplicates([*axes, *fewer])) == cells:
            keys = fewer
    return keys


def from_frame(frame: pd.DataFrame, source: str = "The table") -> xr.Dataset:
    """Lay a tidy frame out on its grid. Cells without a row are NaN."""
    levels = [name for name in frame.index.names if name not in (None, "line", *frame.columns)]
    table = frame.reset_index(level=levels) if levels else frame.copy()
    if table.index.names != ["line"]:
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
        table[name] = _parsed(table[name], _parse_year, source)
    for name in measures:
        numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
        refuse(numbers.isna() & table[name].notna(), f"{name} is not a number. Correct it.")
        if name != "offset":
            refuse(numbers < 0, f"{name} is negative. Correct it, or leave the cell empty.")
        table[name] = numbers

    keys = _keys(table, axes)
    for name in keys:
        refuse(table[name].isna(), f"{name} is missing. Fill it in or remove the row.")
    dims = [*axes, *keys]
    if (repeated := table.duplicated(dims)).any():
        first = table.loc[repeated, dims].iloc[0]
        cell = ", ".join(f"{name} {value}" for name, value in first.items())
        refuse((table[dims] == first).all(axis=1), f"the cell ({cell}) is given twice. Keep one.")
    codes, labels = zip(*(pd.factorize(table[dim], sort=True) for dim in dims), strict=True)
    shape = [len(label) for label in labels]
    if math.prod(shape) > MOST_CELLS:
        sizes = " by ".join(f"{size} {dim}" for size, dim in zip(shape, dims, strict=True))
        raise DataError(f"{source} spans {sizes}: over {MOST_CELLS:,} cells. Remove extra columns.")
    grids = {name: np.full(shape, np.nan) for name in measures}
    for name, grid in grids.items():
        grid[codes] = table[name]
    coords: dict[str, Any] = {d: np.array(v.tolist()) for d, v in zip(dims, labels, strict=True)}
    coords["age_width"] = ("age", _age_widths(table, source))
    return xr.Dataset({name: (dims, grid) for name, grid in grids.items()}, coords)
