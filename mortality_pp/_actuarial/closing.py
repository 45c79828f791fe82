"""Closing a table at the oldest ages."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .._data.ages import central_ages, with_widths
from .._data.dataset import as_dataset, cell_weights, keys_of
from .._errors import DataError, check_choice, check_count
from .._kernels import old_age
from .blending import checked_weights, mix
from .schedule import Array, check_finite, with_ages

_SCALES = {
    "kannisto": old_age.LOGIT_RATE,
    "gompertz": old_age.LOG_RATE,
    "linear": old_age.LOG_PROBABILITY,
    "plateau": old_age.LOG_RATE,
}
_FITTED_SPAN = 20
_STEEPEST = 1.0


def _rows(values: xr.DataArray, like: xr.DataArray) -> Array:
    """Lay values out with one row for each curve of `like`."""
    rest = like.isel(age=0, drop=True)
    spread = values.variable.set_dims({**rest.sizes, "age": values.sizes["age"]})
    return np.array(spread.values, dtype=float, order="C").reshape(rest.size, -1)


def _matching(data: xr.Dataset, mx: xr.DataArray) -> tuple[xr.Dataset, xr.DataArray]:
    """Select the data for each curve; also flag the curves whose own year the data have."""
    for key in keys_of(data):
        if key in mx.coords and np.isin(mx[key], data[key]).all():
            data = data.sel({key: mx[key].values})
        elif key not in mx.coords and data.sizes[key] == 1:
            data = data.squeeze(key, drop=True)
        else:
            raise DataError(f"The old-age data do not match the rates in {key}. Select one {key}.")
    by_year = "year" in mx.coords and "age" not in mx["year"].dims
    if "year" in data.dims:
        if not by_year:
            raise DataError("These rates are not for one calendar year. Select a year of the data.")
        data = data.sel(year=mx["year"].values, method="nearest")
    if by_year and "year" in data.coords:
        own = xr.DataArray(data["year"].values == mx["year"].values, dims=mx["year"].dims)
        return data.drop_vars("year"), own
    return data, xr.DataArray("year" not in mx.coords or by_year)


def _with_data(
    known: xr.DataArray, data: xr.Dataset, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return ages, deaths and exposures: expected deaths at the known ages, observed above."""
    if "deaths" not in data:
        raise DataError("Old-age data need deaths and exposure.")
    data, own_year = _matching(data, known)
    data = (data[["deaths", "exposure"]] * cell_weights(data)).fillna(0)
    last = known["age"].values[-1]
    older = data.isel(age=(data["age"].values > last) & np.isfinite(data["age_width"].values))
    if not older["exposure"].sum() > 0:
        raise DataError(f"The old-age data have no closed ages above {last}.")
    deaths, exposure = _rows(older["deaths"], known), _rows(older["exposure"], known)
    if known.sizes.get("draw", 1) > 1:
        deaths = rng.gamma(deaths)
    shared = data.drop_vars("age_width").reindex(age=known["age"].values, fill_value=0.0)
    lived, rates = _rows(shared["exposure"], known), _rows(known, known)
    borrowed = _rows(own_year.expand_dims("age"), known)[:, 0] == 0
    observed = _rows(shared["deaths"], known).sum(axis=1)
    if (observed[borrowed] == 0).any():
        raise DataError("Data from another year must also cover the ages in fit_ages.")
    deaths[borrowed] *= ((rates * lived).sum(axis=1)[borrowed] / observed[borrowed])[:, None]
    lived = np.where(lived > 0, lived, np.maximum(exposure.max(axis=1, keepdims=True), 1e-9))
    ages = central_ages(older["age"].values, older["age_width"].values)
    return ages, np.hstack([rates * lived, deaths]), np.hstack([lived, exposure])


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


def close(
    mx: xr.DataArray,
    method: str = "kannisto",
    max_age: int = 120,
    data: xr.Dataset | pd.DataFrame | None = None,
    *,
    start_age: float | None = None,
    fit_ages: tuple[float, float] | None = None,
    window: int = 0,
    weights: Sequence[float] | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> xr.DataArray:
    """Continue rates to the oldest ages with a curve, and end them in an open group.

    Every draw, year and population gets its own curve, fitted by Poisson likelihood.

    Parameters
    ----------
    mx : xarray.DataArray
        Central death rates.
    method : {"kannisto", "gompertz", "linear", "plateau"}
        What is a rising straight line in age: logit m, log m, or log q (up to
        q = 0.99). "plateau" holds the last rate.
    max_age : int
        The first age of the new open group.
    data : xarray.Dataset, optional
        Deaths and exposures at older ages, which join the fit with their sampling error.
        A year that they lack borrows the nearest one, scaled to its own level.
    start_age : number, optional
        The first age that the curve replaces. By default all closed groups are kept.
    fit_ages : (first, last), optional
        The ages that the curve is fitted to; by default the 20 years below `start_age`.
    window : int
        Blend the curve's q in over this many age groups below `start_age`, linearly.
    weights : sequence of float, optional
        The curve's weight in each group of the window, youngest first.
    random_seed : int, optional
        Used only with `data`.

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
    if max_age > 200:
        raise ValueError(f"max_age must be at most 200, not {max_age}.")
    mx = with_widths(mx)
    start = _start_age(mx, start_age, max_age)
    ages, widths = mx["age"].values, mx["age_width"].values
    count = int((ages < start).sum())
    if fit_ages is None:
        youngest = ages[count - 1] if method == "plateau" else start - _FITTED_SPAN
        fit_ages = (min(youngest, ages[count - 1]), ages[count - 1])
    used = (ages >= fit_ages[0]) & (ages <= fit_ages[-1]) & np.isfinite(widths)
    if used.sum() < (1 if method == "plateau" else 2):
        raise DataError(f"Ages {fit_ages[0]:g}-{fit_ages[-1]:g} are too few to fit a curve to.")
    known, centres = mx.isel(age=used), central_ages(ages, widths)
    check_finite(known)
    fitted_at, deaths, exposure = centres[used], _rows(known, known), np.ones((1, used.sum()))
    if data is not None:
        rng = np.random.default_rng(random_seed)
        older, deaths, exposure = _with_data(known, as_dataset(data), rng)
        fitted_at = np.append(fitted_at, older)

    shares = checked_weights(weights, np.arange(1, window + 1) / (window + 1), window or None)
    if shares.size > count:
        raise DataError(f"The window of {shares.size} is longer than the {count} ages kept.")
    new_ages, first = np.append(np.arange(start, max_age), max_age), count - shares.size
    wanted = np.append(centres[first:count], new_ages)
    steepest = 0.0 if method == "plateau" else _STEEPEST
    curves = old_age.fit_curves(_SCALES[method], fitted_at, deaths, exposure, steepest, wanted)
    old = mx.transpose("age", ...).values
    rates = np.concatenate([old[:first], curves.T.reshape(-1, *old.shape[1:])])
    rates[first:count] = mix(old[first:count], rates[first:count], shares)
    new_widths = np.concatenate([widths[:count], np.diff(new_ages), [np.inf]])
    return with_ages(mx, rates, np.append(ages[:count], new_ages), new_widths)
