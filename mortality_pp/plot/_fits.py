"""Plots of a fit's parameters and residuals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from .._compat import Fit
from .._core.engine import Fitted, Seed
from .._core.predict import forecast_indexes
from .._core.problem import without_helpers
from .._data.dataset import keys_of
from .._errors import DataError, check_choice, check_probability
from .._workflow import judge
from . import _style
from ._draws import draw_bands, draw_grid, series_of

_AXES = ("age", "year", "cohort")


def _split(values: xr.Dataset) -> list[tuple[str, xr.DataArray, str]]:
    """Return a title, draws and an axis for each panel; terms and factors get their own."""
    result = []
    for name, draws in values.items():
        x = next((dim for dim in reversed(_AXES) if dim in draws.dims), None)
        numbered = [dim for dim in draws.dims if dim in ("term", "free_term", "factor", "basis")]
        if x and numbered:
            result += [
                (f"{name}[{k}]", draws.sel({numbered[0]: k}), x)
                for k in draws[numbered[0]].values[: 3 if numbered[0] == "basis" else None]
            ]
        elif x:
            result.append((str(name), draws, x))
    return result


def _draw_panels(
    axes: Sequence[Axes], parts: list[tuple[str, xr.DataArray, str]], probs: Sequence[float]
) -> None:
    for number, (panel, (title, draws, x)) in enumerate(zip(axes, parts, strict=True)):
        for line, (label, one) in enumerate(series_of(draws, x)):
            labelled = all(other[1].dims != draws.dims for other in parts[:number])
            draw_bands(panel, one, probs, line, label * labelled)
        _style.finish(panel, x, "").set_title(_style.text(title))


def parameters(
    fit: Fit, names: Sequence[str] | None = None, *, prob: float = 0.95, ax: Any = None
) -> np.ndarray:
    """Plot the parameters that vary by age, year or cohort, with their bands.

    A model that has none, such as a law, gets a histogram of each parameter. Of
    `SmoothTrend`'s indexes the first three are shown.

    Parameters
    ----------
    fit
    names : list of str, optional
        By default all.
    prob : float
        The probability of the bands.
    ax : array of Axes or a Figure, optional
        One for each panel.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> fit = mpp.LeeCarter().fit(mpp.datasets.denmark().sel(sex="male"), method="mle")
    >>> [panel.get_title() for panel in mpp.plot.parameters(fit)]
    ['alpha', 'beta', 'kappa']
    """
    check_probability("prob", prob)
    posterior = Fitted.of(fit).posterior
    names = [names] if isinstance(names, str) else names
    for name in names or ():
        check_choice("names", name, list(posterior.data_vars))
    posterior = posterior[list(names)] if names else without_helpers(posterior)
    if parts := _split(posterior):
        axes = _style.panels(ax, len(parts))
        _draw_panels(axes, parts, [prob])
        return np.array(axes)
    axes = _style.panels(ax, len(posterior))
    for panel, (title, draws) in zip(axes, posterior.items(), strict=True):
        values = draws.values.reshape(draws.shape[0] * draws.shape[1], -1)
        if np.ptp(values) > 1e-9 * np.abs(values).max():
            panel.hist(values, 40, histtype="stepfilled", alpha=0.7)
        else:
            panel.axvline(values[0, 0], color=_style.GREY)
        _style.finish(panel, "", "").set(title=_style.text(title), yticks=[])
        panel.locator_params(axis="x", nbins=4, integer=False)
    return np.array(axes)


def indexes(
    fit: Fit,
    horizon: int,
    *,
    prob: Sequence[float] = (0.8, 0.95),
    random_seed: Seed = None,
    covariates: xr.Dataset | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot the period and cohort indexes with their forecasts.

    Parameters
    ----------
    fit, horizon, random_seed, covariates
        As in `forecast`.
    prob : sequence of float
        The probabilities of the bands.
    ax : array of Axes or a Figure, optional
        One for each index.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> fit = mpp.APC().fit(mpp.datasets.denmark().sel(sex="male", age=slice(55, 89)), method="mle")
    >>> [panel.get_title() for panel in mpp.plot.indexes(fit, 20, random_seed=1)]
    ['kappa', 'gamma']
    """
    parts = _split(forecast_indexes(fit, horizon, random_seed=random_seed, covariates=covariates))
    axes = _style.panels(ax, len(parts))
    _draw_panels(axes, parts, np.atleast_1d(prob).tolist())
    return np.array(axes)


