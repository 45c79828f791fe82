"""From a table in any usual layout to one row a cell."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError, DataWarning, listing, warn
from ..ages import is_age
from . import agencies, names
from .sheets import Sheet
from .text import parse_numbers

_MEASURES = (*names.COUNTS, *names.RATES, "value")
_NUMERIC = (*_MEASURES, "weight", "offset", "age_width", "year_width")
_REMARKS = (
    r"|unnamed.*|notes?|comments?|freq|unit|dataflow|last_update|obs_flag|conf_status"
    r"|structure.*|openinterval"
)
_TITLE = re.compile(
    r"^(.*?),\s*(deaths|exposures?|death rates|population|life tables)\b(.*)", re.I | re.M
)
_CONTENTS = {
    "death.?rates|\\bc?mx\\b": "mx",
    "deaths?|magec|\\bdxt?\\b": "deaths",
    "expos|\\bext?\\b": "exposure",
    "pjan": "population",
}
_ALL_AGES = {"total", "all", "all_ages", "tot", "sum"}
_NO_AGE = {"unk", "unknown", "not_stated", "ns", "age_unknown"}


@dataclass(frozen=True)
class Options:
    chosen: Mapping[str, str] = field(default_factory=dict)
    time: str | None = None
    decimal: str | None = None
    select: Mapping[str, Any] = field(default_factory=dict)


class Part(NamedTuple):
    """A tidy table. Where it has a column `value`, its title or name may tell the `content`."""

    source: str
    table: pd.DataFrame
    content: str | None = None
    country: str | None = None


def _described(sheet: Sheet) -> tuple[str | None, str | None, str]:
    """Return the content, the country and the rest of an HMD title; else guess from the name."""
    if title := _TITLE.search(sheet.around):
        kinds = {
            "deaths": "deaths",
            "death rates": "mx",
            "life tables": "mx",
            "population": "population",
        }
        return kinds.get(title[2].lower(), "exposure"), title[1].strip('" '), title[3].lower()
    name = re.sub(r"[_.]", " ", re.split(r"[/\\]|, sheet ", sheet.source)[-1]).lower()
    found = next(
        (content for pattern, content in _CONTENTS.items() if re.search(pattern, name)), None
    )
    return (
        "population" if re.fullmatch(r"(\w{3,7} )?population5? txt", name) else found,
        None,
        "(cohort" * bool(re.search(r"\bc(mx|expos)", name)),
    )


def _named(cells: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Give the columns their standard names, and drop those that say nothing about a cell."""
    cells = cells.loc[
        :, [label != "" or (cells.iloc[:, i] != "").any() for i, label in enumerate(cells.columns)]
    ]
    labels = [
        names.year_of(label)
        or (str(label) if is_age(label) else names.standard(label, options.chosen))
        for label in cells.columns
    ]
    if "age" not in labels and all(map(names.year_of, labels[1:])):
        labels[0] = "age"
    if "lx" in labels and {"mx", "qx"} & set(labels):
        # In a life table dx and ex are not deaths and exposures.
        labels = [
            "" if names.plain(own) in ("ax", "lx", "dx", "tx", "ex") else label
            for own, label in zip(cells.columns, labels, strict=True)
        ]
    return cells.set_axis(labels, axis=1).loc[
        :, [not re.fullmatch(_REMARKS, label) for label in labels]
    ]


def _spread(labels: list[str]) -> tuple[str | None, dict[str, tuple[str, str]]]:
    """Find the dimension that runs along the columns, and each such column's (label, measure)."""
    if years := [label for label in labels if names.year_of(label)]:
        return "year", {label: (label, "value") for label in years}
    if "age" not in labels:
        return "age", {label: (label, "value") for label in labels if is_age(label)}
    found = {}
    for label in labels if "sex" not in labels else ():
        words = label.split("_")
        for sex, rest in ((words[0], words[1:]), (words[-1], words[:-1])):
            if (
                (measure := names.standard("_".join(rest), {}) if rest else "value") in _MEASURES
                and sex in names.SEXES
                and label not in _NUMERIC
            ):
                found[label] = (names.SEXES[sex], measure)
    plain = {sex for sex, _ in found.values()} <= {"total"} or set(labels) & set(_MEASURES)
    return (None, {}) if plain else ("sex", found)


def _text(cell: Any) -> Any:
    return (
        None if cell == "" else int(cell) if isinstance(cell, float) and cell.is_integer() else cell
    )


