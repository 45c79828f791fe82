"""Passing from one table to another over a range of ages."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .._errors import DataError, listing
from .given_rates import Rates, as_rates
from .schedule import Array, check_finite, with_ages, with_certain_death


def checked_weights(weights: Sequence[float] | None, default: Array, count: int | None) -> Array:
    shares = default if weights is None else np.asarray(weights, dtype=float)
    if shares.ndim != 1 or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError("weights must be a list of numbers from 0 to 1.")
    if count is not None and shares.size != count:
        raise ValueError(f"weights needs one number for each of {count} ages, not {shares.size}.")
    return shares


def mix(first: Array, second: Array, shares: Array) -> Array:
    """Average two sets of rates (age first) as probabilities; `shares` weigh the second."""
    shares = np.expand_dims(shares, tuple(range(1, first.ndim)))
    with np.errstate(divide="ignore"):  # q = 1 has an infinite rate.
        return -np.log1p((1 - shares) * np.expm1(-first) + shares * np.expm1(-second))


def _count_shared_groups(young: xr.DataArray, old: xr.DataArray, first: float, last: float) -> int:
    ours = young["age_width"].sel(age=slice(first, last)).to_series().to_dict()
    theirs = old["age_width"].sel(age=slice(first, last)).to_series().to_dict()
    if not ours or ours != theirs:
        raise DataError(f"Both tables must have the same age groups from {first:g} to {last:g}.")
    return len(ours)


def _aligned(young: xr.DataArray, old: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Give both tables the same draws, years and populations: those of the first."""
    for dim in set(young.indexes) & set(old.indexes) - {"age"}:
        if (absent := np.setdiff1d(young[dim], old[dim])).size:
            raise DataError(f"The second table lacks {dim} {listing(absent)}.")
        old = old.sel({dim: young[dim].values})
    young, old = xr.broadcast(young, old, exclude=["age"])
    young = young.transpose("chain", "draw", "age", ..., missing_dims="ignore")
    return young, old.transpose(*young.dims)


def blend(
    mx: Rates,
    other: Rates,
    ages: tuple[float, float],
    weights: Sequence[float] | None = None,
) -> xr.DataArray:
    """Follow one table at younger ages and another at older ages, draw by draw.

    Parameters
    ----------
    mx, other : xarray.DataArray, pandas.Series or data
        Central death rates for the younger and the older ages. Either may be a
        plain table by age.
    ages : (first, last)
        Where the two are mixed, as probabilities of death.
    weights : sequence of float, optional
        The weight of `other` at each of those ages; by default from 0 to 1, linearly.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> ours = xr.DataArray([0.1, 0.1, 0.1], coords={"age": [80, 81, 82]})
    >>> standard = xr.DataArray([0.2, 0.2, 0.2, 0.2], coords={"age": [80, 81, 82, 83]})
    >>> mpp.blend(ours, standard, ages=(80, 82)).values.round(3)
    array([0.1  , 0.149, 0.2  , 0.2  ])
    """
    first = ages[0]
    last = ages[-1]
    young = as_rates(mx).sel(age=slice(None, last))
    old = as_rates(other).sel(age=slice(first, None))
    count = _count_shared_groups(young, old, first, last)
    young, old = _aligned(young, old)
    check_finite(young)
    check_finite(with_certain_death(old))
    shares = checked_weights(weights, np.linspace(0, 1, count), count)

    lower = young.transpose("age", ...).values
    upper = old.transpose("age", ...).values
    mixed = mix(lower[-count:], upper[:count], shares)
    rates = np.concatenate([lower[:-count], mixed, upper[count:]])
    all_ages = np.append(young["age"][:-count], old["age"])
    widths = np.append(young["age_width"][:-count], old["age_width"])
    return with_ages(young, rates, all_ages, widths).rename("mx")
