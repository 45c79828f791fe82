"""R's .rda and .rds files: objects of StMoMo and demography, data frames, matrices and lists."""

import bz2
import lzma
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from ..._errors import DataError, listing
from ..limits import MOST_FILE_BYTES
from . import names, omissions
from .cells import Sheet
from .frames import sheet_of_frame

_BZIP2 = b"BZh"
_XZ = b"\xfd7zXZ"
_MARKS = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0", _BZIP2, _XZ)


def is_r_file(content: bytes) -> bool:
    return content.startswith(_MARKS)


def _long(ages: NDArray, years: NDArray, **matrices: ArrayLike) -> pd.DataFrame:
    table = pd.DataFrame({"age": np.repeat(ages, len(years)), "year": np.tile(years, len(ages))})
    for name, matrix in matrices.items():
        numbers = np.ma.asarray(getattr(matrix, "values", matrix), float).filled(np.nan)
        table[name] = numbers.reshape(len(ages), len(years)).ravel()
    return table


def _from_stmomo(data: Mapping) -> pd.DataFrame:
    lived = "initial_exposure" if "initial" in np.ravel(data.get("type", "")) else "exposure"
    return _long(data["ages"], data["years"], deaths=data["Dxt"], **{lived: data["Ext"]})


def _from_demography(data: Mapping) -> pd.DataFrame:
    tables = []
    for series, rates in data["rate"].items():
        labels = rates[rates.dims[0]].values if isinstance(rates, xr.DataArray) else data["age"]
        ages = labels if str(labels[-1]).endswith("+") else data["age"]
        sizes = {"exposure": data["pop"][series]} if data.get("pop") else {}
        tables.append(_long(ages, data["year"], mx=rates, **sizes).assign(sex=str(series)))
    return pd.concat(tables, ignore_index=True)


def _from_vectors_and_matrices(members: Mapping) -> pd.DataFrame | None:
    """Read a list such as list(x, Dx, Ex), whose ages and years are members of their own."""
    by_name = {names.standard(name): member for name, member in members.items()}
    quantities = {
        str(name): member
        for name, member in members.items()
        if names.known(name) in names.QUANTITIES and isinstance(member, np.ndarray | xr.DataArray)
    }
    if "age" not in by_name or not quantities:
        return None
    ages = np.ravel(by_name["age"])
    years = np.ravel(by_name.get("year", [0]))
    shapes = {(ages.size, years.size), *([(ages.size,)] if years.size == 1 else [])}
    if any(member.shape not in shapes for member in quantities.values()):
        return None
    table = _long(ages, years, **quantities)
    return table if "year" in by_name else table.drop(columns="year")


def _frame(thing: object) -> pd.DataFrame | None:
    if isinstance(thing, pd.DataFrame):
        return thing
    if isinstance(thing, xr.DataArray) and thing.ndim == 2:
        return thing.to_pandas().rename_axis(index=None, columns=None)
    if not isinstance(thing, Mapping):
        return None
    if {"Dxt", "Ext", "ages", "years"} <= set(thing):
        return _from_stmomo(thing)
    if {"rate", "age", "year"} <= set(thing) and "type" in thing:
        return _from_demography(thing) if "mortality" in np.ravel(thing["type"]) else None
    return _from_vectors_and_matrices(thing)


def _members(name: str, thing: object) -> Iterator[tuple[str, object]]:
    """Yield an object as a table if it is one, and a plain list member by member."""
    frame = _frame(thing)
    if frame is None and isinstance(thing, Mapping) and "type" not in thing:
        for key, member in thing.items():
            yield from _members(f"{name}${key}" if name else str(key), member)
    else:
        yield name, thing if frame is None else frame


def _objects(content: bytes, source: str) -> dict[str, object]:
    try:
        import rdata
    except ImportError:
        raise DataError(f"Reading {source} needs rdata: pip install rdata.") from None
    try:
        if content.startswith(_BZIP2):
            content = bz2.BZ2Decompressor().decompress(content, MOST_FILE_BYTES)
        elif content.startswith(_XZ):
            content = lzma.LZMADecompressor().decompress(content, MOST_FILE_BYTES)
        with warnings.catch_warnings():
            # It has no class for these objects, and gives their lists.
            warnings.simplefilter("ignore")
            found = rdata.conversion.convert(rdata.parser.parse_data(content))
        things = found if content.startswith(b"RD") else {"": found}
        return dict(pair for name, thing in things.items() for pair in _members(str(name), thing))
    except Exception as error:  # The parser has no one error for a damaged file.
        raise DataError(
            f"{source} is damaged, too large or not an R file ({error!r:.80}). Save it again."
        ) from None


def r_sheets(content: bytes, source: str, wanted: str | None) -> list[Sheet]:
    objects = _objects(content, source)
    chosen = {
        name: thing for name, thing in objects.items() if wanted in (None, name, *name.split("$"))
    }
    frames = {name: thing for name, thing in chosen.items() if isinstance(thing, pd.DataFrame)}
    if not frames:
        called = f" called {wanted}" if wanted else ""
        raise DataError(
            f"{source} holds no StMoMo or demography mortality data, data frame or labelled "
            f"matrix{called}; it has {listing(filter(None, objects), 12) or 'another object'}."
        )
    others = [
        name
        for name, thing in chosen.items()
        if name not in frames
        and names.known(name.rpartition("$")[2]) not in ("age", "year")
        and getattr(thing, "dtype", np.dtype(float)).kind != "U"
    ]
    if others:
        omissions.leave_out(
            source,
            f"the object {listing(others)}, which is no table with labels",
            "Name the object to read with sheet=.",
        )
    return [
        sheet_of_frame(frame, f"{source}, sheet {name}" if name else source)
        for name, frame in frames.items()
    ]