def _with_standard_labels(table: pd.DataFrame, source: str, options: Options) -> pd.DataFrame:
    if "sex" in table:
        known = {
            label: names.SEXES.get(names.plain(label)) for label in table["sex"].dropna().unique()
        }
        table["sex"] = table["sex"].map(known) if all(known.values()) else table["sex"]
    for key, wanted in options.select.items():
        if (name := names.standard(key, {})) in table:
            table = table[
                table[name]
                .astype(str)
                .str.lower()
                .isin([str(each).lower() for each in np.atleast_1d(wanted)])
            ]
            if table.empty:
                raise DataError(f"{source} has no rows with {key} {wanted!r}. Check the selection.")
    for name in [name for name in table if name not in (*_NUMERIC, "age", "year", "cohort")]:
        # A column that says which measure each row holds.
        measures = {label: names.standard(label, options.chosen) for label in table[name].unique()}
        if "value" in table and set(measures.values()) <= set(_MEASURES):
            keys = [key for key in table if key not in (name, "value")]
            table["_repeat"] = table.groupby([*keys, name], dropna=False).cumcount()
            by_measure = table.assign(
                **{
                    measure: table["value"].where(table[name].map(measures) == measure)
                    for measure in set(measures.values())
                }
            )
            joined = (
                by_measure.drop(columns=[name, "value"])
                .reset_index()
                .groupby([*keys, "_repeat"], dropna=False, sort=False)
                .first()
            )
            table = joined.reset_index().drop(columns="_repeat").set_index(table.index.name)
    return table


def _with_known_ages(table: pd.DataFrame, source: str) -> pd.DataFrame:
    kinds = table["age"].map({label: names.plain(label) for label in table["age"].unique()})
    if "year" in table:  # A row of sums may have its label in the first column, whichever that is.
        kinds = kinds.mask(
            table["age"].isna() & table["year"].astype(str).str.lower().isin(_ALL_AGES), "total"
        )
    counted = next((name for name in ("deaths", "value") if name in table), None)
    if counted and (lost := table.loc[kinds.isin(_NO_AGE), counted].sum()):
        warn(
            f"{source}: rows of unknown age, which add up to {lost:,.0f}, are left out.",
            DataWarning,
        )
    return table[~kinds.isin(_ALL_AGES | _NO_AGE)]


def part_of(sheet: Sheet, options: Options) -> Part:
    sheet = agencies.from_wonder(agencies.from_eurostat(sheet))
    (content, country, title), cells = _described(sheet), _named(sheet.cells, options)
    if cells.columns.has_duplicates:
        raise DataError(
            f"{sheet.source} has more than one column for "
            f"{listing(cells.columns[cells.columns.duplicated()])}. Keep one, or choose with "
            "columns=."
        )
    along, spread = _spread(list(cells.columns))
    numeric = [name for name in cells if name in spread or name in _NUMERIC]
    # Crude rates beside the counts add nothing, and are often in other units.
    if "deaths" in cells and {"exposure", "initial_exposure"} & set(cells):
        cells, numeric = (
            cells.drop(columns=list(names.RATES), errors="ignore"),
            [name for name in numeric if name not in names.RATES],
        )
    if not set(numeric) - {"weight", "offset", "age_width", "year_width"} or (
        "age" not in cells and along != "age"
    ):
        raise DataError(
            f"{sheet.source} needs the columns age, deaths and exposure (or age and mx); it has "
            f"{listing(sheet.cells.columns, 12)}. Rename them, or name them as in "
            f"columns={{'Tote': 'deaths'}}."
        )
    if "age_width" in cells:
        cells = cells.assign(
            age_width=cells["age_width"].map(
                lambda cell: np.inf if str(cell).lower() == "inf" else cell
            )
        )
    numbers, labels = (
        parse_numbers(cells[numeric], sheet.source, options.decimal or sheet.decimal),
        cells.drop(columns=numeric).map(_text),
    )
    table = pd.concat([labels, numbers.drop(columns=list(spread))], axis=1)
    if spread:
        groups: dict[str, dict[str, pd.Series]] = {}
        for column, (label, measure) in spread.items():
            groups.setdefault(label, {})[measure] = numbers[column]
        table = pd.concat(
            [table.assign(**{str(along): label}, **measures) for label, measures in groups.items()]
        )
    if sex := re.search(r"\b(female|male|total)s?\b", title) if "sex" not in table else None:
        table["sex"] = sex[1]
    if "cohort" not in table and (
        options.time == "cohort" or (options.time is None and "(cohort" in title)
    ):
        table = table.rename(columns={"year": "cohort"})
    table = _with_known_ages(_with_standard_labels(table, sheet.source, options), sheet.source)
    if table.empty:
        raise DataError(f"{sheet.source} has no rows for single ages or age groups.")
    from_eurostat = bool(table["age"].astype(str).str.match(r"Y\d|Y_").all())
    return Part(sheet.source, table, content or ("eurostat" if from_eurostat else None), country)
