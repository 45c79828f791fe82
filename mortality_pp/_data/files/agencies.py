"""The exports of Eurostat and of CDC WONDER, turned into plain tables."""

import re

import numpy as np
import pandas as pd

from ..._errors import DataError, DataWarning, listing, warn
from . import names, omissions
from .cells import Column, Sheet, as_text

_EUROSTAT_FLAGS = re.compile(r"(?<=[\d:])\s*[a-z@ ]+$", re.I)
_WONDER_DERIVED = re.compile(r".*_code$|crude_rate|age_adjusted|of_total")


def from_eurostat(sheet: Sheet) -> Sheet:
    """Unpack the keys in the first column, and take the flags off the values."""
    corner = " ".join(sheet.headings[0])
    keys = corner.partition("\\")[0].split(",")
    if not corner.lower().endswith(("\\time", "\\time_period")):
        return sheet
    packed = sheet.columns[0]
    labels = [as_text(cell).split(",") for cell in packed.distinct()]
    wrong = np.array([len(each) != len(keys) for each in labels])[packed.codes]
    if wrong.any():
        raise DataError(
            f"{sheet.source}, line {sheet.lines[wrong.argmax()]}: the first cell must hold "
            f"{', '.join(keys)}. Download the file again."
        )
    unpacked = [Column(packed.codes, np.array(each, object)) for each in zip(*labels, strict=True)]
    values = [
        column.mapped(lambda cell: _EUROSTAT_FLAGS.sub("", cell)) for column in sheet.columns[1:]
    ]
    return sheet._replace(
        headings=[*((key,) for key in keys), *sheet.headings[1:]],
        columns=[*unpacked, *values],
        decimal=".",
    )


def _warn_of_suppressed(deaths: Column, totals: np.ndarray, source: str) -> None:
    counts = pd.to_numeric(pd.Series(deaths.labels().astype(object)), errors="coerce")
    total = counts[totals].max()
    hidden = total - counts[~totals].sum()
    if hidden > 0:
        warn(
            f"{source}: {hidden:,.0f} of its {total:,.0f} deaths are in suppressed rows. "
            "Those cells are empty, not zero, so do not add the others up.",
            DataWarning,
        )


def from_wonder(sheet: Sheet) -> Sheet:
    """Drop the totals, the rates and the duplicate columns of codes."""
    own = [names.plain(" ".join(heading)) for heading in sheet.headings]
    columns = dict(zip(own, sheet.columns, strict=True))
    has_codes = any(name.endswith("_code") for name in own)
    if own[0] != "notes" or len(columns) < len(own) or not has_codes:
        return sheet

    totals = np.asarray(columns.pop("notes").labels() == "Total")
    if totals.any():
        omissions.record(sheet.source, f"{totals.sum()} rows of totals")
        if "deaths" in columns:
            _warn_of_suppressed(columns["deaths"], totals, sheet.source)
    if "year_code" in columns:  # The year itself can carry a remark, such as (provisional).
        columns["year"] = columns["year_code"]
    derived = [name for name in columns if _WONDER_DERIVED.match(name)]
    omissions.record(sheet.source, f"the codes and rates in {listing(derived, 20)}")
    kept = [name for name in columns if name not in derived]
    return sheet._replace(
        headings=[(name,) for name in kept],
        columns=[columns[name].take(~totals) for name in kept],
        lines=sheet.lines[~totals],
        decimal=".",
    )
