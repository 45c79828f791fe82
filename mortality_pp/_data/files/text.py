"""Decoding text files, and the numbers in them."""

import codecs
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError, DataWarning, warn

MISSING = {"", ".", "..", "...", ":", "na", "n/a", "#n/a", "nan", "null", "none", "missing"}
MISSING |= {"suppressed", "unreliable", "not applicable", "not available"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _declared(content: bytes) -> str | None:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    # Mostly-ASCII text in UTF-16 has a zero in every other byte.
    start = content[:400]
    for first, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[first::2].count(0) > 0.4 * len(start) and not start[1 - first :: 2].count(0):
            return name
    return None


def decoded_lines(content: bytes, source: str, encoding: str | None) -> list[str]:
    encoding = encoding or _declared(content)
    if encoding is None and b"\0" in content:
        raise DataError(f"{source} is not a text file of a known kind. Save it as CSV or xlsx.")
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"{encoding!r} is not a known encoding. Try 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding:
            raise DataError(
                f"{source}, line {line}: the text is not {encoding}. Give its encoding."
            ) from None
        text = content.decode("cp1252", errors="backslashreplace")
        warn(
            f"{source}, line {line}: the text is not UTF-8, so it is read as Western European "
            "(cp1252). The numbers are safe; if labels look wrong, give the encoding.",
            DataWarning,
        )
    # An accent can be stored in two ways, which must not make two populations.
    text = unicodedata.normalize("NFC", text)
    return re.split(r"\r\n|\r|\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _to_float(text: str, decimal: str) -> float | None:
    """Read a number with this decimal mark; None if it is not one."""
    if text.lower() in MISSING:
        return np.nan
    text = re.sub(r"""^'|^="(.*)"$""", r"\1", text).replace("\u2212", "-")
    marks = "[" + ("," if decimal == "." else ".") + " '\u2019\u00a0\u202f\u2009]"
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:{marks}\d{{3}})+|[1-9]\d?(?:{marks}\d\d)+{marks}\d{{3}})"
    if len(text) > 60 or not re.fullmatch(
        rf"[-+]?(?=.*\d){whole}(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?", text
    ):
        return None
    try:
        return float(re.sub(marks, "", text).replace(decimal, "."))
    except ValueError:
        return None


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    return cell.lower() not in MISSING and any(_to_float(cell, mark) is not None for mark in ".,")


def _readings(cells: Any, marks: str) -> list[list[float | None]]:
    def read(cell: Any, mark: str) -> float | None:
        if isinstance(cell, str):
            return _to_float(cell, mark)
        return (
            None
            if isinstance(cell, bool) or not isinstance(cell, int | float | np.number)
            else float(cell)
        )

    # Most files hold plain numbers, which one pass reads and which nearly always settle the mark.
    plain = (
        pd.Series(cells, dtype=object)
        .astype(str)
        .str.fullmatch(r"\d{1,30}(?:\.\d+)?")
        .to_numpy(bool)
    )
    if "." in marks and plain.any():
        first: Any = np.empty(len(cells), object)
        first[plain], first[~plain] = (
            cells[plain].astype(float),
            [read(cell, ".") for cell in cells[~plain]],
        )
        if None not in first.tolist() and (
            marks == "." or any(read(cell, ",") is None for cell in cells)
        ):
            return [first.tolist()]
    return [[read(cell, mark) for cell in cells] for mark in marks]


def parse_numbers(cells: pd.DataFrame, source: str, decimal: str | None) -> pd.DataFrame:
    """Convert cells, indexed by line, with the one decimal mark that reads them all."""
    codes, texts = pd.factorize(cells.to_numpy(object).ravel())

    def place(code: int) -> str:
        row, column = divmod(int(np.argmax(codes == code)), cells.shape[1])
        return (
            f"{source}, {cells.index.name} {cells.index[row]}: {cells.columns[column]} is "
            f"{texts[code]!r:.40}"
        )

    readings = sorted(_readings(texts, decimal or ".,"), key=lambda reading: reading.count(None))
    best, rival = readings[0], readings[-1]
    if None in best:
        raise DataError(
            f"{place(best.index(None))}, which is not a number written like the others. "
            "Correct it, or leave the cell empty."
        )
    numbers = np.array([*best, np.nan], float)
    if (
        None not in rival
        and (differ := np.flatnonzero(np.abs(numbers[:-1] - np.array(rival, float)) > 0)).size
    ):
        raise DataError(
            f"{place(differ[0])}, which could be {best[differ[0]]:g} or {rival[differ[0]]:g}. "
            "Give the decimal mark, '.' or ','."
        )
    return pd.DataFrame(numbers[codes].reshape(cells.shape), cells.index, cells.columns)
