"""Signs that numbers are not the quantity that their name says.

All arrays here have age as their first dimension.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._errors import DataWarning, warn

# Rates per cent look possible in the young, so the old are also judged on their own.
_OLD_AGES = (60, 95)
# From this age a rate above 1 can be true.
_EXTREME_AGE = 100
_FEWEST_CELLS = 8
# Mortality is nearly log-linear from this age, over groups up to this width.
_ADULT_AGE = 30
_WIDEST_GROUP = 5
# Money scatters about as many times more than a count as the mean pension is large. National
# counts stay far below this ratio, or are so large that their scatter is a small share of them.
_MOST_VARIANCE_RATIO = 200
_MOST_RELATIVE_SCATTER = 0.04
_MEDIAN_OF_CHI_SQUARED = 0.455
_SCHEDULES_SAMPLED = 2000


def _by_age(values: xr.DataArray) -> NDArray[np.float64]:
    return values.values.reshape(values.sizes["age"], -1)


def mostly_negative(values: NDArray[np.float64]) -> bool:
    return bool(np.count_nonzero(values < 0) > np.count_nonzero(values >= 0))


def mostly_fractions(values: NDArray[np.float64]) -> bool:
    """Tell whether nine in ten of the positive values are below 1, as rates are."""
    positive = values > 0
    return bool(np.count_nonzero(positive & (values < 1)) > 0.9 * np.count_nonzero(positive))


def too_high(mx: xr.DataArray) -> xr.DataArray | None:
    """Flag the rates that are impossibly high, if most are."""
    # Bare variables spare every fit the alignment of labels.
    rates = mx.variable
    ages = mx["age"].variable.to_base_variable()
    # No population has had most of its rates above this curve.
    ceiling = 0.08 * np.exp(0.03 * ages) + 0.5 * (ages < 2)
    positive = (rates > 0) & (rates < np.inf)
    high = positive & (rates > ceiling)
    if high.sum() > positive.sum() / 2:
        return mx.copy(data=high.values)
    old = positive & (ages >= _OLD_AGES[0]) & (ages < _OLD_AGES[1])
    if old.sum() >= _FEWEST_CELLS and (high & old).sum() > old.sum() / 2:
        return mx.copy(data=high.values)
    return None


def _ends_in_certain_death(mx: xr.DataArray) -> bool:
    rates = _by_age(mx)
    return len(rates) > 2 and bool((rates[-1] == 1).all()) and not (rates > 1).any()


def _warn_of_rates(mx: xr.DataArray) -> None:
    if too_high(mx) is not None:
        warn(
            f"mx reaches {float(mx.max()):g}, and is too high for rates per person. "
            "If it is per thousand or per cent, divide it.",
            DataWarning,
        )
    elif _ends_in_certain_death(mx):
        warn(
            "mx ends in exactly 1, as a table of probabilities does, but is taken as central "
            "rates. If it is qx, read it with values='qx'.",
            DataWarning,
        )


def _excess_scatter(data: xr.Dataset) -> float | None:
    """Return how many times more the deaths vary than counts would, if no count could."""
    ages = data["age"].values
    adult = (ages >= _ADULT_AGE) & (data["age_width"].values <= _WIDEST_GROUP)
    deaths = _by_age(data["deaths"])
    step = 1 + deaths.shape[1] // _SCHEDULES_SAMPLED
    deaths = deaths[adult, ::step]
    exposure = _by_age(data["exposure"])[adult, ::step]

    # Each age is set against the geometric mean of its two neighbours.
    below, middle, above = slice(None, -2), slice(1, -1), slice(2, None)
    with np.errstate(all="ignore"):
        rates = deaths / exposure
        gap = rates[middle] - np.sqrt(rates[below] * rates[above])
        level = (rates[below] + rates[middle] + rates[above]) / 3
        variance = level * (1 / exposure[middle] + (1 / exposure[below] + 1 / exposure[above]) / 4)
        ratios = gap**2 / variance
    usable = np.isfinite(ratios)
    if usable.sum() < _FEWEST_CELLS:
        return None
    ratio = float(np.median(ratios[usable])) / _MEDIAN_OF_CHI_SQUARED
    relative = np.median(np.abs(gap[usable]) / level[usable])
    return ratio if ratio > _MOST_VARIANCE_RATIO and relative > _MOST_RELATIVE_SCATTER else None


def _warn_of_counts(data: xr.Dataset) -> None:
    deaths = _by_age(data["deaths"])
    exposure = _by_age(data["exposure"])
    young_enough = data["age"].values[:, None] < _EXTREME_AGE
    counted = young_enough & (exposure > 0) & ~np.isnan(deaths)
    if deaths.sum(where=counted) > exposure.sum(where=counted):
        warn(
            "The data have more deaths than exposure in all. Check that they are not swapped, "
            "that exposure is not in thousands, and that deaths are not amounts of money.",
            DataWarning,
        )
    elif ratio := _excess_scatter(data):
        warn(
            f"The deaths vary from age to age {ratio:,.0f} times more than counts of people "
            "would. If they are amounts, such as pensions, every interval will be far too "
            "narrow: use numbers of lives, or divide deaths and exposure by the mean amount.",
            DataWarning,
        )


def warn_of_wrong_quantities(data: xr.Dataset) -> None:
    if "deaths" in data and "exposure" in data:
        _warn_of_counts(data)
    else:
        _warn_of_rates(data["mx"])
