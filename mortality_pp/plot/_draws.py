"""Plots of draws of any quantity."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from .._data.dataset import as_dataset, observed_rates
from .._data.periods import middles
from .._errors import DataError, check_count, check_probability, listing
from . import _style

_MOST_SERIES = 24
Ages = float | Sequence[float] | None


def _prepared(draws: xr.DataArray, age: Ages, x: str | None) -> tuple[xr.DataArray, str]:
    """Select ages, and choose the dimension to plot along."""
    if not isinstance(draws, xr.DataArray):
        raise TypeError(
            f"Expected draws as a DataArray, such as forecast(fit, 30), not {type(draws).__name__}."
        )
    if age is not None:
        if (absent := np.setdiff1d(age, draws["age"])).size:
            raise DataError(f"There is no age {listing(absent)} in these draws.")
        draws = draws.sel(age=np.atleast_1d(age)) if "age" in draws.dims else draws
    candidates: list[str] = [dim for dim in ("year", "cohort", "age") if dim in draws.dims]
    x = x or next((dim for dim in candidates if draws.sizes[dim] > 1), (candidates or [""])[0])
    if x not in draws.dims:
        raise DataError(f"There is no year, cohort or age to plot along in {draws.dims}.")
    if x != "age" and age is None and draws.sizes.get("age", 1) > 6:
        draws = draws.isel(age=np.linspace(0, draws.sizes["age"] - 1, 6).round().astype(int))
    return draws, x


def series_of(draws: xr.DataArray, x: str) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield a label and (sample, x) for each combination of the other dimensions."""
    others = [dim for dim in draws.dims if dim not in ("chain", "draw", x)]
    if (count := int(np.prod([draws.sizes[dim] for dim in others]))) > _MOST_SERIES:
        raise DataError(
            f"That would be {count} lines, over {listing(others)}. Select some with .sel."
        )
    for places in itertools.product(*(range(draws.sizes[dim]) for dim in others)):
        one = draws.isel(dict(zip(others, places, strict=True))).transpose(..., x)
        words = [
            f"{dim} {one[dim].item()}" if one[dim].dtype.kind in "iuf" else one[dim].item()
            for dim in others
        ]
        yield ", ".join(map(str, words)), one


def _samples(one: xr.DataArray) -> np.ndarray:
    return one.values.reshape(-1, one.shape[-1])


def _positions(values: xr.DataArray, x: Hashable) -> np.ndarray:
    """Place periods of several years at their middles."""
    is_period = x in ("year", "cohort") and f"{x}_width" in values.coords
    return middles(values, str(x)) if is_period else values[x].values


def draw_bands(
    ax: Axes, one: xr.DataArray, probs: Sequence[float], number: int, label: str
) -> None:
    samples, style, along = _samples(one), _style.line(number), _positions(one, one.dims[-1])
    tails = [(1 + side * prob) / 2 for prob in probs for side in (-1, 1)]
    median, *edges = np.quantile(samples, [0.5, *tails], axis=0)
    for lower, upper in zip(edges[::2], edges[1::2], strict=True) if len(samples) > 1 else ():
        ax.fill_between(
            along, lower, upper, color=style["color"], alpha=0.12 + 0.14 / len(probs), linewidth=0
        )
    marker = "o" if along.size == 1 else None
    ax.plot(along, median, **style, linewidth=1.4, marker=marker, label=_style.text(label) or None)


def _observed(data: Any, name: object) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        return data
    if name not in ("mx", "qx", None):
        raise DataError(f"To show observed {name}, give it as a DataArray in place of the data.")
    rates = observed_rates(as_dataset(data.to_dataset() if isinstance(data, xr.DataTree) else data))
    return xr.DataArray(-np.expm1(-rates)) if name == "qx" else rates


def draw_points(ax: Axes, observed: xr.DataArray, one: xr.DataArray, number: int) -> None:
    x = one.dims[-1]
    for dim in set(observed.dims) - {x}:
        if dim not in one.coords and observed.sizes[dim] > 1:
            raise DataError(
                f"The data have several values of {dim}. Select the one that was fitted."
            )
        if dim in one.coords and one[dim].item() not in observed[dim].values:
            return
        observed = (
            observed.sel({dim: one[dim].item()}) if dim in one.coords else observed.squeeze(dim)
        )
    ax.plot(
        _positions(observed, x), observed, ".", markersize=3.5, color=_style.line(number)["color"]
    )


def _scaled(ax: Axes, draws: xr.DataArray, x: str, log: bool | None) -> Axes:
    if log or (log is None and draws.name in ("mx", "qx") and bool(draws.min() > 0)):
        _style.log_scale(ax)
    return _style.finish(ax, x, draws.name)


