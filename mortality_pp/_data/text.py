"""Decoding text files, and the numbers in them."""

import codecs
import re
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import DataError

_MISSING = {"", ".", "..", ":", "na", "n/a", "#n/a", "nan", "null"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path, encoding: str | None) -> list[str]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content:
        raise DataError(f"{path} is not a text file. Save it as CSV, or give its encoding.")
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"{encoding!r} is not a known encoding. Try 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{path}, line {line}: the text is not {encoding or 'UTF-8'}. "
            "Save it as UTF-8, or give its encoding, such as 'cp1252'."
        ) from None
    return re.split(r"\r\n|\r|\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _to_float(text: str, decimal: str) -> float | None:
    """Read a number with this decimal mark; None if it is not one."""
    if text.lower() in _MISSING:
        return np.nan
    marks = "[" + ("," if decimal == "." else ".") + " '\u2019\u00a0\u202f]"
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:{marks}\d{{3}})+)"
    if not re.fullmatch(rf"[-+]?(?=.*\d){whole}(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?", text):
        return None
    try:
        return float(re.sub(marks, "", text).replace(decimal, "."))
    except ValueError:
        return None


def parse_numbers(cells: pd.DataFrame, source: str, decimal: str | None) -> pd.DataFrame:
    """Convert text cells, indexed by line, with the one decimal mark that reads them all."""
    texts = pd.unique(cells.to_numpy().ravel())

    def place(text: str) -> str:
        row, column = np.argwhere(cells.to_numpy() == text)[0]
        return f"{source}, line {cells.index[row]}: {cells.columns[column]} is {text!r}"

    readings = [{text: _to_float(text, mark) for text in texts} for mark in decimal or ".,"]
    readings.sort(key=lambda reading: list(reading.values()).count(None))
    best, rival = readings[0], readings[-1]
    for text, number in best.items():
        if number is None:
            raise DataError(
                f"{place(text)}, which is not a number written like the others. "
                "Correct it, or leave the cell empty."
            )
    if None not in rival.values():
        for text, number in best.items():
            if text.lower() not in _MISSING and rival[text] != number:
                raise DataError(
                    f"{place(text)}, which could be {number:g} or {rival[text]:g}. "
                    "Give the decimal mark, '.' or ','."
                )
    return cells.map(best.__getitem__).astype(float)
