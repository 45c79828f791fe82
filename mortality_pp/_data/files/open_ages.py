"""Eurostat's open age group, which starts wherever each series' single ages end."""

import numpy as np
import pandas as pd

from ..._errors import DataError, DataWarning, warn
from ..ages import parse_age
from .layouts import Part

_OPEN = "Y_OPEN"


def _ends(part: Part) -> pd.Series:
    """Return where each row's age group ends, and NaN for the open ones."""
    try:
        ends = {
            label: sum(parse_age(str(label)))
            for label in part.table["age"].unique()
            if label != _OPEN
        }
    except ValueError as error:
        raise DataError(f"{part.source}: {error}.") from None
    return part.table["age"].map(ends)


def _series(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name not in ("age", "value")]


def with_one_open_age(parts: list[Part]) -> list[Part]:
    """Pool the oldest ages from the lowest open age of any series, so that no count is lost."""
    starts: list[float] = []
    if not all("value" in part.table and (part.table["age"] == _OPEN).any() for part in parts):
        return parts
    for part in parts:
        table = part.table.assign(end=_ends(part), one=1).dropna(subset="value")
        groups = table.groupby([*_series(part.table), "one"], dropna=False)["end"]
        starts += groups.max()[groups.count() < groups.size()].dropna().tolist()
    if not starts:
        return [part._replace(table=part.table[part.table["age"] != _OPEN]) for part in parts]
    if (lowest := min(starts)) < max(starts):
        warn(
            f"The open age group starts between {lowest:g} and {max(starts):g}, so ages from "
            f"{lowest:g} are pooled "
            "everywhere. To keep more ages, read fewer populations or years with select=.",
            DataWarning,
        )
    pooled = []
    for part in parts:
        table, old = part.table, ~(_ends(part) <= lowest).to_numpy()
        counted = table[old].assign(
            age=f"{lowest:g}+",
            known=(table["age"][old] == _OPEN).to_numpy() & table["value"][old].notna().to_numpy(),
        )
        sums = (
            counted.reset_index()
            .groupby([*_series(table), "age"], dropna=False)
            .agg({table.index.name: "last", "value": "sum", "known": "any"})
        )
        sums["value"] = sums["value"].where(sums.pop("known"), np.nan)
        pooled.append(
            part._replace(
                table=pd.concat([table[~old], sums.reset_index().set_index(table.index.name)])
            )
        )
    return pooled
