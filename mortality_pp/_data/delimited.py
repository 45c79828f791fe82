"""Tidy CSV files."""

import csv
import re

import pandas as pd
import xarray as xr

from .._errors import DataError
from .text import parse_numbers
from .tidy import MEASURES, from_frame

_SYNONYMS = {
    "ages": "age",
    "years": "year",
    "period": "year",
    "death": "deaths",
    "dx": "deaths",
    "exposures": "exposure",
    "gender": "sex",
    "weights": "weight",
}


def _column_name(text: str) -> str:
    name = re.sub(r"\s+", "_", text.strip().lower())
    return _SYNONYMS.get(name, name)


def _find_header(lines: list[str], source: str) -> tuple[int, str]:
    for number, line in enumerate(lines[:100]):
        for separator in ",;\t|":
            names = map(_column_name, next(csv.reader([line], delimiter=separator)))
            if separator in line and "age" in names:
                return number, separator
    raise DataError(
        f"{source} has no header row with an 'age' column. A CSV file needs the columns age, year, "
        "deaths and exposure; an HMD deaths file needs its exposures file too."
    )


def _read_cells(lines: list[str], source: str) -> tuple[pd.DataFrame, str]:
    start, separator = _find_header(lines, source)
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    names = [_column_name(name) for name in next(reader)]
    while not names[-1]:
        names.pop()
    rows = {}
    for row in reader:
        row, line = [cell.strip() for cell in row], start + reader.line_num
        if not any(row) or [_column_name(cell) for cell in row[: len(names)]] == names:
            continue
        if len(row) < len(names) or any(row[len(names) :]):
            raise DataError(
                f"{source}, line {line}: {len(row)} values for {len(names)} columns. "
                "Correct or remove the line."
            )
        rows[line] = row[: len(names)]
    index = pd.Index(rows, name="line")
    return pd.DataFrame(list(rows.values()), index, names, dtype=object), separator


def read_delimited(lines: list[str], source: str, decimal: str | None) -> xr.Dataset:
    try:
        table, separator = _read_cells(lines, source)
    except csv.Error as error:
        raise DataError(f"{source} is not valid CSV ({error}). Check its quotes.") from None
    numeric = table.columns.isin([*MEASURES, "age_width"])
    cells = table.loc[:, numeric]
    if "age_width" in cells:
        cells = cells.replace({"age_width": {"inf": "1e999", "Inf": "1e999"}})
    if separator == "," and not cells.map(lambda text: "," in text).any(axis=None):
        decimal = decimal or "."
    labels = table.loc[:, ~numeric]
    numbers = parse_numbers(cells, source, decimal)
    return from_frame(pd.concat([labels.where(labels != ""), numbers], axis=1), source)