def fan(
    draws: xr.DataArray,
    data: xr.Dataset | xr.DataArray | pd.DataFrame | None = None,
    *,
    age: Ages = None,
    prob: float | Sequence[float] = (0.5, 0.8, 0.95),
    x: str | None = None,
    log: bool | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the median and central intervals, with a fan for each age or population.

    Parameters
    ----------
    draws : xarray.DataArray
        Draws of rates, life expectancy or anything else.
    data : xarray.Dataset or xarray.DataArray, optional
        Data whose crude rates are added as points; or the points themselves.
    age : number or sequence, optional
        The ages to show; by default at most six, evenly spread.
    prob : float or sequence
        The probabilities of the bands.
    x : str, optional
        The dimension to plot along; by default year, else cohort, else age.
    log : bool, optional
        Use a log scale. Rates do by default.
    label : str, optional
        A name for the legend, when several fans share the axes.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male")
    >>> mx = mpp.forecast(mpp.LeeCarter().fit(data, method="mle"), 20, random_seed=1)
    >>> mpp.plot.fan(mx, data, age=[65, 75, 85]).get_yscale()
    'log'
    """
    probs = np.atleast_1d(prob).tolist()
    for each in probs:
        check_probability("prob", each)
    draws, x = _prepared(draws, age, x)
    series, observed = (
        list(series_of(draws, x)),
        None if data is None else _observed(data, draws.name),
    )
    ax = _style.one_axes(ax)
    drawn = sum(line.get_linestyle() != "None" for line in ax.lines)
    for number, (name, one) in enumerate(series, drawn):
        draw_bands(ax, one, probs, number, ", ".join(filter(None, (label, name))))
        if observed is not None:
            draw_points(ax, observed, one, number)
    return _scaled(ax, draws, x, log)


def paths(
    draws: xr.DataArray,
    data: xr.Dataset | xr.DataArray | pd.DataFrame | None = None,
    *,
    age: Ages = None,
    count: int = 20,
    x: str | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot single draws, picked evenly from all of them.

    Parameters
    ----------
    draws, data, age, x, log, ax
        As in `fan`.
    count : int
        The number of paths.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = mpp.LeeCarter().fit(mpp.datasets.denmark().sel(sex="male"), method="mle")
    >>> len(mpp.plot.paths(mpp.forecast(fit, 20, random_seed=1), age=65, count=5).lines)
    5
    """
    check_count("count", count)
    draws, x = _prepared(draws, age, x)
    series, ax = list(series_of(draws, x)), _style.one_axes(ax)
    for number, (name, one) in enumerate(series):
        samples = _samples(one)
        picked = samples[np.unique(np.arange(count) * len(samples) // count)]
        lines = ax.plot(
            one[x], picked.T, color=_style.line(number)["color"], linewidth=0.6, alpha=0.6
        )
        lines[0].set_label(_style.text(name) or None)
        if data is not None:
            draw_points(ax, _observed(data, draws.name), one, number)
    return _scaled(ax, draws, x, log)


def draw_grid(ax: Axes, values: xr.DataArray, label: str, **options: Any) -> Any:
    """Colour an (age, other) grid, and return its colour bar."""
    other = values.dims[1]
    numeric = values[other].dtype.kind in "iuf"
    columns = values[other].values if numeric else np.arange(values.shape[1])
    mesh = ax.pcolormesh(
        columns, values["age"], values, shading="nearest", rasterized=True, **options
    )
    if not numeric:
        ax.set_xticks(columns, [_style.text(name) for name in values[other].values])
    _style.finish(ax, other, "age").grid(False)
    return ax.figure.colorbar(mesh, ax=ax, label=label)


def heatmap(draws: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Colour the median by age and one other dimension, such as the year.

    Parameters
    ----------
    draws : xarray.DataArray
        Such as the `ex` of a life table.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = mpp.LeeCarter().fit(mpp.datasets.denmark().sel(sex="male"), method="mle")
    >>> mpp.plot.heatmap(mpp.life_table(mpp.rates(fit))["ex"]).get_ylabel()
    'Age'
    """
    median = draws.median([dim for dim in ("chain", "draw") if dim in draws.dims])
    if median.dims == ("age",):
        median = median.expand_dims({" ": [""]})
    if median.ndim != 2 or "age" not in median.dims:
        raise DataError(
            f"A heat map needs age and one other dimension, not {median.dims}. Use .sel."
        )
    ax = _style.one_axes(ax)
    norm = "log" if draws.name in ("mx", "qx") else None
    draw_grid(
        ax,
        median.transpose("age", ...),
        _style.title_of(draws.name),
        cmap=_style.SEQUENTIAL,
        norm=norm,
    )
    return ax
