"""Finding the table in a file: its header, its rows, and the text around them."""

import csv
import gzip
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..._errors import DataError, listing
from ..ages import is_age
from ..limits import MOST_CELLS, MOST_FILE_BYTES
from . import names
from .text import decoded_lines, is_number

_HEADER_SEARCH = 200
Row = tuple[int, list[Any]]


class Sheet(NamedTuple):
    """Raw `cells` under their headings, the text `around` them, and any evident decimal mark."""

    source: str
    cells: pd.DataFrame
    around: str = ""
    decimal: str | None = None


def content_of(path: Path) -> bytes:
    if re.match(r"[a-z]{3,}:/", str(path)):
        raise DataError(f"{path} is an address, and only local files are read. Download it first.")
    try:
        with path.expanduser().open("rb") as file:
            content = (
                b""
                if (large := path.expanduser().stat().st_size > MOST_FILE_BYTES)
                else file.read(MOST_FILE_BYTES + 1)
            )
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_FILE_BYTES + 1)
    except OSError as error:
        raise DataError(
            f"Cannot read {path}: {error.strerror or error}. Check the path and the file."
        ) from None
    except Exception as error:  # Decompression fails in several ways.
        raise DataError(f"{path} is damaged ({error}). Download it again.") from None
    _check_size(MOST_FILE_BYTES + 1 if large else len(content), str(path))
    return content


def _check_size(size: int, source: str) -> None:
    if size > MOST_FILE_BYTES:
        raise DataError(
            f"{source} holds more than the limit of {MOST_FILE_BYTES / 1e6:.0f} MB. Split it, "
            "or keep only the rows needed."
        )


def _is_header(row: list[Any], chosen: Mapping[str, str]) -> bool:
    filled = [cell for cell in row if cell != ""]
    found = {names.standard(cell, chosen) for cell in filled}
    if len(filled) < 2:
        return False
    if "\\" in str(row[0]) and any(names.year_of(cell) for cell in row[1:]):
        return True
    if "age" in found:
        return (
            any(names.year_of(cell) for cell in filled)
            or len(
                found
                & {*names.RATES, *names.COUNTS, *names.SEXES, "year", "cohort", "value", "sex"}
            )
            > 0
        )
    years = [cell for cell in row[1:] if names.year_of(cell)]
    by_age = bool(found & {"year", "cohort"}) and sum(map(is_age, filled)) >= 2
    return by_age or (
        len(years) >= 2
        and len(years) == len(filled) - (row[0] != "")
        and not (is_age(row[0]) and not names.year_of(row[0]))
    )


def _is_note(filled: list[Any], misshapen: bool) -> bool:
    """A note starts with words, and has no numbers or not the shape of the table."""
    if is_number(filled[0]) or is_age(filled[0]):
        return False
    numbers = sum(map(is_number, filled))
    return (misshapen and numbers < 2) or (len(filled) <= 2 and not numbers)


def _table(header: Row, rows: Iterable[Row], source: str, above: str, unit: str) -> Sheet:
    """Lines of text must be whole, so that a cut or shifted one cannot pass for empty cells."""
    head = list(header[1])
    kept: dict[int, list[Any]] = {}
    notes: list[tuple[int, str]] = []
    while head[-1] == "":
        head.pop()
    for line, row in rows:
        filled = [cell for cell in row if cell != ""]
        if not filled or row[: len(head)] == head or str(row[0]).startswith("#"):
            continue
        if not kept and len(row) == len(head) + 1 and row[-1] != "" and str(row[0]) == "1":
            head.insert(0, "")  # R writes no heading for its row names.
        odd = len(filled) <= 2 or len(row) != len(head)
        if (notes and len(filled) == 1) or (odd and _is_note(filled, len(row) != len(head))):
            notes.append((line, " ".join(map(str, filled))))
            continue
        if (len(row) < len(head) and unit == "line") or any(
            cell != "" for cell in row[len(head) :]
        ):
            raise DataError(
                f"{source}, {unit} {line}: {len(row)} values for {len(head)} columns. Correct "
                "or remove it."
            )
        if notes:
            raise DataError(
                f"{source}, {unit} {notes[0][0]}: {notes[0][1]!r:.50} is not a row of the "
                "table. Remove it, or move it to the end."
            )
        kept[line] = (row + [""] * len(head))[: len(head)] if len(row) != len(head) else row
        if len(kept) * len(head) > MOST_CELLS:
            raise DataError(f"{source} has more than {MOST_CELLS:,} cells. Split it.")
    if not kept:
        raise DataError(f"{source} has a header on {unit} {header[0]}, but no rows of data.")
    cells = pd.DataFrame(
        list(kept.values()), pd.Index(kept, name=unit), pd.Index(head, dtype=object), dtype=object
    )
    return Sheet(source, cells, "\n".join([above, *(text for _, text in notes)]))


def _no_header(source: str) -> DataError:
    return DataError(
        f"{source} has no header that names an age column beside years, deaths or rates. Call "
        "them age, year, deaths "
        "and exposure, or give their names, as in columns={'Alter': 'age'}."
    )


