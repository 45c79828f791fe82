"""Writing tables and charts, with users' labels kept as text."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from .._data.dataset import keys_of, time_of
from .._files import Labels, unique_stems, write_failure, write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Charts and workbooks name their maker, so that a later run knows that it may replace them.
PROGRAM = "mortality-pp"
_DOTS_PER_INCH = 130
# Spreadsheets run a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def fit_paths(folder: Path, populations: Iterable[Labels]) -> dict[Labels, Path]:
    stems = unique_stems("fit", populations)
    return {labels: folder / f"{stem}.nc" for labels, stem in stems.items()}


def beside(fit_path: Path, name: str) -> Path:
    """Name another file of the same population: report_male.html beside fit_male.nc."""
    stem, suffix = name.split(".")
    return fit_path.with_name(f"{stem}{fit_path.stem.removeprefix('fit')}.{suffix}")


def with_keys(table: pd.DataFrame, data: xr.Dataset) -> pd.DataFrame:
    """Flatten a summary, and put the population's labels in front."""
    table = table.reset_index()
    scalars = [name for name, coord in data.coords.items() if not coord.ndim and name not in table]
    for name in reversed(scalars):
        table.insert(0, name, data[name].item())
    front = [*scalars, *keys_of(data)]
    return table[[*front, *table.columns.difference(front, sort=False)]]


def with_widths(table: pd.DataFrame, mx: xr.DataArray) -> pd.DataFrame:
    """Add a last column that says how many years each row spans, if any spans several."""
    time = time_of(mx)
    name = f"{time}_width"
    if name not in mx.coords:
        return table
    return table.assign(**{name: table[time].map(mx[name].to_series())})


def _inert(value: object) -> object:
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return "'" + value
    return value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    texts = {name: table[name].map(_inert) for name in table.select_dtypes(exclude="number")}
    table = table.assign(**texts).rename(columns=_inert)
    write_whole(path, table.to_csv(index=False, float_format="%.7g").encode())


def _workbook(table: pd.DataFrame, sheet: str) -> memoryview:
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        writer.book.properties.creator = PROGRAM
        table.to_excel(writer, sheet_name=sheet, index=False, freeze_panes=(1, 0))
        for row in writer.sheets[sheet].iter_rows():
            for cell in row:
                if isinstance(cell.value, str):
                    # openpyxl would store text that starts with = as a formula.
                    cell.data_type = "s"
    return content.getbuffer()


def write_xlsx(table: pd.DataFrame, path: Path) -> None:
    texts = {name: table[name].map(printable) for name in table.select_dtypes(exclude="number")}
    table = table.assign(**texts).rename(columns=printable)
    try:
        content = _workbook(table, sheet=path.stem)
    except OSError as error:  # openpyxl passes each sheet through a temporary file.
        raise write_failure(path, error) from None
    write_whole(path, content)


def write_png(figure: "Figure", path: Path) -> None:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": PROGRAM})
    write_whole(path, content.getbuffer())


def printable(text: object) -> str:
    """Keep control characters in a label from reaching the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))


def show(table: pd.DataFrame) -> None:
    print(table.map(printable).rename(columns=printable).to_string(index=False))
