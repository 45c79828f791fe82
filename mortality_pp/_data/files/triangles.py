"""Lexis triangles: the two cohorts that pass through each age in a year."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._errors import DataError
from ..age_labels import is_age, parse_age
from ..keys import cell_numbers, count_cells
from . import omissions


def _numeric(column: pd.Series) -> NDArray[np.float64]:
    def number(label: object) -> float:
        if is_age(label):
            return parse_age(str(label))[0]
        return float(str(label)) if str(label).isdecimal() else np.nan

    return np.array([*map(number, column.cat.categories), np.nan])[column.cat.codes.values]


def _cohort_follows(table: pd.DataFrame) -> bool:
    lag = _numeric(table["year"]) - _numeric(table["age"]) - _numeric(table["cohort"])
    return bool(np.isin(lag[~np.isnan(lag)], (0, 1)).all())


def _summed(table: pd.DataFrame, labels: list[str], measures: list[str]) -> pd.DataFrame:
    _, firsts, cells = np.unique(
        cell_numbers(table, labels), return_index=True, return_inverse=True
    )
    # A cell with an empty triangle is empty.
    sums = {name: np.bincount(cells, table[name].to_numpy()) for name in measures}
    return table[labels].iloc[firsts].assign(**sums)


def may_have_triangles(table: pd.DataFrame) -> bool:
    return "triangle" in table or {"year", "cohort"} <= set(table)


def in_squares(table: pd.DataFrame, source: str, are_additive: bool) -> pd.DataFrame:
    """Add up any triangles, and drop a cohort that stands beside the year."""
    markers = ["triangle"] if "triangle" in table else []
    has_both_times = {"year", "cohort"} <= set(table)
    if has_both_times and not _cohort_follows(table):
        omissions.leave_out(
            source,
            "the column of cohorts, which is not the year less the age",
            "To read by cohort, remove the column of years.",
        )
        return table.drop(columns="cohort")

    markers += ["cohort"] if has_both_times else []
    measures = [name for name in table if table[name].dtype != "category"]
    labels = [name for name in table if name not in (*markers, *measures)]
    if count_cells(table, labels) == len(table):
        omissions.record(source, f"the column {' and '.join(markers)}, which the others imply")
        return table.drop(columns=markers)
    if count_cells(table, [*labels, *markers]) < len(table):
        return table.drop(columns=markers)  # The repeated cell will be named.
    if not are_additive or not set(measures) <= {"deaths", "exposure", "value"}:
        raise DataError(
            f"{source} is by Lexis triangles, whose rates and head counts cannot be added up. "
            "Give deaths and person-years, or use a file by age and year (1x1)."
        )
    return _summed(table, labels, measures)
