"""The exports of Eurostat and of CDC WONDER, turned into plain tables."""

import re

import pandas as pd

from ..._errors import DataError, DataWarning, warn
from . import names
from .sheets import Sheet


def from_eurostat(sheet: Sheet) -> Sheet:
    """Unpack the keys in the first column, and take the flags off the values."""
    cells = sheet.cells
    keys = str(cells.columns[0]).partition("\\")[0].split(",")
    if not str(cells.columns[0]).lower().endswith(("\\time", "\\time_period")):
        return sheet
    labels = cells.iloc[:, 0].astype(str).str.split(",")
    if (wrong := labels.str.len() != len(keys)).any():
        raise DataError(
            f"{sheet.source}, line {wrong.idxmax()}: the first cell must hold "
            f"{', '.join(keys)}. Download the file again."
        )
    values = cells.iloc[:, 1:].map(
        lambda cell: re.sub(r"(?<=[\d:])\s*[a-z@ ]+$", "", str(cell), flags=re.I)
    )
    table = pd.concat([pd.DataFrame(labels.tolist(), cells.index, keys), values], axis=1)
    return sheet._replace(cells=table, around=f"{sheet.around}\nEurostat", decimal=".")


def from_wonder(sheet: Sheet) -> Sheet:
    """Drop the totals and the duplicate columns of codes."""
    cells = sheet.cells.rename(columns=names.plain)
    if (
        cells.columns[0] != "notes"
        or cells.columns.has_duplicates
        or not any(name.endswith("_code") for name in cells)
    ):
        return sheet
    derived = [
        name
        for name in cells
        if name.endswith("_code") or re.match("crude_rate|age_adjusted|of_total", name)
    ]
    totals = cells["notes"] == "Total"
    if "deaths" in cells and totals.any():
        deaths = pd.to_numeric(cells["deaths"], errors="coerce")
        if (hidden := deaths[totals].max() - deaths[~totals].sum()) > 0:
            warn(
                f"{sheet.source}: {hidden:,.0f} of its {deaths[totals].max():,.0f} deaths are "
                "in suppressed rows. "
                "Those cells are empty, not zero, so do not add the others up.",
                DataWarning,
            )
    table = cells[~totals].drop(columns=["notes", *derived])
    if "year_code" in cells:  # The year itself can carry a remark, such as (provisional).
        table["year"] = cells["year_code"]
    return sheet._replace(cells=table, decimal=".")
