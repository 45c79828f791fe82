"""From a file's rates, probabilities or survivors to central rates."""

import numpy as np
import xarray as xr

from ..._errors import DataError, DataWarning, warn
from ..ages import WIDE_BELOW
from ..dataset import describe_cell, past_the_last_rate
from ..quantities import too_high
from ..reshape import rates_from_average_force
from . import names
from .open_ages import with_open_end

# The exponential of a larger number could overflow, and is refused as too high anyway.
_HIGHEST_LOG_RATE = 50


def _check_units(mx: xr.DataArray, printed: xr.DataArray, source: str) -> None:
    high = too_high(mx)
    if high is not None:
        raise DataError(
            f"{source}: these values, such as {printed.values[high.values][0]:g} at "
            f"{describe_cell(high)}, are too high for rates per person. If they are per thousand "
            "or per cent, divide them, or say so in the heading; if counts, give exposures too."
        )


def _from_average_force(average: xr.DataArray, source: str) -> xr.DataArray:
    mx = rates_from_average_force(average)
    wrong = (mx < 0) | (mx.isnull() & average.notnull())
    if wrong.any():
        raise DataError(
            f"{source}: the average force at {describe_cell(wrong)} follows a gap or implies a "
            "negative rate. Check the file."
        )
    return mx


def _qx_of_survivors(table: xr.Dataset, source: str) -> xr.DataArray:
    """Return qx = dx / lx, where dx = lx - l(x + n) unless it is given."""
    survivors = table["survivors"]
    dying = (
        table["table_deaths"] if "table_deaths" in table else survivors - survivors.shift(age=-1)
    )
    if (dying < 0).any():
        raise DataError(
            f"{source}: the survivors rise after {describe_cell(dying < 0)}. Correct them, or if "
            "they are exposures, say so, as in columns={'lx': 'exposure'}."
        )
    qx = dying / survivors.where(survivors > 0)
    return qx.where(np.isfinite(table["age_width"]) | ~(survivors > 0), 1.0)


def _last_expectancy(table: xr.Dataset) -> xr.DataArray | None:
    last = table.isel(age=-1, drop=True)
    if "expectancy" in last:
        return last["expectancy"]
    if "table_years" in last and "survivors" in last:
        return last["table_years"] / last["survivors"].where(last["survivors"] > 0)
    return None


def _with_checked_ends(mx: xr.DataArray, source: str) -> xr.DataArray:
    """Keep the infinite rate of q = 1 only where it can mean that nobody lives longer."""
    certain = mx == np.inf
    is_young = mx["age"] < WIDE_BELOW
    is_open = mx["age_width"] == np.inf
    no_rate = certain & (~past_the_last_rate(mx) | (is_open & is_young))
    if no_rate.any():
        warn(
            f"{source}: a qx of 1, as at {describe_cell(no_rate)}, gives no rate, so those cells "
            "are empty. For an open group, add the table's mx or ex, or use close.",
            DataWarning,
        )
    doubtful = certain & ~no_rate & (is_open | is_young)
    if doubtful.any():
        warn(
            f"{source}: the qx of 1 at {describe_cell(doubtful)} is taken to mean that nobody "
            "lives longer. If some do, add the table's mx or ex, or extend the rates with close.",
            DataWarning,
        )
    return mx.where(~no_rate)


def _from_probabilities(table: xr.Dataset, qx: xr.DataArray, source: str) -> xr.Dataset:
    """Return m = -log(1 - q) / n. In an open group q is always 1, and m = 1 / e."""
    if (qx > 1).any():
        raise DataError(f"{source}: qx is above 1 at {describe_cell(qx > 1)}. Correct it.")
    widths = table["age_width"]
    with np.errstate(divide="ignore"):
        hazard = qx.copy(data=-np.log1p(-qx.values))
    mx = (hazard / widths.where(np.isfinite(widths))).where(qx != 1, np.inf)

    is_open = bool(np.isinf(widths[-1]))
    closes = qx.isel(age=-1, drop=True) == 1
    expectancy = _last_expectancy(table)
    if expectancy is not None and closes.any():
        # Those who all die within a year of age cannot expect more than one.
        is_open |= bool((closes == qx[-1].notnull()).all() and (expectancy > 1).any())
        if is_open:
            known = closes & (expectancy > 0)
            mx.values[-1] = (1 / expectancy.where(known)).fillna(mx.values[-1]).values
    if is_open and (qx[-1] < 1).any():
        warn(
            f"{source}: a qx below 1 gives no rate for the open group, which is left empty. "
            "If these are central rates, give values='mx'.",
            DataWarning,
        )
    data = table.assign(mx=mx)
    data = with_open_end(data) if is_open else data
    return data.assign(mx=_with_checked_ends(data["mx"], source))


def _from_survivors(table: xr.Dataset, source: str) -> xr.Dataset:
    data = _from_probabilities(table, _qx_of_survivors(table, source), source)
    # The last number of survivors only ends the age before it.
    is_spare = np.isfinite(data["age_width"][-1]) and data["mx"][-1].isnull().all()
    return data.isel(age=slice(-1)) if is_spare and data.sizes["age"] > 1 else data


def _converted(table: xr.Dataset, source: str) -> xr.Dataset:
    if "mx" in table:
        _check_units(table["mx"], table["mx"], source)
        # A finite rate beside q = 1 is that of an open group.
        is_open = "qx" in table and (table["qx"][-1] == 1).all() and (table["mx"][-1] < 1).all()
        return with_open_end(table) if is_open else table
    if "log_mx" in table:
        logs = table["log_mx"]
        mx = logs.copy(data=np.exp(logs.values.clip(max=_HIGHEST_LOG_RATE)))
        _check_units(mx, logs, source)
        return table.assign(mx=mx)
    if "average_force" in table:
        _check_units(table["average_force"], table["average_force"], source)
        return table.assign(mx=_from_average_force(table["average_force"], source))
    if "qx" in table:
        qx = table["qx"]
        _check_units(qx.where(qx != 1) / table["age_width"], qx, source)
        return _from_probabilities(table, qx, source)
    return _from_survivors(table, source)


def with_central_rates(table: xr.Dataset, source: str) -> xr.Dataset:
    """Replace whichever rates or life-table columns there are by `mx`."""
    others = [name for name in (*names.RATES, *names.LIFE_TABLE) if name != "mx"]
    return _converted(table, source).drop_vars(others, errors="ignore")