def _split(lines: list[str], separator: str, first: int = 0) -> Iterable[Row]:
    if separator == " ":
        yield from enumerate(
            (
                [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
                if '"' in line
                else line.split()
                for line in lines
            ),
            first + 1,
        )
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield first + reader.line_num, [cell.strip() for cell in row]


def _header_at(
    lines: list[str], number: int, separator: str, chosen: Mapping[str, str]
) -> Row | None:
    """A title can read like a header, but only a real one has data below it."""
    header = next(iter(_split(lines[number : number + 1], separator, number)), (0, []))
    if not _is_header(header[1], chosen) or (
        separator == " " and re.search("[,;|]", lines[number])
    ):
        return None
    below = [row for _, row in _split(lines[number + 1 : number + 9], separator) if any(row)]
    for row in below[:2]:
        if len(row) < 2 or _is_header(row, chosen):
            break
        if any(is_number(cell) or is_age(cell) or ":" in cell for cell in row):
            return header
        if separator == " " or len(row) != len(header[1]):  # Else it may be a row of units.
            break
    return None if below else header


def _from_text(lines: list[str], source: str, chosen: Mapping[str, str]) -> Sheet:
    if not any(line.strip() for line in lines):
        raise DataError(f"{source} is empty. Save or download it again.")
    try:
        for number, separator in itertools.product(
            range(min(len(lines), _HEADER_SEARCH)), "\t;,| "
        ):
            if header := _header_at(lines, number, separator, chosen):
                rows = _split(lines[number + 1 :], separator, number + 1)
                sheet = _table(header, rows, source, "\n".join(lines[:number]), "line")
                texts = pd.unique(sheet.cells.to_numpy().ravel())
                commas = separator in "\t;|" or any(
                    "," in cell for cell in texts if cell[:1].isdigit()
                )
                return sheet._replace(decimal=None if commas else ".")
    except csv.Error as error:
        raise DataError(f"{source} is not valid CSV ({error}). Check its quotes.") from None
    raise _no_header(source)


def _from_workbook(
    content: bytes, source: str, chosen: Mapping[str, str], wanted: str | None
) -> list[Sheet]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    _check_size(sum(entry.file_size for entry in archive.infolist()), source)
    if "xl/workbook.xml" not in archive.namelist():
        raise DataError(
            f"{source} is an archive, but not an xlsx workbook. Unpack it, or save it as xlsx."
        )
    book, sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True), []
    if wanted is not None and wanted not in book.sheetnames:
        raise DataError(f"{source} has no sheet {wanted!r}; it has {listing(book.sheetnames, 20)}.")
    for page in (page for page in book.worksheets if wanted in (None, page.title)):
        page.reset_dimensions()  # Some programs state a wrong size, which would hide cells.
        values = page.iter_rows(values_only=True)
        rows = enumerate(
            (
                [
                    "" if cell is None else cell.strip() if isinstance(cell, str) else cell
                    for cell in row
                ]
                for row in values
            ),
            1,
        )
        above: list[str] = []
        for line, row in rows:
            if _is_header(row, chosen):
                sheets.append(
                    _table(
                        (line, row),
                        rows,
                        f"{source}, sheet {page.title}",
                        "\n".join([*above, page.title]),
                        "row",
                    )
                )
            elif line < _HEADER_SEARCH:
                above.append(" ".join(map(str, row)).strip())
                continue
            break
    if not sheets:
        raise _no_header(source)
    return sheets


def from_frame(frame: pd.DataFrame, source: str) -> Sheet:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    matrix = len(frame.columns) and all(map(names.year_of, frame.columns))
    frame = (
        frame.reset_index(level=named)
        if named
        else frame.rename_axis("age").reset_index()
        if matrix
        else frame
    )
    cells = frame.astype(object).where(frame.notna(), "")
    return Sheet(source, cells.set_axis(pd.Index(cells.index.to_flat_index(), name="row")))


def _from_parquet(content: bytes, source: str) -> Sheet:
    try:
        from pyarrow import parquet
    except ImportError:
        raise DataError(f"Reading {source} needs pyarrow: pip install pyarrow.") from None
    file = parquet.ParquetFile(io.BytesIO(content))
    if file.metadata.num_rows * file.metadata.num_columns > MOST_CELLS:
        raise DataError(f"{source} has more than {MOST_CELLS:,} cells. Split it.")
    return from_frame(file.read().to_pandas(), source)


def sheets_of(
    content: bytes, source: str, chosen: Mapping[str, str], encoding: str | None, sheet: str | None
) -> list[Sheet]:
    """Tell the kind of file from its content, since names mislead."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{source} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if not content.startswith((b"PK\x03\x04", b"PAR1")):
        return [_from_text(decoded_lines(content, source, encoding), source, chosen)]
    try:
        return (
            _from_workbook(content, source, chosen, sheet)
            if content.startswith(b"PK")
            else [_from_parquet(content, source)]
        )
    except (DataError, MemoryError):
        raise
    except Exception as error:  # These libraries have no one error for a damaged file.
        raise DataError(
            f"{source} is damaged ({error!r:.80}). Save or download it again."
        ) from None
