"""The entry point for files."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError, check_choice
from . import hmd
from .dataset import as_dataset
from .delimited import read_delimited
from .text import read_lines


def read(
    source: str | os.PathLike[str] | pd.DataFrame,
    exposure_source: str | os.PathLike[str] | None = None,
    *,
    open_age: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read mortality data from a tidy table or from a pair of HMD files.

    Parameters
    ----------
    source : path or pandas.DataFrame
        A tidy table with the columns `age`, `year`, `deaths` and `exposure` (or `mx`)
        and a column for each further key; or a Human Mortality Database deaths file.
    exposure_source : path, optional
        The exposures file that goes with an HMD deaths file.
    open_age : number, optional
        The last age, where it is an open group that is not written with a plus sign.
    decimal : {".", ","}, optional
        The decimal mark, needed only where the numbers can be read both ways.
    encoding : str, optional
        Needed only for text that is not UTF-8 and has no byte-order mark.

    Returns
    -------
    xarray.Dataset
        Dimensions `age`, `year` and one for each key. Empty cells are NaN.

    Raises
    ------
    DataError
        If the input cannot be read with certainty.

    Examples
    --------
    >>> from pathlib import Path
    >>> text = "age,year,deaths,exposure\\n64,2020,3,410\\n65+,2020,9,380"
    >>> _ = Path("scheme.csv").write_text(text)
    >>> mpp.read("scheme.csv").age_width.values
    array([ 1., inf])
    """
    check_choice("decimal", decimal, (None, ".", ","))
    if isinstance(source, pd.DataFrame):
        if exposure_source is not None:
            raise DataError("A DataFrame holds its own exposures. Leave out exposure_source.")
        data = as_dataset(source)
    else:
        lines = read_lines(Path(source), encoding)
        if exposure_source is not None:
            exposures = read_lines(Path(exposure_source), encoding)
            data = hmd.read_pair((lines, str(source)), (exposures, str(exposure_source)))
        elif hmd.header_line(lines) is not None:
            raise DataError(
                f"{source} is one HMD file. Give the Deaths and Exposures files together."
            )
        else:
            data = read_delimited(lines, str(source), decimal)
        try:
            data = as_dataset(data)
        except DataError as error:
            raise DataError(f"{source}: {error}") from None
    if open_age is None:
        return data
    ages = data["age"].values
    if open_age != ages[-1]:
        raise DataError(f"Only the last age, {ages[-1]}, can be open, not {open_age:g}.")
    return data.assign_coords(age_width=("age", np.append(data["age_width"].values[:-1], np.inf)))
