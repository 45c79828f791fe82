"""Closing a table at the oldest ages."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .._data.ages import WIDE_BELOW, central_ages
from .._data.dataset import as_dataset
from .._errors import DataError, DataWarning, check_choice, check_count, warn
from .._numerics import old_age
from .blending import checked_weights, mix
from .given_rates import Rates, as_rates
from .noise import with_noise
from .old_ages import Evidence, OldAges, OpenGroup, rows
from .schedule import Array, check_finite, with_ages

_SCALES = {
    "kannisto": old_age.LOGIT_RATE,
    "gompertz": old_age.LOG_RATE,
    "linear": old_age.LOG_PROBABILITY,
    "plateau": old_age.LOG_RATE,
}
# By default the curve is fitted to this many years of age.
FITTED_SPAN = 20
# Ten times the usual slope; the bound only keeps a fit to noise finite.
_STEEPEST = 1.0
_HIGHEST_MAX_AGE = 200
# The curve is followed this far for the sake of an open group, wherever the table ends.
_OLDEST_FOLLOWED = 120


def _without_empty_end(mx: xr.DataArray) -> xr.DataArray:
    """Drop the last closed ages if no curve has a rate there, as where a table ends in q = 1."""
    count = mx.sizes["age"]
    while count > 1 and not np.isfinite(mx.variable.isel(age=count - 1).values).any():
        count -= 1
    if np.isinf(mx["age_width"].values[count:]).all():
        return mx  # An open group without a rate is left out later, with its own warning.
    return mx.isel(age=slice(count))


def _start_age(mx: xr.DataArray, start_age: float | None, max_age: int) -> float:
    ages = mx["age"].values
    edges = np.append(ages, ages[-1] + mx["age_width"].values[-1])
    edges = edges[np.isfinite(edges) & (edges <= max_age)][1:]
    if not edges.size:
        raise DataError(f"The rates need a closed age group below max_age={max_age}.")
    if start_age is not None and start_age not in edges:
        raise DataError(
            f"start_age must be where an age group starts or ends, from {edges[0]:g} to "
            f"{edges[-1]:g}, not {start_age:g}."
        )
    return edges[-1] if start_age is None else start_age


def _fitted_groups(
    mx: xr.DataArray, method: str, start: float, fit_ages: tuple[float, float] | None
) -> Array:
    """Flag the closed age groups that the curve is fitted to."""
    ages = mx["age"].values
    is_level = method == "plateau"
    if fit_ages is None:
        last_kept = ages[ages < start][-1]
        youngest = last_kept if is_level else min(start - FITTED_SPAN, last_kept)
        fit_ages = (youngest, last_kept)
    used = (ages >= fit_ages[0]) & (ages <= fit_ages[-1]) & np.isfinite(mx["age_width"].values)
    if used.sum() < (1 if is_level else 2):
        raise DataError(f"Ages {fit_ages[0]:g}-{fit_ages[-1]:g} are too few to fit a curve to.")
    return used


def _fit_curves(
    mx: xr.DataArray,
    used: Array,
    method: str,
    data: xr.Dataset | pd.DataFrame | None,
    rng: np.random.Generator,
) -> tuple[Array, OpenGroup | None]:
    """Return each curve's level and slope, and the open group that the curves may have to meet."""
    known = mx.isel(age=used)
    check_finite(known)
    ages = central_ages(mx["age"].values, mx["age_width"].values)[used]
    # Rates alone count as the deaths of one person-year at each age.
    evidence = Evidence(ages=ages, deaths=rows(known, known), exposure=np.ones((1, ages.size)))
    group = OpenGroup.of(mx)
    if data is not None:
        old_ages = OldAges(as_dataset(data), known, rng)
        group = old_ages.open_group(group)
        if old_ages.has_closed_ages:
            evidence = old_ages.evidence(ages)
    steepest = 0.0 if method == "plateau" else _STEEPEST
    lines = old_age.fit_lines(
        _SCALES[method], evidence.ages, evidence.deaths, evidence.exposure, steepest
    )
    return lines, group


def _meeting(group: OpenGroup, method: str, lines: Array, max_age: int) -> Array:
    """Return rates from the group's age to `max_age` that give its rate."""
    scale = _SCALES[method]
    turned = lines.copy()
    followed = max(max_age, _OLDEST_FOLLOWED)
    used = (group.rate > 0) & np.isfinite(group.rate)
    if method == "plateau":
        turned[used, 0] = np.log(group.rate[used])
    else:
        ages = _single_ages(group.age, followed)
        hinge = group.age - 1
        too_high = old_age.meet_open_group(scale, turned, hinge, ages, group.rate, group.growth)
        if too_high.mean() > 0.5:  # It is not chance, so this is no rate of a whole open group.
            used[:] = False
    if group.age < WIDE_BELOW and not used.all():
        warn(
            f"The open group {group.age:g}+ is left out of {(~used).sum():,} of the {used.size:,} "
            f"curves: its rate is missing, or too low for all the ages from {group.age:g} on. "
            "Laws and the CBD family take such a group as one age. Fit the closed ages alone, "
            "and give close the whole data as data=.",
            DataWarning,
        )
    lines = np.where(used[:, None], turned, lines)
    rates = old_age.rates_on(scale, lines, _single_ages(group.age, max_age))
    if max_age < followed:
        # The new open group must keep the years of life that the curve has above it.
        beyond = _single_ages(max_age, followed)
        rates[used, -1] = [
            old_age.group_rate(scale, level, slope, beyond, 0.0) for level, slope in lines[used]
        ]
    return rates


