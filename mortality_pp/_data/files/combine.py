"""From tidy tables to deaths and central exposures, or central rates."""

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import DataError, DataWarning, listing, warn
from ..dataset import describe_cell, time_of
from ..limits import check_grid
from ..reshape import rates_from_average_force
from ..tidy import from_frame
from . import names
from .layouts import Part
from .open_ages import with_one_open_age

_WORDS = {"deaths": "deaths", "exposure": "exposures", "population": "populations", "mx": "rates"}


def _measures(part: Part) -> list[str]:
    return [name for name in (*names.COUNTS, *names.RATES, "value") if name in part.table]


def _grid(part: Part, column: str, signed: bool = False) -> xr.Dataset:
    """Lay one measure out under the name mx, with any weights and offset."""
    table = part.table.drop(columns=[name for name in _measures(part) if name != column])
    return from_frame(
        table.rename(columns={column: "mx"}),
        part.source,
        signed=signed,
        called=_WORDS.get(str(part.content), column),
    )


def _check_units(mx: xr.DataArray, source: str) -> None:
    # No population has had most of its rates above this curve.
    high = mx > 0.08 * np.exp(0.03 * mx["age"]) + 0.5 * (mx["age"] < 2)
    if high.sum() > 0.5 * (mx > 0).sum():
        raise DataError(
            f"{source}: these values, such as {float(mx.values[high.values][0]):g} at "
            f"{describe_cell(high)}, are too high for "
            "rates per person. If they are per thousand or per cent, divide them; if counts, "
            "give exposures too."
        )


def _rates(part: Part, column: str, kind: str) -> xr.Dataset:
    if kind != "log_mx" and (part.table[column] < 0).mean() > 0.5:
        raise DataError(
            f"{part.source} holds mostly negative values. If they are log rates, give "
            "values='log_mx'."
        )
    data = _grid(part, column, kind == "log_mx")
    mx = (
        data["mx"].copy(data=np.exp(data["mx"].values.clip(max=50)))
        if kind == "log_mx"
        else data["mx"]
    )
    widths = mx["age_width"] if kind == "qx" else 1.0
    _check_units(mx / widths, part.source)
    if kind == "qx":
        if (mx > 1).any():
            raise DataError(f"{part.source}: qx is above 1 at {describe_cell(mx > 1)}. Correct it.")
        if (lost := mx.notnull() & ((mx == 1) | np.isinf(widths))).any():
            warn(
                f"{part.source}: a qx of 1, as at {describe_cell(lost)}, gives no rate, so "
                "those cells are empty.",
                DataWarning,
            )
        mx = xr.DataArray(-np.log1p(-mx.where(~lost))) / widths
    elif kind == "average_force":
        average, mx = mx, rates_from_average_force(mx)
        if (wrong := (mx < 0) | (mx.isnull() & average.notnull())).any():
            raise DataError(
                f"{part.source}: the average force at {describe_cell(wrong)} follows a gap or "
                "implies a negative rate. Check the file."
            )
    return data.assign(mx=mx)


def _from_january(part: Part, column: str) -> xr.DataArray:
    """Average a year's two ends. Where borders moved, 1925- ends 1924 and 1925+ starts 1925."""
    if "year" not in part.table:
        raise DataError(
            f"{part.source} needs a year column, to turn its populations into exposures."
        )
    years, ends = part.table["year"].astype(str), []
    for other in "-+":
        table = part.table[~years.str.endswith(other).to_numpy()]
        ends.append(
            _grid(
                part._replace(table=table.assign(year=table["year"].astype(str).str.rstrip("-+"))),
                column,
            )["mx"]
        )
    exposure = (ends[0] + ends[1].assign_coords(year=ends[1]["year"] - 1)) / 2
    if not exposure.sizes["year"]:
        raise DataError(
            f"{part.source} needs the populations of neighbouring years, to average them."
        )
    warn(
        f"{part.source} holds populations on 1 January. Each year's exposure is the mean of "
        "its own "
        f"and the next, which covers {int(exposure['year'][0])}-{int(exposure['year'][-1])}.",
        DataWarning,
    )
    return exposure


def _central(data: xr.Dataset, source: str, initial: bool) -> xr.Dataset:
    if initial:
        if (wrong := data["deaths"] > 2 * data["exposure"].where(data["exposure"] > 0)).any():
            raise DataError(
                f"{source}: deaths are over twice the initial exposure at "
                f"{describe_cell(wrong)}. Correct one."
            )
        data["exposure"] = (data["exposure"] - data["deaths"] / 2).clip(min=0)
    both = data.where(data["deaths"].notnull() & (data["exposure"] > 0))
    if data["deaths"].sum() > 0 and not data["exposure"].sum() > 0:
        raise DataError(f"{source} has deaths but no exposure in any cell. Add the exposures.")
    if both["deaths"].sum() > both["exposure"].sum():
        warn(
            f"{source} has more deaths than exposure in all. Check that they are not swapped, "
            "and that exposure is not in thousands.",
            DataWarning,
        )
    return data


