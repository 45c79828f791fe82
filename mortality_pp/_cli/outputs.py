"""Writing results whole, with users' labels kept as text."""

import shutil
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .._data.dataset import keys_of, time_of
from .._errors import DataError
from .._files import unique_stems


def check_folder(out: Path) -> Path:
    """Return the nearest folder at or above `out` that exists."""
    existing = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise DataError(f"{existing} is a file, but --out needs a folder.")
    return existing


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move to `out` only if the block succeeds."""
    scratch = Path(tempfile.mkdtemp(prefix=".mortality-pp-", dir=check_folder(out)))
    try:
        yield scratch
        files = sorted(scratch.iterdir())
        for file in files:
            if (out / file.name).is_dir():
                raise DataError(f"{out / file.name} is a folder. Move it, or choose another --out.")
        out.mkdir(parents=True, exist_ok=True)
        for file in files:
            file.replace(out / file.name)
        print(f"Wrote {', '.join(file.name for file in files)} to {out}")
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def numbered(folder: Path, stem: str, populations: list[Any], suffix: str) -> dict[Any, Path]:
    return {
        labels: folder / (name + suffix) for labels, name in unique_stems(stem, populations).items()
    }


def report_beside(fit: Path) -> Path:
    return fit.with_name(f"report{fit.stem.removeprefix('fit')}.html")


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
    if (name := f"{time}_width") not in mx.coords:
        return table
    return table.assign(**{name: table[time].map(mx[name].to_series())})


def _inert(value: Any) -> Any:
    # Spreadsheets run a cell that starts like a formula.
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return "'" + value if risky else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    texts = {name: table[name].map(_inert) for name in table.select_dtypes(exclude="number")}
    table.assign(**texts).rename(columns=_inert).to_csv(path, index=False, float_format="%.7g")


def write_xlsx(table: pd.DataFrame, path: Path) -> None:
    texts = {name: table[name].map(printable) for name in table.select_dtypes(exclude="number")}
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        table = table.assign(**texts).rename(columns=printable)
        table.to_excel(writer, sheet_name=path.stem, index=False, freeze_panes=(1, 0))
        for row in writer.sheets[path.stem].iter_rows():
            for cell in row:
                if isinstance(cell.value, str):
                    cell.data_type = (
                        "s"  # openpyxl would store text that starts with = as a formula.
                    )


def printable(text: object) -> str:
    """Keep control characters in a label from reaching the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))


def show(table: pd.DataFrame) -> None:
    print(table.map(printable).rename(columns=printable).to_string(index=False))


def population_seed(options: Namespace, data: xr.Dataset) -> int:
    """Derive a population's own seed from its labels, whatever else is fitted beside it."""
    from .._workflow.parallel import task_seed

    labels = [coord.item() for coord in data.coords.values() if not coord.ndim]
    return task_seed(options.seed, *labels) if labels else int(options.seed)


def fit_options(options: Namespace, seed: int) -> dict[str, Any]:
    return {"method": options.method, "draws": options.draws, "random_seed": seed}
