"""Plots of a fit's parameters."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._compat import Fit
from .._core.engine import Fitted, Seed
from .._core.predict import forecast_indexes
from .._core.problem import without_helpers
from .._errors import check_choice, check_probability
from . import _style
from ._marks import draw_bands, few_series

# Each entry along one of these dimensions gets its own panel.
_NUMBERED_DIMS = ("term", "free_term", "factor", "basis")
_MOST_BASIS_PANELS = 3
# Draws that differ by less than this share of their size are one value.
_ROUNDING = 1e-9


class _Panel(NamedTuple):
    title: str
    draws: xr.DataArray
    x: str


def _panels_of(values: xr.Dataset) -> Iterator[_Panel]:
    """Yield the parameters that vary by cohort, year or age."""
    for name, draws in values.items():
        x = next((dim for dim in ("cohort", "year", "age") if dim in draws.dims), None)
        if x is None:
            continue
        numbered = next((dim for dim in draws.dims if dim in _NUMBERED_DIMS), None)
        if numbered is None:
            yield _Panel(title=str(name), draws=draws, x=x)
            continue
        numbers = draws[numbered].values
        if numbered == "basis":
            numbers = numbers[:_MOST_BASIS_PANELS]
        for number in numbers:
            yield _Panel(title=f"{name}[{number}]", draws=draws.sel({numbered: number}), x=x)


def _draw_panels(panels: list[_Panel], probs: Sequence[float], ax: _style.Canvas) -> list[Axes]:
    axes = _style.panels(ax, len(panels))
    explained = set()
    for target, panel in zip(axes, panels, strict=True):
        # Panels with the same dimensions have the same lines, so one legend serves them all.
        needs_legend = panel.draws.dims not in explained
        explained.add(panel.draws.dims)
        for number, (label, series) in enumerate(few_series(panel.draws, panel.x)):
            draw_bands(target, series, probs, number, label if needs_legend else "")
        _style.finish(target, panel.x, "")
        target.set_title(_style.text(panel.title))
    return axes


def _draw_histograms(posterior: xr.Dataset, ax: _style.Canvas) -> list[Axes]:
    axes = _style.panels(ax, len(posterior))
    for target, (name, draws) in zip(axes, posterior.items(), strict=True):
        values = draws.values.reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
        if np.ptp(values) > _ROUNDING * np.abs(values).max():
            target.hist(values, bins=40, histtype="stepfilled", alpha=0.7)
        else:
            target.axvline(values[0, 0], color=_style.GREY)
        _style.finish(target, "", "")
        target.set(title=_style.text(name), yticks=[])
        target.locator_params(axis="x", nbins=4, integer=False)
    return axes


def parameters(
    fit: Fit, names: Sequence[str] | None = None, *, prob: float = 0.95, ax: _style.Canvas = None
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
    if panels := list(_panels_of(posterior)):
        return np.array(_draw_panels(panels, [prob], ax))
    return np.array(_draw_histograms(posterior, ax))


def indexes(
    fit: Fit,
    horizon: int,
    *,
    prob: Sequence[float] = (0.8, 0.95),
    random_seed: Seed = None,
    covariates: xr.Dataset | None = None,
    ax: _style.Canvas = None,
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
    draws = forecast_indexes(fit, horizon, random_seed=random_seed, covariates=covariates)
    probs = np.atleast_1d(prob).tolist()
    return np.array(_draw_panels(list(_panels_of(draws)), probs, ax))
