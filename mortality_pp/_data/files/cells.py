"""A table as it was found: cells under headings, not yet interpreted."""

import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.dtypes import StringDType
from numpy.typing import NDArray

from ..keys import categorical
from ..limits import check_table_size

# The number of a line or row, and its cells. An empty cell is "".
Row = tuple[int, list]

# As Python objects, cells take ten times their size, so only this many are held at once.
_CELLS_IN_BLOCK = 200_000


def as_label(cell: Hashable) -> Hashable:
    if isinstance(cell, str):
        # An accent can be stored in two ways, which must not make two populations.
        return unicodedata.normalize("NFC", cell.replace("\ufeff", "")).strip() or None
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def as_text(cell: Hashable) -> str:
    label = as_label(cell)
    return "" if label is None else str(label)


class Column(NamedTuple):
    """Row i holds `values[codes[i]]`, so most work is done once for each distinct cell."""

    codes: NDArray[np.int32]
    values: NDArray

    @classmethod
    def of(cls, cells: Iterable[Hashable]) -> "Column":
        series = (
            cells if isinstance(cells, pd.Series | pd.Index) else pd.Series(cells, dtype=object)
        )
        if isinstance(series.dtype, np.dtype) and series.dtype.kind == "f":
            return cls(np.arange(len(series), dtype=np.int32), series.to_numpy(float))
        codes, distinct = pd.factorize(series, use_na_sentinel=False)
        values = ["" if pd.isna(cell) is True else cell for cell in distinct.tolist()]
        return cls(codes.astype(np.int32), np.fromiter(values, object, len(values)))

    def labels(self) -> pd.Categorical:
        return categorical(self.codes, [as_label(cell) for cell in self.values.tolist()])

    def cells(self) -> NDArray:
        return self.values[self.codes]

    def take(self, rows: NDArray | slice) -> "Column":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Column(codes.astype(np.int32), self.values[used])

    def mapped(self, change: Callable[[str], str]) -> "Column":
        texts = [change(as_text(cell)) for cell in self.values.tolist()]
        return Column(self.codes, np.array(texts, StringDType()))


class Sheet(NamedTuple):
    """`headings[j]` are the cells above `columns[j]`, and `lines` number the rows.

    `title` is the text above the table, and `notes` that below. `decimal` is the decimal mark,
    if the kind of file settles it.
    """

    source: str
    headings: Sequence[tuple[str, ...]]
    columns: Sequence[Column]
    lines: pd.Index
    title: str = ""
    notes: str = ""
    decimal: str | None = None


def _block(cells: list, typed: bool) -> Column:
    codes, values = pd.factorize(np.fromiter(cells, object, len(cells)))
    if not typed:
        values = np.strings.strip(values.astype(StringDType()))
    return Column(codes.astype(np.int32), values)


def _joined(blocks: list[Column]) -> Column:
    start = 0
    for block in blocks:
        block.codes[:] += start
        start += block.values.size
    codes = np.concatenate([block.codes for block in blocks])
    values = np.concatenate([block.values for block in blocks])
    blocks.clear()
    return Column(codes, values)


def columns_of(
    rows: Iterable[Row], width: int, source: str, typed: bool
) -> tuple[list[Column], NDArray[np.int32]]:
    """Pack rows of one width into columns, and return their numbers too.

    Cells are all text, unless they are `typed`.
    """
    blocks: list[list[Column]] = [[] for _ in range(width)]
    line_blocks: list[NDArray[np.int32]] = []
    cells: list = []
    lines: list[int] = []

    def pack() -> None:
        for place, column in enumerate(blocks):
            column.append(_block(cells[place::width], typed))
        line_blocks.append(np.array(lines, np.int32))
        check_table_size(width * sum(map(len, line_blocks)), source)
        cells.clear()
        lines.clear()

    for line, row in rows:
        cells += row
        lines.append(line)
        if len(cells) >= _CELLS_IN_BLOCK:
            pack()
    pack()
    return [_joined(column) for column in blocks], np.concatenate(line_blocks)
