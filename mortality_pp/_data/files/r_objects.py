"""R's .rda and .rds files: objects of StMoMo and demography, data frames and matrices."""

import bz2
import lzma
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import DataError, listing
from ..limits import MOST_FILE_BYTES
from .sheets import Sheet, from_frame

_MARKS = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0", b"BZh", b"\xfd7zXZ")


def is_r_file(content: bytes) -> bool:
    return content.startswith(_MARKS)


def _long(ages: Any, years: Any, **matrices: Any) -> pd.DataFrame:
    shape = (len(ages), len(years))
    columns = {
        name: np.ma.filled(np.ma.asarray(getattr(values, "values", values), float), np.nan)
        .reshape(shape)
        .ravel()
        for name, values in matrices.items()
    }
    return pd.DataFrame(
        {"age": np.repeat(ages, shape[1]), "year": np.tile(years, shape[0]), **columns}
    )


def _frame(thing: Any) -> pd.DataFrame | None:
    if isinstance(thing, pd.DataFrame):
        return thing
    if isinstance(thing, xr.DataArray) and thing.ndim == 2:
        return _long(*(thing[dim].values for dim in thing.dims), value=thing)
    if isinstance(thing, Mapping) and {"Dxt", "Ext", "ages", "years"} <= set(thing):
        lived = "initial_exposure" if "initial" in np.ravel(thing.get("type", "")) else "exposure"
        return _long(thing["ages"], thing["years"], deaths=thing["Dxt"], **{lived: thing["Ext"]})
    if (
        isinstance(thing, Mapping)
        and {"rate", "age", "year"} <= set(thing)
        and "mortality" in np.ravel(thing.get("type", ""))
    ):
        tables = []
        for series, rates in thing["rate"].items():
            labels = (
                rates[rates.dims[0]].values if isinstance(rates, xr.DataArray) else thing["age"]
            )
            ages = labels if str(labels[-1]).endswith("+") else thing["age"]
            sizes = {"exposure": thing["pop"][series]} if thing.get("pop") else {}
            tables.append(_long(ages, thing["year"], mx=rates, **sizes).assign(sex=str(series)))
        return pd.concat(tables, ignore_index=True)
    return None


def r_sheets(content: bytes, source: str, wanted: str | None) -> list[Sheet]:
    try:
        import rdata
    except ImportError:
        raise DataError(f"Reading {source} needs rdata: pip install rdata.") from None
    try:
        if content.startswith(_MARKS[-2:]):
            unpacker: Any = (
                bz2.BZ2Decompressor() if content.startswith(b"BZh") else lzma.LZMADecompressor()
            )
            content = unpacker.decompress(content, MOST_FILE_BYTES)
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore"
            )  # It has no class for these objects, and gives their lists.
            found = rdata.conversion.convert(rdata.parser.parse_data(content))
        things = found if content.startswith(b"RD") else {"": found}
        frames = {
            str(name): _frame(thing) for name, thing in things.items() if wanted in (None, name)
        }
    except Exception as error:  # The parser has no one error for a damaged file.
        raise DataError(
            f"{source} is damaged, too large or not an R file ({error!r:.80}). Save it again."
        ) from None
    sheets = [
        from_frame(frame, f"{source}, sheet {name}" if name else source)
        for name, frame in frames.items()
        if frame is not None
    ]
    if not sheets:
        raise DataError(
            f"{source} holds no StMoMo or demography mortality data, data frame or labelled "
            f"matrix{f' called {wanted}' * bool(wanted)}; it has "
            f"{listing(things) or 'another object'}."
        )
    return sheets
