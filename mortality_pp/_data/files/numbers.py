"""Numbers as people write them, with either decimal mark."""

import re
from collections.abc import Sequence
from numbers import Number
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._errors import DataError
from .cells import LONGEST_PACKED, Column

MISSING = {"", ".", "..", "...", "\u2026", ":", "na", "n/a", "#n/a", "nan", "null", "none"}
MISSING |= {"missing", "suppressed", "unreliable", "not applicable", "not available"}
DASHES = ("-", "--", "\u2013", "\u2014", "\u2212")
_LONGEST_NUMBER = 60
_CELLS_SAMPLED = 20
# A float holds every whole number of this many digits.
_EXACT_DIGITS = 15
_POWERS_OF_TEN = np.array([float(10**power) for power in range(LONGEST_PACKED + 1)])
# What spreadsheets put around a number to keep it as text, and invisible marks.
_WRAPPING = re.compile("""^'|^="(.*)"$|[\u200b-\u200f\ufeff]""")
_SEPARATORS = {
    ".": "[, '\u2019\u00a0\u202f\u2009]",
    ",": "[. '\u2019\u00a0\u202f\u2009]",
}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    mark = _SEPARATORS[decimal]
    in_thousands = rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+"
    in_lakhs = rf"[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}}"
    whole = rf"(?:\d*|{in_thousands}|{in_lakhs})"
    return re.compile(rf"[-+]?(?=[{decimal}]?\d){whole}(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?")


_NUMBERS = {decimal: _number_pattern(decimal) for decimal in ".,"}


def _to_float(cell: object, decimal: str) -> float | None:
    """Read a cell with this decimal mark. It is NaN if empty or a dash, and None if no number."""
    if not isinstance(cell, str):
        is_numeric = isinstance(cell, Number) and not isinstance(cell, bool | complex)
        return float(cell) if is_numeric else None  # type: ignore[arg-type]
    text = _WRAPPING.sub(r"\1", cell).strip()
    if text.lower() in MISSING or text in DASHES:
        return np.nan
    if text.lower() == "inf":  # The width of an open group.
        return np.inf
    text = text.replace("\u2212", "-")
    if len(text) > _LONGEST_NUMBER or not _NUMBERS[decimal].fullmatch(text):
        return None
    return float(re.sub(_SEPARATORS[decimal], "", text).replace(decimal, "."))


def rough_number(cell: object) -> float:
    """Read a cell with whichever decimal mark fits, to judge what it is. NaN is no number."""
    for decimal in ".,":
        number = _to_float(cell, decimal)
        if number is not None:
            return number
    return np.nan


def is_number(cell: object) -> bool:
    return bool(np.isfinite(rough_number(cell)))


def holds_numbers(column: Column) -> bool:
    """Tell whether any cell is a number, even one with a flag or a sign such as 12p or $5."""
    return any(
        is_number(re.sub(r"^[^\w\s]|\s?[^\d\s]$", "", cell) if isinstance(cell, str) else cell)
        or is_number(cell)
        for cell in column.distinct()
    )


def holds_only_words(column: Column) -> bool:
    sample = column.distinct(slice(_CELLS_SAMPLED))
    has_words = any(all(_to_float(cell, mark) is None for mark in ".,") for cell in sample)
    return has_words and not holds_numbers(column)


def dashes(column: Column) -> NDArray[np.bool_]:
    """Flag the rows that hold only a dash."""
    flags = np.zeros(column.values.size, bool)
    if column.values.dtype.kind == "S":
        for dash in DASHES:
            flags |= column.values == dash.encode()
    elif column.values.dtype.kind == "O":
        flags[:] = [isinstance(cell, str) and cell.strip() in DASHES for cell in column.values]
    return flags[column.codes]


class _Fault(NamedTuple):
    """The first value that a decimal mark cannot read."""

    column: int
    code: int


def _simple_numbers(values: NDArray, decimal: str) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Flag the texts that are digits with at most a minus sign and one mark, and read those."""
    if values.dtype.kind != "S":
        return np.zeros(values.size, bool), np.empty(values.size)
    letters = values.view(np.uint8).reshape(values.size, -1).T.copy()
    is_digit = (letters >= ord("0")) & (letters <= ord("9"))
    is_mark = letters == ord(decimal)
    is_known = is_digit | is_mark | (letters == 0)
    is_negative = letters[0] == ord("-")
    is_known[0] |= is_negative
    n_digits = is_digit.sum(axis=0, dtype=np.uint8)
    simple = is_known.all(axis=0) & (n_digits > 0) & (is_mark.sum(axis=0, dtype=np.uint8) <= 1)

    # A whole number over a power of ten is exact, and much faster than NumPy's own parser.
    whole = np.zeros(values.size)
    decimals = np.zeros(values.size, np.uint8)
    is_past_mark = np.zeros(values.size, bool)
    for letter, digit, mark in zip(letters, is_digit, is_mark, strict=True):
        whole = np.where(digit, 10 * whole + (letter - ord("0")), whole)
        decimals += digit & is_past_mark
        is_past_mark |= mark
    numbers = np.where(is_negative, -whole, whole) / _POWERS_OF_TEN[decimals]

    too_long = simple & (n_digits > _EXACT_DIGITS)
    if too_long.any():
        numbers[too_long] = np.strings.replace(values[too_long], decimal.encode(), b".").astype(
            float
        )
    return simple, numbers


def _read(columns: Sequence[Column], decimal: str) -> list[NDArray[np.float64]] | _Fault:
    """Convert the distinct values of each column."""
    readings = []
    for place, column in enumerate(columns):
        values = column.values
        if values.dtype.kind == "f":
            readings.append(values)
            continue
        simple, numbers = _simple_numbers(values, decimal)
        others = np.flatnonzero(~simple)
        for code, cell in zip(others, column.distinct(others), strict=True):
            number = _to_float(cell, decimal)
            if number is None:
                return _Fault(place, int(code))
            numbers[code] = number
        readings.append(numbers)
    return readings


def numbers_if_all(column: Column) -> NDArray[np.float64] | None:
    """Read a column that is only to be judged. It gives None if any cell is no number."""
    for decimal in ".,":
        reading = _read([column], decimal)
        if not isinstance(reading, _Fault):
            return reading[0][column.codes]
    return None


def parse_numbers(
    columns: Sequence[Column], headings: Sequence[str], lines: pd.Index, source: str, marks: str
) -> list[NDArray[np.float64]]:
    """Convert columns with the one decimal mark, among `marks`, that reads them all."""

    def describe(place: int, code: int) -> str:
        column = columns[place]
        line = lines[np.argmax(column.codes == code)]
        (cell,) = column.distinct([code])
        return f"{source}, {lines.name} {line}: {headings[place]} is {cell!r:.40}"

    attempts = [_read(columns, decimal) for decimal in marks]
    faults = [attempt for attempt in attempts if isinstance(attempt, _Fault)]
    readings = [attempt for attempt in attempts if not isinstance(attempt, _Fault)]
    if not readings:
        # The mark that got further is the likelier one.
        raise DataError(
            f"{describe(*max(faults))}, which is not a number written like the others. "
            "Correct it, or leave the cell empty."
        )
    for place, (first, second) in enumerate(zip(readings[0], readings[-1], strict=True)):
        differing = np.flatnonzero((first < second) | (first > second))
        if differing.size:
            code = differing[0]
            raise DataError(
                f"{describe(place, code)}, which could be {first[code]:g} or {second[code]:g}. "
                "Give the decimal mark, '.' or ','."
            )
    return [numbers[column.codes] for numbers, column in zip(readings[0], columns, strict=True)]
