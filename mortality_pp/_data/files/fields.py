"""Sorting a table's columns into those of labels and those of values."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._errors import DataError, DataWarning, listing, warn
from ..age_labels import is_age
from . import names, omissions
from .cells import Column, Sheet, as_text
from .headings import LABEL_NAMES, Heading, heading_of
from .numbers import holds_numbers, holds_only_words, numbers_if_all
from .units import Unit, split_unit

_REMARKS = re.compile(
    r"notes?|comments?|remarks?|freq|units?|dataflow|last_update|obs_flag|conf_status|structure.*"
)
_UNITS = re.compile(r"(.*_)?(units?|type|basis)")
_UNNAMED = re.compile(r"(unnamed_\d+(_level_\d+)?)?")
_NO_AGE = (*names.TOTALS, *names.UNKNOWN_AGES)


@dataclass(frozen=True, eq=False)
class Field:
    """A column with the meaning of its heading. `place` counts the columns from 1."""

    heading: Heading
    column: Column
    place: int

    @property
    def name(self) -> str:
        return self.heading.name

    @property
    def title(self) -> str:
        """Name the column for a message."""
        return f"{self.heading.text!r:.50}" if self.heading.text else f"number {self.place}"

    def with_heading(self, **changes: object) -> "Field":
        return replace(self, heading=replace(self.heading, **changes))  # type: ignore[arg-type]


class Fields(NamedTuple):
    """`labels` describe the rows. `strays` hold numbers, but do not fit among the `values`."""

    labels: list[Field]
    values: list[Field]
    strays: list[Field]


def column_titles(fields: Sequence[Field]) -> str:
    """Name columns for a message. All are named, unless there are very many."""
    return f"the column{'s' * (len(fields) > 1)} {listing((each.title for each in fields), 30)}"


def _is_unnamed(field: Field) -> bool:
    return bool(_UNNAMED.fullmatch(names.plain(field.heading.text)))


def _as_label(field: Field) -> Field:
    """Name a column of labels by its own heading, whatever that seemed to mean."""
    name = f"column_{field.place}" if _is_unnamed(field) else names.plain(field.heading.text)
    return replace(field, heading=Heading(field.heading.text, name))


def _all_cells(field: Field, test: Callable[[str], object]) -> bool:
    filled = filter(None, map(as_text, field.column.distinct()))
    return all(test(text) or names.plain(text) in _NO_AGE for text in filled)


def _is_value(field: Field) -> bool:
    heading = field.heading
    is_labelled = bool(heading.labels) and not heading.name
    # A column called population may hold their names.
    is_population = heading.is_quantity and names.plain(heading.text) in ("population", "pop")
    if is_labelled or is_population:
        return not holds_only_words(field.column)
    return heading.is_quantity or heading.name in names.ATTRIBUTES


def _column_of_ages(unknown: Sequence[Field], beside_years: bool) -> Field | None:
    """Bare numbers could be anything, so they are taken for ages only down the side of a matrix."""
    if beside_years and len(unknown) == 1:
        return unknown[0]  # Any cell that is no age will be named later.
    fitting = [
        field
        for field in unknown
        if _all_cells(field, is_age) and (beside_years or numbers_if_all(field.column) is None)
    ]
    if sum(not _is_unnamed(field) for field in fitting) > 1:
        return None
    return fitting[-1] if fitting else None  # Row numbers look like ages too, but come first.


def _column_of(dim: str, labels: Sequence[Field], across: set[str]) -> Field | None:
    unknown = [field for field in labels if field.name not in LABEL_NAMES]
    if dim == "age":
        return _column_of_ages(unknown, beside_years="year" in across)
    test = names.year_of if dim == "year" else names.sex_of
    return next((each for each in unknown if _is_unnamed(each) and _all_cells(each, test)), None)


def _with_axes_found(labels: list[Field], across: set[str]) -> list[Field]:
    """Know the sexes, ages and years by their cells, where no heading names them."""
    named = across | {"year" if field.name == "cohort" else field.name for field in labels}
    for dim in ("sex", "age", "year"):
        if dim not in named and (found := _column_of(dim, labels, across)):
            labels = [each.with_heading(name=dim) if each is found else each for each in labels]
    return labels


def _numbers_rows(field: Field) -> bool:
    """Tell whether a column is the index that R and pandas write first, without a heading."""
    if field.place > 1 or field.name in LABEL_NAMES or not _is_unnamed(field):
        return False
    numbers = numbers_if_all(field.column)
    if numbers is None or (numbers % 1).any():
        return False
    return bool(np.diff(np.sort(numbers)).all())


def _states_unit(cell: Hashable) -> bool:
    return split_unit(as_text(cell))[1] != Unit() or cell == "THS"  # Eurostat's thousands.


def _without_remarks(labels: list[Field], source: str) -> list[Field]:
    kept = []
    for field in labels:
        if _UNITS.fullmatch(field.name) and any(map(_states_unit, field.column.distinct())):
            warn(
                f"{source}: the unit in {column_titles([field])} is not applied. Put it in the "
                "heading of the numbers, as in 'exposure (thousands)' or 'exposure (initial)'.",
                DataWarning,
            )
        if _numbers_rows(field):
            omissions.record(source, "the row numbers")
        elif not _REMARKS.fullmatch(field.name):
            kept.append(_as_label(field) if _UNNAMED.fullmatch(field.name) else field)
        elif holds_numbers(field.column):
            omissions.leave_out(source, f"the remarks in {column_titles([field])}")
        else:
            omissions.record(source, f"the remarks in {column_titles([field])}")
    return kept


def refuse_repeated(meanings: Sequence[str], source: str) -> None:
    repeated = [meaning for meaning, count in Counter(meanings).items() if count > 1]
    if repeated:
        raise DataError(
            f"{source} has more than one column for {listing(repeated)}. "
            "Keep one, or choose with columns=."
        )


def _without_copies(labels: list[Field]) -> list[Field]:
    """Keep one of equal columns, as where each sex's block repeats the ages."""
    kept: list[Field] = []
    for field in labels:
        namesakes = (other.column for other in kept if other.name == field.name)
        if not any(np.array_equal(each.cells(), field.column.cells()) for each in namesakes):
            kept.append(field)
    return kept


