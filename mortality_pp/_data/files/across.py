"""What runs across the columns: years, ages, sexes or groups, and the quantities themselves."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..keys import AXES, cell_numbers
from . import names
from .cells import Column, Sheet, as_text
from .fields import Field, Fields
from .headings import Heading, heading_of
from .units import Unit

MONEY = re.compile(r"amount|\bpensions?\b|benefit|sums? (?:as|in)sured|[$\u00a3\u20ac\u00a5]", re.I)


def _measure_column(fields: Fields, chosen: Mapping[str, str]) -> Field | None:
    """Find a column that says which quantity each row holds."""
    if any(field.name not in ("", "value") for field in fields.values):
        return None
    for field in fields.labels:
        texts = filter(None, map(as_text, field.column.distinct()))
        first = next(texts, "")
        if field.name in AXES or not heading_of([first], chosen).is_quantity:
            continue
        if all(heading_of([text], chosen).is_quantity for text in set(texts)):
            return field
    return None


def _gathered(column: Column, rows: np.ndarray, places: np.ndarray, size: int) -> Column:
    """Move some rows' cells to new places, and leave the other places empty."""
    codes = np.full(size, column.values.size, np.int32)
    codes[places] = column.codes[rows]
    empty = np.array([np.nan if column.values.dtype.kind == "f" else ""], column.values.dtype)
    return Column(codes, np.concatenate([column.values, empty])).take(slice(None))


def with_measures_across(
    fields: Fields, sheet: Sheet, chosen: Mapping[str, str]
) -> tuple[Fields, pd.Index]:
    """Give each quantity its own columns, if they take turns down the rows. Return the lines."""
    measure = _measure_column(fields, chosen)
    if measure is None or measure.column.labels().isna().any():
        return fields, sheet.lines
    labels = [field for field in fields.labels if field is not measure]
    table = pd.DataFrame({field.name: field.column.labels() for field in fields.labels})
    cells = pd.Series(cell_numbers(table, [field.name for field in labels]))
    # A cell that is given twice keeps two rows, to be refused later.
    repeats = cells.groupby([cells, table[measure.name].cat.codes]).cumcount()
    places = cells.groupby([cells, repeats], sort=False).ngroup().to_numpy()
    firsts = np.unique(places, return_index=True)[1]

    values = []
    for text in table[measure.name].cat.categories:
        rows = np.flatnonzero(table[measure.name] == text)
        quantity = heading_of([text], chosen)
        for field in fields.values:
            own = field.heading
            heading = replace(
                quantity,
                text=f"{text} {own.text}" if own.labels else text,
                labels={**own.labels, **quantity.labels},
                unit=own.unit if quantity.unit == Unit() else quantity.unit,
                doubt=quantity.doubt or own.doubt,
            )
            column = _gathered(field.column, rows, places[rows], firsts.size)
            values.append(Field(heading, column, field.place))
    labels = [replace(field, column=field.column.take(firsts)) for field in labels]
    return Fields(labels, values, fields.strays), sheet.lines[firsts]


def meaning(heading: Heading) -> str:
    """Return what must differ between any two columns of values."""
    return " ".join(
        [heading.name, *(heading.labels[dim] for dim in sorted(heading.labels))]
    ).strip()


def _without_needless_groups(values: Sequence[Field]) -> list[Field]:
    """Words that tell no two columns apart only describe them."""
    bare = [field.heading.without("group") for field in values]
    if len(set(map(meaning, bare))) < len(bare):
        return list(values)

    groups = {(field.name, field.heading.labels.get("group")) for field in values}
    groups_of_quantity = Counter(name for name, _ in groups)
    described = []
    for field, heading in zip(values, bare, strict=True):
        words = field.heading.labels.get("group", "")
        if words and (not field.name or groups_of_quantity[field.name] > 1 or MONEY.search(words)):
            heading = replace(heading, doubt=heading.doubt or words)
        described.append(replace(field, heading=heading))
    return described


def _amounts_beside_lives(values: Sequence[Field]) -> list[Field]:
    amounts = [field for field in values if "amount" in field.heading.text.lower()]
    in_lives = {field.name for field in values if field not in amounts}
    return [field for field in amounts if field.name in in_lives]


def with_one_shape(fields: Fields) -> Fields:
    """Keep the values that are labelled as most are. In a matrix, that sets a total apart."""
    amounts = _amounts_beside_lives(fields.values)
    values = _without_needless_groups([each for each in fields.values if each not in amounts])
    if {field.heading.labels.get("sex", "total") for field in values} == {"total"}:
        values = [replace(field, heading=field.heading.without("sex")) for field in values]
    values = [field if field.name else field.with_heading(name="value") for field in values]

    shapes = Counter(
        frozenset(field.heading.labels) for field in values if field.heading.is_quantity
    )
    usual = max(shapes, key=lambda shape: (shapes[shape], len(shape)), default=frozenset())

    def fits(field: Field) -> bool:
        is_shared = field.name in names.ATTRIBUTES and not field.heading.labels
        return is_shared or set(field.heading.labels) == usual

    return Fields(
        labels=fields.labels,
        values=[field for field in values if fits(field)],
        strays=[*fields.strays, *amounts, *(field for field in values if not fits(field))],
    )
