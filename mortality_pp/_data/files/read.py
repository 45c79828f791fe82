"""The entry point for files."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import DataError, check_choice, listing
from ..._files import PathLike
from ..dataset import as_dataset
from . import combine, names
from .layouts import Options, Part, part_of
from .r_objects import is_r_file, r_sheets
from .sheets import content_of, from_frame, sheets_of

_HMD_NAME = re.compile(r"(?:(.+)[._])?(Deaths|Exposures|Mx)_(\d+x\d+)\.(?:txt|csv)", re.I)


def _folder(folder: Path, parts_of: Callable[[Path], list[Part]]) -> xr.Dataset:
    """Read the HMD's files by country or by kind, at the finest grouping that there is."""
    found: dict[tuple[int, ...], dict[str, dict[str, Path]]] = {}
    for path in sorted(
        path for depth in range(4) for path in folder.glob("*/" * depth + "*_*x*.*")
    ):
        if match := _HMD_NAME.fullmatch(path.name):
            country = match[1] or next(
                up.name for up in path.resolve().parents if up.name.upper() != "STATS"
            )
            found.setdefault(tuple(map(int, match[3].lower().split("x"))), {}).setdefault(
                country, {}
            )[match[2].lower()] = path
    if not found:
        raise DataError(
            f"The folder {folder} has no files named like SWE.Deaths_1x1.txt. Name a file in it."
        )
    countries = {}
    for country, files in found[min(found)].items():
        if {"deaths", "exposures"} <= set(files):
            countries[country] = combine.paired(
                parts_of(files["deaths"])[0], parts_of(files["exposures"])[0], None, None
            )
        else:
            countries[country] = combine.alone(
                parts_of(files.get("mx") or next(iter(files.values())))[0], None, None
            )
    return combine.by_country(countries, str(folder))


def _with_open_age(data: xr.Dataset, open_age: float | None) -> xr.Dataset:
    if open_age is None:
        return data
    if open_age != (last := data["age"].values[-1]):
        raise DataError(f"Only the last age, {last}, can be open, not {open_age:g}.")
    return data.assign_coords(age_width=("age", np.append(data["age_width"].values[:-1], np.inf)))


def read(
    source: PathLike | pd.DataFrame,
    exposure_source: PathLike | pd.DataFrame | None = None,
    *,
    values: str | None = None,
    columns: str | Mapping[str, str] | None = None,
    exposure: str | None = None,
    select: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    open_age: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read mortality data from a local file, a pair of files or a folder.

    It takes CSV, TSV, xlsx, Parquet, .rda and .rds, long or wide, and the downloads of the
    Human Mortality Database and its sisters, Eurostat and CDC WONDER.

    Parameters
    ----------
    source : path or pandas.DataFrame
        Deaths with exposures, deaths alone, or rates; or a folder of HMD files.
    exposure_source : path or pandas.DataFrame, optional
        The exposures or populations that go with deaths or rates.
    values : {"mx", "qx", "log_mx", "average_force", "deaths"}, optional
        What a matrix holds.
    columns : {"year", "cohort"} or mapping, optional
        What a matrix's columns are; or the meaning of unusual names, as ``{"Alter": "age"}``.
    exposure : {"central", "initial", "population"}, optional
        What the exposures are, where the file does not say: person-years, lives at the start
        plus entrants, or the population on 1 January. The result is always central.
    select : mapping, optional
        Read only the rows with these labels, as ``{"country": ["DE", "FR"]}``.
    sheet : str, optional
        The sheet of a workbook, or the object in an .rda file.
    open_age : number, optional
        The last age, where it is an open group that is not written with a plus sign.
    decimal : {".", ","}, optional
        The decimal mark, needed only where the numbers can be read both ways.
    encoding : str, optional
        Needed only for text that is neither Unicode nor Western European.

    Returns
    -------
    xarray.Dataset
        Dimensions `age`, `year` or `cohort`, and one for each key. Empty cells are NaN.

    Raises
    ------
    DataError
        If the input cannot be read with certainty.

    Examples
    --------
    >>> from pathlib import Path
    >>> text = "Age;Period;Dx;Ex\\n64;2020;3;410,5\\n65+;2020;9;380"
    >>> _ = Path("scheme.csv").write_text(text)
    >>> mpp.read("scheme.csv").age_width.values
    array([ 1., inf])
    """
    check_choice("values", values, (None, *names.RATES, "deaths"))
    check_choice("exposure", exposure, (None, "central", "initial", "population"))
    check_choice("decimal", decimal, (None, ".", ","))
    if isinstance(columns, Mapping):
        options = Options(names.choices(columns), None, decimal, select or {})
    else:
        check_choice("Unless it is a mapping, columns", columns, (None, "year", "cohort"))
        options = Options({}, columns, decimal, select or {})

    def parts_of(given: PathLike | pd.DataFrame) -> list[Part]:
        if isinstance(given, pd.DataFrame):
            sheets = [from_frame(given, "The table")]
        elif is_r_file(content := content_of(Path(given))):
            sheets = r_sheets(content, str(given), sheet)
        else:
            sheets = sheets_of(content, str(given), options.chosen, encoding, sheet)
        return [part_of(each, options) for each in sheets]

    if not isinstance(source, pd.DataFrame) and Path(source).is_dir() and exposure_source is None:
        data = _folder(Path(source), parts_of)
    else:
        parts = parts_of(source) + ([] if exposure_source is None else parts_of(exposure_source))
        halves = [part for part in parts if len({"value", *names.COUNTS} & set(part.table)) == 1]
        if len(parts) == 1:
            data = combine.alone(parts[0], values, exposure)
        elif len(parts) == 2 and (
            exposure_source is not None
            or (len(halves) == 2 and parts[0].content != parts[1].content)
        ):
            data = combine.paired(parts[0], parts[1], values, exposure)
        else:
            raise DataError(
                f"There are several tables: {listing((part.source for part in parts), 9)}. "
                "Choose one with sheet=."
            )
    for key in options.select:
        if (name := names.standard(key, {})) not in data.dims:
            raise DataError(
                f"The data have no {name!r} to select by; they have {listing(data.dims)}."
            )
    try:
        return _with_open_age(as_dataset(data), open_age)
    except DataError as error:
        raise DataError(
            f"{'The table' if isinstance(source, pd.DataFrame) else source}: {error}"
        ) from None
