"""The Society of Actuaries' tables, as CSV and as XTbML."""

import re
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree import ElementTree

import pandas as pd

from ..._errors import DataError, listing
from .cells import Column, Sheet
from .text import lines_of, split

_CSV_HEADER = "row\\column"
# The same site serves other rates by age in the same layout.
_OTHER_CONTENT = re.compile(
    r"projection|improvement|scale|lapse|terminat|incidence|claim|selection|remarriage|recovery",
    re.I,
)


class _Export(NamedTuple):
    """What a file says of its tables, and their rows of age and rate."""

    n_tables: int
    axes: Sequence[str]
    content: str
    scaling: str
    rows: Sequence[Sequence[str]]
    lines: pd.Index


def is_soa_csv(content: bytes) -> bool:
    return bool(re.search(rb'(?im)^"?row\\column"?,', content[:50_000]))


def is_xtbml(content: bytes) -> bool:
    return b"<XTbML" in content[:1000]


def _sheet(export: _Export, source: str) -> Sheet:
    has_durations = any("duration" in axis.lower() for axis in export.axes)
    if has_durations or any(len(row) > 2 for row in export.rows):
        raise DataError(
            f"{source} is a select table, or another with two axes, so an age has several rates. "
            "Save the ultimate rates alone, under the headings age and qx."
        )
    if export.n_tables > 1:
        raise DataError(
            f"{source} holds {export.n_tables} tables, as select and ultimate rates do. "
            "Save one alone, under the headings age and qx."
        )
    if any("age" not in axis.lower() for axis in export.axes):
        raise DataError(f"{source} is by {listing(export.axes)}, not by age. Choose another table.")
    if _OTHER_CONTENT.search(export.content):
        raise DataError(
            f"{source} holds {export.content!r:.50}, not mortality. Choose another table."
        )
    if export.scaling.strip("0. "):
        raise DataError(
            f"{source} has the scaling factor {export.scaling:.20}. "
            "Save the unscaled rates under the headings age and qx."
        )
    if not export.rows:
        raise DataError(f"{source} has no rows of data. Download it again.")
    ages = Column.of([row[0] for row in export.rows])
    rates = Column.of([row[1] if len(row) > 1 else "" for row in export.rows])
    return Sheet(source, [("age",), ("qx",)], [ages, rates], export.lines, decimal=".")


def sheet_of_soa_csv(content: bytes, source: str) -> Sheet:
    facts: dict[str, list[str]] = {}
    rows: dict[int, list[str]] = {}
    n_tables = 0
    for line, cells in split(lines_of(content), ","):
        while cells and not cells[-1].strip():
            cells.pop()
        if not cells:
            continue
        key = cells[0].strip().lower()
        if key == _CSV_HEADER:
            n_tables += 1
        elif n_tables == 1 and not re.match(r"table|.*:$", key):
            rows[line] = cells
        else:
            facts.setdefault(key.rpartition(">")[2].rstrip(":"), cells[1:])
    export = _Export(
        n_tables=n_tables,
        axes=facts.get("id", []),
        content=" ".join(facts.get("content type", [])),
        scaling=" ".join(facts.get("scaling factor", [])),
        rows=list(rows.values()),
        lines=pd.Index(list(rows), name="line"),
    )
    return _sheet(export, source)


def sheet_of_xtbml(content: bytes, source: str) -> Sheet:
    if b"<!ENTITY" in content:  # Entities can expand without limit, and no table needs them.
        raise DataError(f"{source} defines XML entities, which XTbML does not. Download it again.")
    try:
        root = ElementTree.fromstring(content.decode().lstrip())
    except ElementTree.ParseError as error:
        raise DataError(f"{source} is damaged ({error}). Download it again.") from None
    rows = [(cell.get("t", ""), cell.text or "") for cell in root.iterfind(".//{*}Y")]
    export = _Export(
        n_tables=len(root.findall("{*}Table")),
        axes=[axis.get("id", "age") for axis in root.iterfind(".//{*}AxisDef")],
        content=root.findtext(".//{*}ContentType", ""),
        scaling=root.findtext(".//{*}ScalingFactor", ""),
        rows=rows,
        lines=pd.RangeIndex(1, len(rows) + 1, name="value"),
    )
    return _sheet(export, source)
