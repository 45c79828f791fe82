"""Plots of a fit's residuals."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from .._compat import Fit
from .._data.dataset import keys_of
from .._errors import DataError, check_choice
from .._workflow import judge
from . import _style
from ._marks import draw_grid

# So many points need smaller markers.
_MANY_POINTS = 500
# The colours span this share of the residuals, so that an outlier does not fade the rest.
_COLOURED_SHARE = 0.99
_BELOW_AND_ABOVE = ListedColormap(["#c6e2f5", "#a34700"])


def _scatter(values: xr.DataArray, label: str, ax: _style.Canvas) -> list[Axes]:
    along = {str(dim): values[dim] for dim in values.dims if dim in ("age", "year", "cohort")}
    if "year" in along:
        along["cohort"] = values["year"] - values["age"]
    elif "cohort" in along:
        along["year"] = values["cohort"] + values["age"]
    axes = _style.panels(ax, len(along))
    for panel, (name, labels) in zip(axes, along.items(), strict=True):
        places = labels.reset_coords(drop=True).broadcast_like(values).transpose(*values.dims)
        panel.plot(
            places.values.ravel(),
            values.values.ravel(),
            ".",
            markersize=3.5 if values.size < _MANY_POINTS else 1.5,
            color=_style.colour(0),
            rasterized=True,
        )
        panel.axhline(0, color=_style.GREY, linewidth=0.8)
        _style.finish(panel, name, label if panel is axes[0] else "")
    return axes


def _maps(values: xr.DataArray, label: str, by_sign: bool, ax: _style.Canvas) -> list[Axes]:
    """Draw a map for each population, all on one scale."""
    if values.ndim == 1:
        raise DataError("A map of residuals needs several years. Use kind='scatter'.")
    keys = keys_of(values)
    populations = list(np.ndindex(*(values.sizes[key] for key in keys)))
    axes = _style.panels(ax, len(populations))
    reach = float(np.nanquantile(np.abs(values), _COLOURED_SHARE)) or 1.0
    for panel, places in zip(axes, populations, strict=True):
        grid = values.isel(dict(zip(keys, places, strict=True)))
        if by_sign:
            bar = draw_grid(panel, grid, "", cmap=_BELOW_AND_ABOVE, vmin=-0.5, vmax=1.5)
            bar.set_ticks([0, 1], labels=["below fit", "above fit"])
        else:
            draw_grid(panel, grid, label, cmap=_style.DIVERGING, vmin=-reach, vmax=reach)
        panel.set_title(_style.text(", ".join(str(grid[key].item()) for key in keys)))
    return axes


def residuals(
    fit: Fit,
    kind: str | None = None,
    *,
    residual: str = "deviance",
    select: Mapping[str, object] | None = None,
    ax: _style.Canvas = None,
) -> Axes | np.ndarray:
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
    label = f"{residual.capitalize()} residual"
    if kind == "scatter" or (kind is None and values.ndim == 1):
        axes = _scatter(values, label, ax)
    else:
        axes = _maps(values, label, by_sign=kind == "sign", ax=ax)
    return np.array(axes) if len(axes) > 1 else axes[0]
