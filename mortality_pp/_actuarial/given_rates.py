"""What a user may give as central death rates, and the signs that it is something else."""

import re
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._data.ages import with_widths
from .._data.dataset import as_dataset, observed_rates
from .._errors import DataError, DataWarning, listing, warn

Rates: TypeAlias = xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame

_FROM_PROBABILITIES = "-np.log1p(-qx) / n, for age groups n years wide"
# Names that mark another quantity, and how to get rates from it.
_OTHER_QUANTITIES = {
    r"n?qx?": f"Convert probabilities of death with {_FROM_PROBABILITIES}",
    r"n?px|lx|survival": "Take the yearly fall in the logarithm of survival",
    r"averageforce": "Convert them with rates_from_average_force",
    r"n?[ad]x|ex|tx|improvement": "Take the column mx of the table",
}
# Gaussian models can give slightly negative rates, but not at most ages and not below this.
_LOWEST_RATE = -0.1
# Rates per cent look possible in the young, so these ages are also judged on their own.
_OLD_AGES = (60, 89)
_FEWEST_OLD_GROUPS = 5
# Up to the end of those ages no population has such a rate, though a tiny exposure can give one.
_IMPOSSIBLE_RATE = 2.0
# So few ages are likely a worked example, whose rates need not look human.
_MOST_AGES_OF_AN_EXAMPLE = 10
# Units are judged from about this many curves along each dimension, to cost no time.
_SAMPLED = 5


def as_rates(mx: Rates) -> xr.DataArray:
    """Return central rates by numeric age, with `age_width`, and doubt any other quantity."""
    rates = by_age(mx)
    check_quantity(rates)
    return rates


def by_age(values: Rates) -> xr.DataArray:
    """Return values sorted by numeric age, with `age_width`. Data give their crude rates."""
    if isinstance(values, pd.Series):
        values = _from_series(values)
    elif isinstance(values, pd.DataFrame):
        values = observed_rates(as_dataset(values))
    elif isinstance(values, xr.Dataset):
        values = _from_dataset(values)
    if isinstance(values, xr.DataArray) and _has_text_ages(values):
        values = _with_numeric_ages(values)
    return with_widths(values)


def _from_series(series: pd.Series) -> xr.DataArray:
    index = series.index
    if index.nlevels == 1 and index.name not in ("year", "cohort"):
        if isinstance(index, pd.RangeIndex) and index.start == 0 and index.name is None:
            warn(
                "The rates' index 0, 1, 2, ... is taken as their ages. If it only counts rows, "
                "use set_index('age') on the table; if it is right, use rename_axis('age').",
                DataWarning,
            )
        series = series.rename_axis("age")
    if not index.is_unique:
        raise DataError("The rates hold the same age twice. Keep one value for each age.")
    return series.astype(float).to_xarray()


def _from_dataset(data: xr.Dataset) -> xr.DataArray:
    if "mx" not in data and not {"deaths", "exposure"} <= set(data.data_vars):
        remedy = f"Add mx as {_FROM_PROBABILITIES}" if "qx" in data else "Rename or add them"
        raise DataError(
            "Rates need the variable mx, or deaths and exposure; these data have "
            f"{listing(data.data_vars) or 'none'}. {remedy}."
        )
    if "age_width" in data.data_vars:
        data = data.set_coords("age_width")
    return observed_rates(data)


def _has_text_ages(values: xr.DataArray) -> bool:
    return "age" in values.indexes and values["age"].values.dtype.kind not in "iuf"


def _with_numeric_ages(values: xr.DataArray) -> xr.DataArray:
    """Read labels such as 1-4 and 85+ as those of any table are read."""
    labels = [str(label) for label in values.indexes["age"]]
    # The reader sorts the rows by age, so each carries its position along as a weight.
    table = pd.DataFrame({"age": labels, "mx": 0.0, "weight": np.arange(len(labels))})
    try:
        positions = as_dataset(table)["weight"].dropna("age")
    except DataError as error:
        raise DataError(f"Cannot read the ages of these rates. {error}") from None
    values = values.isel(age=positions.values.astype(int))
    values = values.assign_coords(age=positions["age"].values)
    if "age_width" in values.coords:
        return values
    return values.assign_coords(age_width=("age", positions["age_width"].values))