def _scatter(values: xr.DataArray, label: str, ax: Any) -> Any:
    along = {str(dim): values[dim] for dim in values.dims if dim in _AXES}
    if "year" in along:
        along["cohort"] = values["year"] - values["age"]
    elif "cohort" in along:
        along["year"] = values["cohort"] + values["age"]
    axes = _style.panels(ax, len(along))
    for panel, (name, labels) in zip(axes, along.items(), strict=True):
        places = labels.reset_coords(drop=True).broadcast_like(values).transpose(*values.dims)
        size = 3.5 if values.size < 500 else 1.5
        panel.plot(
            places.values.ravel(),
            values.values.ravel(),
            ".",
            markersize=size,
            color=_style.line(0)["color"],
            rasterized=True,
        )
        panel.axhline(0, color=_style.GREY, linewidth=0.8)
        _style.finish(panel, name, label if panel is axes[0] else "")
    return np.array(axes) if len(axes) > 1 else axes[0]


def residuals(
    fit: Fit,
    kind: str | None = None,
    *,
    residual: str = "deviance",
    select: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """Plot residuals. Patterns in them are what the model has missed.

    Parameters
    ----------
    fit
    kind : {"heatmap", "sign", "scatter"}, optional
        Colour by size or by sign, or scatter against age, year and cohort.
        By default a heat map, or a scatter for a single year.
    residual : {"deviance", "standardised"}
        See `mortality_pp.residuals`.
    select : mapping, optional
        The populations to show, such as ``{"sex": "male"}``; by default a map for each.
    ax : Axes, array of Axes or a Figure, optional

    Returns
    -------
    matplotlib.axes.Axes, or an array of them where there are several panels

    Examples
    --------
    >>> fit = mpp.LeeCarter().fit(mpp.datasets.denmark().sel(sex="male"), method="mle")
    >>> [panel.get_xlabel() for panel in mpp.plot.residuals(fit, "scatter")]
    ['Age', 'Year', 'Birth year']
    """
    check_choice("kind", kind, (None, "heatmap", "sign", "scatter"))
    check_choice("residual", residual, ("deviance", "standardised"))
    values = judge.residuals(fit, "sign" if kind == "sign" else residual).sel(select or {})
    label, keys = f"{residual.capitalize()} residual", keys_of(values)
    if kind == "scatter" or (kind is None and values.ndim == 1):
        return _scatter(values, label, ax)
    if values.ndim == 1:
        raise DataError("A map of residuals needs several years. Use kind='scatter'.")
    populations = list(np.ndindex(*(values.sizes[key] for key in keys)))
    axes = _style.panels(ax, len(populations))
    reach = float(np.nanquantile(np.abs(values), 0.99)) or 1.0
    for panel, places in zip(axes, populations, strict=True):
        one = values.isel(dict(zip(keys, places, strict=True)))
        if kind == "sign":
            bar = draw_grid(
                panel, one, "", cmap=ListedColormap(["#c6e2f5", "#a34700"]), vmin=-0.5, vmax=1.5
            )
            bar.set_ticks([0, 1], labels=["below fit", "above fit"])
        else:
            draw_grid(panel, one, label, cmap=_style.DIVERGING, vmin=-reach, vmax=reach)
        panel.set_title(_style.text(", ".join(str(one[key].item()) for key in keys)))
    return np.array(axes) if len(axes) > 1 else axes[0]