def alone(part: Part, values: str | None, exposure: str | None) -> xr.Dataset:
    (part,), found = with_one_open_age([part]), _measures(part)
    lived = next((name for name in names.COUNTS[1:] if name in found), None)
    if "deaths" in found and lived:
        if exposure == "population":
            deaths, sizes = (
                Part(part.source, part.table.drop(columns=other)) for other in (lived, "deaths")
            )
            return paired(deaths, sizes, None, exposure)
        data = from_frame(part.table.rename(columns={lived: "exposure"}), part.source)
        return _central(data, part.source, exposure == "initial" or lived != "exposure")
    column = next((name for name in (values, *names.RATES, "value") if name in found), None)
    kind = column if column != "value" else values or part.content
    if column and kind in names.RATES:
        data = _rates(part, column, values or str(kind))
        if lived == "exposure":
            data["exposure"] = _grid(part, lived)["mx"]
            return data.rename(mx="deaths").assign(deaths=data["mx"] * data["exposure"])
        return data
    content = found[0] if column is None else str(kind)
    if content in _WORDS:
        other = (
            "their exposures or populations, as a second file or a column"
            if content == "deaths"
            else "the deaths first, and this file second"
        )
        raise DataError(
            f"{part.source} holds only {_WORDS[content]}, and a model needs both deaths and "
            f"exposure. Give {other}."
        )
    raise DataError(
        f"{part.source} does not say what its values are. Give values='mx', or qx, log_mx or "
        "average_force; for deaths, give the exposures as a second file."
    )


def _labelled(part: Part) -> tuple[str, str | None]:
    """Return a one-measure table's column, and what it is known to hold."""
    if len(found := _measures(part)) > 1:
        raise DataError(f"{part.source} has {listing(found)} already. Read it alone.")
    return found[0], part.content if found[0] == "value" or (found[0], part.content) == (
        "exposure",
        "population",
    ) else found[0]


def paired(first: Part, second: Part, values: str | None, exposure: str | None) -> xr.Dataset:
    both, sizes = (
        f"{first.source} and {second.source}",
        ("exposure", "initial_exposure", "population"),
    )
    if _labelled(first)[1] in sizes or _labelled(second)[1] in ("deaths", "mx"):
        first, second = second, first
    if (
        first.country
        and second.country
        and names.plain(first.country) != names.plain(second.country)
    ):
        raise DataError(
            f"{both} are for {first.country} and {second.country}. Give two files of one country."
        )
    first, second = with_one_open_age([first, second])
    (top, content), (bottom, size) = _labelled(first), _labelled(second)
    if content in sizes or size not in (*sizes, "eurostat", None):
        raise DataError(
            f"{both} both hold {_WORDS.get(str(content), content)}. Give one file of deaths "
            "and one of exposures."
        )
    kind = values or content
    data = _rates(first, top, str(kind)) if kind in names.RATES else _grid(first, top)
    january = exposure == "population" or (exposure is None and size in ("population", "eurostat"))
    lived = _from_january(second, bottom) if january else _grid(second, bottom)["mx"]
    if set(lived.dims) != set(data.dims):
        raise DataError(
            f"{both} are by {listing(data.dims)} and by {listing(lived.dims)}. They must match."
        )
    if (
        not data["age_width"]
        .reset_coords(drop=True)
        .equals(lived["age_width"].reset_coords(drop=True))
    ):
        raise DataError(f"{both} have different ages or age groups. Download both as, say, 1x1.")
    if data["mx"].equals(lived):
        raise DataError(
            f"{both} hold the same numbers. Give one file of deaths and one of exposures."
        )
    for dim in data.dims:
        if not set(data[dim].values) & set(lived[dim].values):
            raise DataError(
                f"{both} have no {dim} in common. Give files of the same populations and years."
            )
    periods = [
        each["year_width"].values if "year_width" in each.coords else 1
        for each in xr.align(data, lived)
    ]
    if np.any(periods[0] != periods[1]):
        raise DataError(f"{both} have periods of different lengths. Download both as, say, 1x1.")
    check_grid({str(dim): np.union1d(data[dim], lived[dim]).size for dim in data.dims}, both)
    data, lived = xr.align(data, lived.reset_coords(drop=True), join="outer")
    data = data.rename(mx="deaths").assign(exposure=lived)
    if kind in names.RATES:
        data["deaths"] = data["deaths"] * data["exposure"]
    return _central(data, both, exposure == "initial" or size == "initial_exposure")


def by_country(parts: dict[str, xr.Dataset], source: str) -> xr.Dataset:
    first = next(iter(parts.values()))
    for name, part in parts.items():
        if set(part.variables) != set(first.variables) or not part["age_width"].equals(
            first["age_width"]
        ):
            raise DataError(
                f"{source}: the files of {name} differ from the others in kind or in ages. "
                "Keep one kind."
            )
    joined = xr.concat(
        list(parts.values()),
        pd.Index(parts, name="country"),
        join="outer",
        coords="minimal",
        compat="override",
    )
    return joined.assign_coords(country=np.array(list(parts))).sortby(time_of(first))
