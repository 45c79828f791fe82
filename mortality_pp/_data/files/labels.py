"""The labels of the rows: which rows are cells, and which columns tell populations apart.

A table here has a categorical column for each kind of label, and its index numbers the lines.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._errors import DataError, DataWarning, listing, warn
from ..age_labels import is_age
from ..keys import AXES, categorical, choose_keys, folded, relabelled, rows_where, used_labels
from . import names, omissions
from .fields import Field, column_titles
from .headings import LABEL_NAMES
from .measures import Numbers, adds_up
from .numbers import holds_numbers, numbers_if_all

_TRUE = ("true", "t", "1", "yes")
_CODE = re.compile(r"(.*_)?(code|id|fips|iso\d?)")
# Past this many distinct cells, a column of fractions is not even tried as a key.
_MOST_FRACTIONS_IN_KEY = 50_000


def is_measurement(field: Field) -> bool:
    if field.name in AXES or field.column.values.size <= _MOST_FRACTIONS_IN_KEY:
        return False
    numbers = numbers_if_all(field.column)
    return numbers is not None and bool((numbers % 1 > 0).any())


def _with_open_interval(table: pd.DataFrame) -> pd.DataFrame:
    """Add a plus sign to the ages that R's readers of the HMD flag as open."""
    is_open = rows_where(table["open_interval"], lambda flag: names.plain(flag) in _TRUE)
    ages = table["age"].cat.categories.tolist()
    codes = table["age"].cat.codes.to_numpy(np.int32)
    codes = np.where(is_open & (codes >= 0), codes + len(ages), codes)
    opened = [f"{age}+" if is_age(f"{age}+") else age for age in ages]
    return table.drop(columns="open_interval").assign(age=categorical(codes, [*ages, *opened]))


def label_table(labels: Sequence[Field], lines: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame({field.name: field.column.labels() for field in labels}, index=lines)
    if "open_interval" in table and "age" in table:
        table = _with_open_interval(table)
    return table


def with_standard_sexes(table: pd.DataFrame) -> pd.DataFrame:
    if "sex" not in table or not all(map(names.sex_of, used_labels(table["sex"]).cat.categories)):
        return table
    return table.assign(sex=relabelled(table["sex"], names.sex_of))


def is_selected(name: str, label: Hashable, select: Mapping[str, object]) -> bool:
    """Tell whether a label passes the user's selection, whose keys are standard names."""
    if select.get(name, ...) is ...:
        return True

    def spelling(label: Hashable) -> Hashable:
        return (name == "sex" and names.sex_of(label)) or folded(str(label))

    return spelling(label) in map(spelling, np.atleast_1d(np.asarray(select[name], object)))


def selected_rows(
    table: pd.DataFrame, select: Mapping[str, object], source: str
) -> NDArray[np.bool_]:
    rows = np.ones(len(table), bool)
    for name in select:
        if name in table and table[name].dtype == "category":
            rows &= rows_where(table[name], partial(is_selected, name, select=select))
            if not rows.any():
                raise DataError(
                    f"{source} has no rows with {name} {select[name]!r}. Check the selection."
                )
    return rows


def _total_rows(table: pd.DataFrame) -> NDArray[np.bool_]:
    totals = np.zeros(len(table), bool)
    lacks_label = table[[name for name in LABEL_NAMES if name in table]].isna().any(axis=1).values
    for name in table:
        says_total = rows_where(table[name], lambda label: names.plain(label) in names.TOTALS)
        # A row of sums may have its label in the first column, whichever that is.
        totals |= says_total if name in AXES else says_total & lacks_label
    return totals


def _are_sums(column: Numbers, totals: NDArray[np.bool_], parts: NDArray[np.bool_]) -> bool:
    stated = np.nansum(column[totals])
    actual = np.nansum(column[parts])
    if not stated or not actual or not np.isfinite(stated / actual):
        return not stated
    levels = max(round(stated / actual), 1)  # Subtotals and a grand total count each cell twice.
    return adds_up(stated, levels * actual)


def _lines(table: pd.DataFrame, rows: NDArray[np.bool_]) -> str:
    return f"{table.index.name} {listing(table.index[rows])}"


def rows_of_cells(
    table: pd.DataFrame, numbers: Sequence[Numbers], selected: NDArray[np.bool_], source: str
) -> NDArray[np.bool_]:
    """Flag the selected rows that are neither totals nor of unknown age."""
    totals = _total_rows(table) & selected
    cells = selected & ~totals
    if totals.any():
        if all(_are_sums(column, totals, cells) for column in numbers):
            omissions.record(source, f"the totals on {_lines(table, totals)}")
        else:
            omissions.leave_out(
                source,
                f"the totals on {_lines(table, totals)}, which are not the sums of the other rows",
                "Check that no row is missing.",
            )
    if "age" not in table:
        return cells

    unknown = cells & rows_where(table["age"], lambda age: names.plain(age) in names.UNKNOWN_AGES)
    if unknown.any():
        what = f"the rows of unknown age, on {_lines(table, unknown)}"
        if lost := sum(np.nansum(column[unknown]) for column in numbers):
            omissions.leave_out(source, f"{what}, which add up to {lost:,.0f}")
        else:
            omissions.record(source, what)
    return cells & ~unknown


def _counts_rows(field: Field) -> bool:
    numbers = numbers_if_all(field.column)
    return numbers is not None and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _warn_of_merged(column: pd.Series, source: str) -> None:
    labels = used_labels(column).cat.categories
    # Sparse labels are flags, and bands of age are no populations.
    if column.isna().any() or all(map(is_age, labels)):
        return
    example = {column.name: labels[:2].tolist()}
    warn(
        f"{source}: the {column.name} labels ({listing(labels)}) share no cell, so that column is "
        "dropped and they are taken as one population. To keep them apart, select them, as in "
        f"select={example}.",
        DataWarning,
    )


def with_keys_only(
    table: pd.DataFrame,
    labels: Sequence[Field],
    source: str,
    cells_in_row: int,
    select: Mapping[str, object],
) -> pd.DataFrame:
    """Drop the columns that tell no cells apart, and say so."""
    axes = [name for name in (*AXES, "triangle") if name in table]
    others = [name for name in table if name not in axes]
    keys = choose_keys(table, axes, others, cells_in_row=cells_in_row, wanted=select)
    with_numbers = []
    for field in labels:
        if field.name not in others or field.name in keys.kept:
            continue
        if holds_numbers(field.column):
            is_code = field.name in keys.implied and _CODE.fullmatch(field.name)
            if not is_code and not _counts_rows(field):
                with_numbers.append(field)
                continue
        elif field.name in keys.merged:
            _warn_of_merged(table[field.name], source)
        omissions.record(source, f"{column_titles([field])}, which tells no cells apart")
    if with_numbers:
        omissions.leave_out(
            source,
            column_titles(with_numbers),
            "To use a column, say what it means, as in columns={'Tote': 'deaths'}.",
        )
    return table[[*axes, *keys.kept]]