def check_quantity(mx: xr.DataArray) -> None:
    """Refuse log rates, and warn of values that look like probabilities, counts or per mille.

    Names survive arithmetic, and a population may not be human, so those signs only warn.
    """
    doubt = _doubt_from_name(mx)
    if "age" in mx.indexes and not _has_text_ages(mx):
        typical = _typical_curve(mx)
        _refuse_logarithms(typical)
        doubt = doubt or _doubt_from_level(typical) or _doubt_from_last_age(typical)
    if doubt:
        warn(doubt, DataWarning)


def _typical_curve(mx: xr.DataArray) -> pd.Series:
    """Return the median of a few evenly spread curves, at the ages where it is finite."""
    strides = {
        dim: slice(None, None, max(size // _SAMPLED, 1))
        for dim, size in mx.sizes.items()
        if dim != "age"
    }
    curves = mx.variable[strides].transpose(..., "age").values
    if not curves.size:
        raise DataError("The rates are empty. Check the selection.")
    table = pd.DataFrame(curves.reshape(-1, mx.sizes["age"]), columns=mx["age"].values, dtype=float)
    return table.where(np.isfinite(table)).median().dropna().sort_index().rename(mx.name)


def _refuse_logarithms(typical: pd.Series) -> None:
    negative = typical[typical < _LOWEST_RATE]
    if negative.size > typical.size / 2:
        raise DataError(
            f"Most of these values are negative, such as {negative.iloc[0]:.3g} at age "
            f"{negative.index[0]:g}, so they are not death rates. If they are log rates, "
            "give np.exp of them."
        )


def _doubt_from_name(mx: xr.DataArray) -> str | None:
    name = re.sub(r"[^a-z]", "", str(mx.name).lower())
    for pattern, remedy in _OTHER_QUANTITIES.items():
        if re.fullmatch(pattern, name):
            return (
                f"These values are named {mx.name!r}, but are used as central death rates. "
                f"{remedy}. Once they are rates, say so with .rename('mx')."
            )
    return None


def _human_ceiling(ages: NDArray) -> NDArray:
    """Return a curve that no population has exceeded at most ages, even in a famine."""
    return 0.08 * np.exp(0.03 * ages) + np.where(ages < 2, 0.5, 0.0)


def _too_high(typical: pd.Series) -> pd.Series | None:
    """Return the rates that are too high, if most of some range of ages are."""
    # A closing curve may reach any height at extreme ages, so only its start is judged there.
    judged = typical[(typical.index <= _OLD_AGES[1]) | (np.arange(typical.size) == 0)]
    above_human = judged > _human_ceiling(judged.index.to_numpy())
    old = above_human.loc[_OLD_AGES[0] :]
    flagged = [above_human & (judged > _IMPOSSIBLE_RATE)]
    if typical.size > _MOST_AGES_OF_AN_EXAMPLE:
        flagged.append(above_human)
    if old.size >= _FEWEST_OLD_GROUPS:
        flagged.append(old)
    for flags in flagged:
        if flags.sum() > flags.size / 2:
            return typical.loc[flags.index[flags]]
    return None


def _doubt_from_level(typical: pd.Series) -> str | None:
    examples = _too_high(typical)
    if examples is None:
        return None
    return (
        f"These values, such as {examples.iloc[0]:.3g} at age {examples.index[0]:g}, are too high "
        "for deaths per person and year, but are used as such. If they are per thousand or per "
        "cent, divide them; if they are counts, divide them by the exposure."
    )


def _doubt_from_last_age(typical: pd.Series) -> str | None:
    if typical.name == "mx" or typical.size <= _MOST_AGES_OF_AN_EXAMPLE:
        return None
    if not typical.iloc[-1] == typical.max() == 1:
        return None
    return (
        "These values end in exactly 1, as probabilities of death do, but are used as central "
        f"death rates. Convert them with {_FROM_PROBABILITIES}. If they are rates, say so with "
        ".rename('mx')."
    )