def _has_named_quantity(fields: Sequence[Field], down: set[str]) -> bool:
    """Tell whether the headings name what to read. A lone name beside a matrix does not."""
    present = {field.name for field in fields}
    if "deaths" in present and not present.isdisjoint(names.EXPOSURES):
        return True
    free_axes = {"age", "year"} - down
    matrix = [field for field in fields if not field.name and free_axes & set(field.heading.labels)]
    return len(matrix) < 2 and not present.isdisjoint(("deaths", *names.RATES, *names.LIFE_TABLE))


def _fits_beside(field: Field, down: set[str], has_named_quantity: bool) -> bool:
    """Tell whether a column of values can be one, given the dimensions that run down the rows."""
    if has_named_quantity and field.name in ("", "value"):
        return False
    labels = field.heading.labels
    return not any(dim in down and labels[dim] != "total" for dim in labels)


def fields_of(sheet: Sheet, chosen: Mapping[str, str]) -> Fields:
    columns = zip(sheet.headings, sheet.columns, strict=True)
    fields = [
        Field(heading_of(heading, chosen), column, place)
        for place, (heading, column) in enumerate(columns, 1)
        if any(heading) or any(map(as_text, column.distinct()))
    ]
    candidates = {field.place for field in fields if _is_value(field)}
    down = {field.name for field in fields if field.place not in candidates}
    has_named_quantity = _has_named_quantity(fields, down)
    values = [
        field
        for field in fields
        if field.place in candidates and _fits_beside(field, down, has_named_quantity)
    ]
    across = {dim for field in values for dim in field.heading.labels}

    labels = []
    strays = []
    for field in fields:
        if field in values:
            continue
        is_known = field.name in (*LABEL_NAMES, "open_interval")
        # Among the columns of a matrix, numbers under an odd heading are no labels.
        in_matrix = bool(across) and field.place > values[0].place
        if (
            not is_known
            and (in_matrix or field.heading.is_quantity)
            and holds_numbers(field.column)
        ):
            strays.append(field)
            continue
        is_plain = is_known or not (field.heading.labels or field.heading.is_quantity)
        labels.append(field if is_plain else _as_label(field))

    labels = _without_copies(_without_remarks(_with_axes_found(labels, across), sheet.source))
    refuse_repeated([field.name for field in labels], sheet.source)
    return Fields(labels, values, strays)