def _single_ages(start: float, max_age: int) -> Array:
    return np.append(np.arange(start, max_age), max_age).astype(float)


def _joined(mx: xr.DataArray, curves: Array, new_ages: Array, shares: Array) -> xr.DataArray:
    """Follow the rates, then pass to the (curve, age) of `curves` over a window of `shares`."""
    kept = int((mx["age"].values < new_ages[0]).sum())
    window = slice(kept - shares.size, kept)
    old = mx.transpose("age", ...).values
    rates = np.concatenate([old[: window.start], curves.T.reshape(-1, *old.shape[1:])])
    rates[window] = mix(old[window], rates[window], shares)
    ages = np.append(mx["age"].values[:kept], new_ages)
    widths = np.concatenate([mx["age_width"].values[:kept], np.diff(new_ages), [np.inf]])
    return with_ages(mx, rates, ages, widths)


def close(
    mx: Rates,
    method: str = "kannisto",
    max_age: int = 120,
    data: xr.Dataset | pd.DataFrame | None = None,
    *,
    start_age: float | None = None,
    fit_ages: tuple[float, float] | None = None,
    window: int = 0,
    weights: Sequence[float] | None = None,
    exposure: float | xr.DataArray | None = None,
    sigma: float | xr.DataArray | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> xr.DataArray:
    """Continue rates to the oldest ages with a curve, and end them in an open group.

    Every draw, year and population gets its own curve, fitted by Poisson likelihood. Where
    the rates end in an open group, the curve then turns so as to give that group's rate.

    Parameters
    ----------
    mx : xarray.DataArray, pandas.Series or data
        Central death rates. The curve replaces any last ages that have no finite rate.
    method : {"kannisto", "gompertz", "linear", "plateau"}
        What is a rising straight line in age: logit m, log m, or log q (up to
        q = 0.99). "plateau" holds the last rate.
    max_age : int
        The first age of the new open group.
    data : xarray.Dataset, optional
        Deaths and exposures. Older ages than the rates have join the fit with their sampling
        error; a year that they lack borrows the nearest one, scaled to its own level. The
        data also show how fast an open group is growing. Without them it counts as
        stationary, which overstates life expectancy where the group is growing.
    start_age : number, optional
        The first age that the curve replaces. By default all closed groups are kept.
    fit_ages : (first, last), optional
        The ages that the curve is fitted to; by default the 20 years below `start_age`.
    window : int
        Blend the curve's q in over this many age groups below `start_age`, linearly.
    weights : sequence of float, optional
        The curve's weight in each group of the window, youngest first.
    exposure : number or xarray.DataArray, optional
        Add Poisson noise to every closed age, to get the crude rates that new data with this
        exposure would show. Ages beyond those of the exposure take its last value.
    sigma : number or xarray.DataArray, optional
        Add normal noise with this sd to the log rates instead, such as a fit's draws of it.
    random_seed : int, optional
        Used only with `data`, `exposure` or `sigma`.

    Returns
    -------
    xarray.DataArray
        Rates with single ages from `start_age` on.

    Examples
    --------
    >>> ages = np.arange(60, 90)
    >>> mx = xr.DataArray(2e-5 * np.exp(0.1 * ages), coords={"age": ages})
    >>> mpp.close(mx, "gompertz", max_age=110).sel(age=110).round(3).item()
    1.197
    """
    check_choice("method", method, _SCALES)
    check_count("max_age", max_age)
    check_count("window", window, 0)
    if max_age > _HIGHEST_MAX_AGE:
        raise ValueError(f"max_age must be at most {_HIGHEST_MAX_AGE}, not {max_age}.")
    rates = as_rates(mx)
    if start_age is None:
        rates = _without_empty_end(rates)
    start = _start_age(rates, start_age, max_age)
    ages = rates["age"].values
    kept = int((ages < start).sum())
    used = _fitted_groups(rates, method, start, fit_ages)
    shares = checked_weights(weights, np.arange(1, window + 1) / (window + 1), window or None)
    if shares.size > kept:
        raise DataError(f"The window of {shares.size} is longer than the {kept} ages kept.")

    rng = np.random.default_rng(random_seed)
    lines, group = _fit_curves(rates, used, method, data, rng)
    new_ages = _single_ages(start, max_age)
    window_ages = central_ages(ages, rates["age_width"].values)[kept - shares.size : kept]
    curves = old_age.rates_on(_SCALES[method], lines, np.append(window_ages, new_ages))
    if group is not None and group.bears_on(start, max_age):
        inside = _meeting(group, method, lines, max_age)
        curves[:, -inside.shape[1] :] = inside
    closed = _joined(rates, curves, new_ages, shares)
    return with_noise(closed, exposure, sigma, rng)
