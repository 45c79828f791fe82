"""Passing from one table to another over a range of ages."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .._data.ages import with_widths
from .._errors import DataError, listing
from .schedule import Array, check_finite, with_ages


def checked_weights(weights: Sequence[float] | None, default: Array, count: int | None) -> Array:
    shares = default if weights is None else np.asarray(weights, dtype=float)
    if shares.ndim != 1 or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError("weights must be a list of numbers from 0 to 1.")
    if count is not None and shares.size != count:
        raise ValueError(f"weights needs one number for each of {count} ages, not {shares.size}.")
    return shares


def mix(first: Array, second: Array, shares: Array) -> Array:
    """Average two sets of rates (age first) as probabilities; `shares` weigh the second."""
    shares = shares.reshape(shares.size, *[1] * (first.ndim - 1))
    return -np.log1p((1 - shares) * np.expm1(-first) + shares * np.expm1(-second))


def blend(
    mx: xr.DataArray | pd.Series,
    other: xr.DataArray | pd.Series,
    ages: tuple[float, float],
    weights: Sequence[float] | None = None,
) -> xr.DataArray:
    """Follow one table at younger ages and another at older ages, draw by draw.

    Parameters
    ----------
    mx, other : xarray.DataArray or pandas.Series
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
    young, old = (
        with_widths(table.rename_axis("age").to_xarray() if isinstance(table, pd.Series) else table)
        for table in (mx, other)
    )
    first, last = ages[0], ages[-1]
    young, old = young.sel(age=slice(None, last)), old.sel(age=slice(first, None))
    ours, theirs = (table["age_width"].sel(age=slice(first, last)) for table in (young, old))
    if not ours.size or ours.to_series().to_dict() != theirs.to_series().to_dict():
        raise DataError(f"Both tables must have the same age groups from {first:g} to {last:g}.")
    for dim in set(young.indexes) & set(old.indexes) - {"age"}:
        if (absent := np.setdiff1d(young[dim], old[dim])).size:
            raise DataError(f"The second table lacks {dim} {listing(absent)}.")
        old = old.sel({dim: young[dim].values})
    young, old = xr.broadcast(young, old, exclude=["age"])
    young = young.transpose("chain", "draw", "age", ..., missing_dims="ignore")
    check_finite(young)
    check_finite(old)
    count = ours.size
    shares = checked_weights(weights, np.linspace(0, 1, count), count)
    before = young.transpose("age", ...)
    lower, upper = before.values, old.transpose(*before.dims).values
    rates = np.concatenate(
        [lower[:-count], mix(lower[-count:], upper[:count], shares), upper[count:]]
    )
    labels = (np.append(young[name][:-count], old[name]) for name in ("age", "age_width"))
    return with_ages(young, rates, *labels).rename("mx")
