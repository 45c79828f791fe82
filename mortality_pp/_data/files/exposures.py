"""From the other measures of a population's size to central exposure."""

import numpy as np
import xarray as xr

from ..._errors import DataError, DataWarning, warn
from ..dataset import describe_cell
from ..keys import relabelled, rows_where
from ..tidy import grid_of
from . import names
from .layouts import Part


def _on_one_side(part: Part, other_side: str) -> xr.DataArray:
    """Lay out the populations on one side of any change of borders."""
    widths = ["age_width"] if "age_width" in part.table else []
    table = part.table[[*part.label_names, *widths, names.JANUARY]]
    table = table[~rows_where(table["year"], lambda year: str(year).endswith(other_side))]
    if table.empty:
        raise DataError(f"{part.source} needs the populations of neighbouring years.")
    table = table.assign(year=relabelled(table["year"], lambda year: str(year).rstrip("-+")))
    return grid_of(table.rename(columns={names.JANUARY: "exposure"}), part.source)["exposure"]


def from_january(part: Part) -> xr.Dataset:
    """Average a year's two ends. Where borders moved, 1925- ends 1924 and 1925+ starts 1925."""
    if "year" not in part.table:
        raise DataError(
            f"{part.source} needs a year column, to turn its populations into exposures. "
            "To take them as they are, give exposure='central'."
        )
    starts = _on_one_side(part, "-")
    ends = _on_one_side(part, "+")
    exposure = (starts + ends.assign_coords(year=ends["year"] - 1)) / 2
    if not exposure.sizes["year"]:
        raise DataError(
            f"{part.source} needs the populations of neighbouring years, to average them. "
            "To take them as they are, give exposure='central'."
        )
    years = exposure["year"].values
    warn(
        f"{part.source} holds populations on 1 January. Each year's exposure is the mean of its "
        f"own and the next, which covers {years[0]}-{years[-1]}.",
        DataWarning,
    )
    return exposure.to_dataset(name="exposure")


def _from_initial(data: xr.Dataset, source: str) -> xr.DataArray:
    """Those who die are exposed for half a year on average."""
    initial = data["initial_exposure"]
    if "deaths" not in data:
        return initial / (1 + data["mx"] / 2)
    wrong = data["deaths"] > 2 * initial.where(initial > 0)
    if wrong.any():
        raise DataError(
            f"{source}: deaths are over twice the initial exposure at {describe_cell(wrong)}. "
            "Correct one."
        )
    return (initial - data["deaths"] / 2).clip(min=0)


def _from_deaths_and_rates(data: xr.Dataset, source: str) -> xr.DataArray:
    known = (data["deaths"] > 0) & (data["mx"] > 0)
    lost = ~known & data["deaths"].notnull() & data["mx"].notnull()
    if lost.any():
        warn(
            f"{source}: exposure is taken as deaths over rates, so it is unknown in the "
            f"{int(lost.sum())} cells where either is 0 (the first at {describe_cell(lost)}). Fits "
            "skip those, which biases low rates upwards. Give the exposures instead of the rates.",
            DataWarning,
        )
    return data["deaths"] / data["mx"].where(known)


def as_counts(data: xr.Dataset, source: str) -> xr.Dataset:
    """Turn any two of deaths, rates and exposures into deaths and central exposure."""
    if "mx" in data and np.isinf(data["mx"]).any():
        certain = data["mx"] == np.inf
        warn(
            f"{source}: a qx of 1, as at {describe_cell(certain)}, gives no rate, so those cells "
            "are empty.",
            DataWarning,
        )
        data = data.assign(mx=data["mx"].where(~certain))

    kept = [name for name in ("weight", "offset") if name in data]
    if "initial_exposure" in data:
        data = data.assign(exposure=_from_initial(data, source))
    elif "exposure" not in data:
        data = data.assign(exposure=_from_deaths_and_rates(data, source))
        kept.append("mx")  # The rates say more, in the cells without deaths.
    if "deaths" not in data:
        data = data.assign(deaths=data["mx"] * data["exposure"])
    if (data["deaths"] > 0).any() and not (data["exposure"] > 0).any():
        raise DataError(f"{source} has deaths but no exposure in any cell. Add the exposures.")
    return data[["deaths", "exposure", *kept]]
