"""Deaths and exposures in the layout of the Human Mortality Database."""

import re
from typing import NamedTuple

import pandas as pd
import xarray as xr

from .._errors import DataError
from .text import parse_numbers
from .tidy import from_frame

_HEADER = ["year", "age", "female", "male", "total"]
_TITLE = re.compile(r"(.*?),\s*(deaths|exposures?|death rates|population|life tables)\b", re.I)


class _Table(NamedTuple):
    source: str
    country: str | None
    content: str | None
    time: str
    values: pd.DataFrame


def header_line(lines: list[str]) -> int | None:
    """Return the position of an HMD header, if there is one."""
    return next((i for i, line in enumerate(lines[:20]) if line.lower().split() == _HEADER), None)


def _read_table(lines: list[str], source: str) -> _Table:
    start = header_line(lines)
    if start is None:
        raise DataError(
            f"{source} lacks the header 'Year Age Female Male Total' of an HMD deaths or "
            "exposures file. A CSV file holds both and is given alone."
        )
    rows = {n: line.split() for n, line in enumerate(lines[start + 1 :], start + 2) if line.strip()}
    for number, row in rows.items():
        if len(row) != len(_HEADER):
            raise DataError(
                f"{source}, line {number}: {len(row)} values for 5 columns. "
                "Correct the line, or download the file again."
            )
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="line"), _HEADER, dtype=object)
    heading = " ".join(lines[:start]).strip()
    title = _TITLE.match(heading)
    return _Table(
        source,
        title[1] if title else None,
        title[2].lower().rstrip("s") if title else None,
        "cohort" if re.search(r"\(cohort", heading, re.I) else "year",
        table[_HEADER[:2]].join(parse_numbers(table[_HEADER[2:]], source, ".")),
    )


def _grid(table: _Table, content: str) -> xr.DataArray:
    if table.content not in (None, content):
        raise DataError(
            f"{table.source} is titled as a file of {table.content}s, not of {content}s. "
            "Give the Deaths and the Exposures file of one country."
        )
    tidy = table.values.rename(columns={"year": table.time}).melt(
        [table.time, "age"], var_name="sex", value_name="mx", ignore_index=False
    )
    return from_frame(tidy, table.source)["mx"]


def read_pair(first: tuple[list[str], str], second: tuple[list[str], str]) -> xr.Dataset:
    """Join a deaths and an exposures file, each given as (lines, name)."""
    deaths, exposure = _read_table(*first), _read_table(*second)
    if deaths.content == "exposure" or exposure.content == "death":
        deaths, exposure = exposure, deaths
    both = f"{deaths.source} and {exposure.source}"
    if deaths.country and exposure.country and deaths.country != exposure.country:
        raise DataError(
            f"{both} are for {deaths.country} and {exposure.country}. Give two files of one "
            "country."
        )
    grids = {"deaths": _grid(deaths, "death"), "exposure": _grid(exposure, "exposure")}
    left, right = grids.values()
    if left.dims != right.dims or not left["age_width"].equals(right["age_width"]):
        raise DataError(f"{both} have different layouts. Download both as, say, period 1x1.")
    if left.equals(right):
        raise DataError(f"{both} hold the same numbers. Give a Deaths and an Exposures file.")
    if not set(left[deaths.time].values) & set(right[deaths.time].values):
        raise DataError(f"{both} have no {deaths.time} in common. Download both again.")
    return xr.Dataset(dict(zip(grids, xr.align(left, right, join="outer"), strict=True)))
