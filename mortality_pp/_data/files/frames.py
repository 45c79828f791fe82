"""Tables that come with types: DataFrames and Parquet files."""

import io
from collections.abc import Hashable

import pandas as pd

from ..._errors import DataError
from ..limits import check_table_size
from .cells import Column, Sheet, as_text
from .headings import heading_of


def _heading(label: Hashable) -> tuple[str, ...]:
    return tuple(map(as_text, label)) if isinstance(label, tuple) else (as_text(label),)


def sheet_of_frame(frame: pd.DataFrame, source: str) -> Sheet:
    if frame.empty:
        raise DataError(f"{source} has no rows of data.")
    headings = [_heading(label) for label in frame.columns]
    columns = [Column.of(cells) for _, cells in frame.items()]

    # Beside headings that are all years or ages, even an index without a name holds labels.
    is_matrix = all(heading_of(heading, {}).labels for heading in headings)
    for level, name in reversed(list(enumerate(frame.index.names))):
        if (name is None and is_matrix) or (name is not None and name not in frame.columns):
            headings.insert(0, _heading(name))
            columns.insert(0, Column.of(frame.index.get_level_values(level)))
    return Sheet(source, headings, columns, pd.Index(frame.index.to_flat_index(), name="row"))


def sheet_of_parquet(content: bytes, source: str) -> Sheet:
    try:
        from pyarrow import parquet
    except ImportError:
        raise DataError(f"Reading {source} needs pyarrow: pip install pyarrow.") from None
    file = parquet.ParquetFile(io.BytesIO(content))
    check_table_size(file.metadata.num_rows * file.metadata.num_columns, source)
    return sheet_of_frame(file.read().to_pandas(), source)
