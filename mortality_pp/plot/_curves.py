"""Plots of graduated curves."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._compat import Fit
from .._core.engine import Fitted, Seed
from .._core.predict import rates
from .._data.dataset import observed_rates
from .._errors import DataError, check_probability
from .._workflow.judge import model_name, named
from . import _style
from ._marks import draw_bands

# As a share of the plot's height.
_TICK_HEIGHT = 0.015


def _draw_ages_without_deaths(ax: Axes, crude: xr.DataArray, colour: str) -> None:
    """A log scale has no place for a rate of zero, so it gets a tick on the axis."""
    ages = crude["age"].values[crude.values == 0]
    if ages.size:
        heights = np.full(ages.size, _TICK_HEIGHT)
        on_axis = ax.get_xaxis_transform()
        ax.plot(ages, heights, "|", color=colour, transform=on_axis, label="no deaths")


def _draw_crude(ax: Axes, fits: Sequence[Fit]) -> None:
    """Draw each fit's crude rates, once only where fits share their data."""
    drawn: list[xr.DataArray] = []
    for number, fit in enumerate(fits):
        crude = observed_rates(Fitted.of(fit).data)
        if any(crude.equals(other) for other in drawn):
            continue
        drawn.append(crude)
        colour = _style.colour(number) if number else _style.GREY
        ax.plot(crude["age"], crude.where(crude > 0), ".", markersize=3.5, color=colour)
        _draw_ages_without_deaths(ax, crude, colour)


def curves(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    ages: Sequence[float] | None = None,
    *,
    prob: float = 0.95,
    predictive: bool = False,
    exposure: float | None = None,
    observed: bool = True,
    random_seed: Seed = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the rates of one or several graduations, with bands and the crude rates.

    Parameters
    ----------
    fits : fit, list or mapping of fits
        Each of a single year.
    ages, predictive, exposure, random_seed
        As in `mortality_pp.rates`.
    prob : float
        The probability of the bands.
    observed : bool
        Add the crude rates.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", year=2012, age=slice(30, 90))
    >>> fits = [mpp.MortalityLaw(name).fit(data, method="mle") for name in ("gompertz", "makeham")]
    >>> mpp.plot.curves(fits).get_legend_handles_labels()[1]
    ['Gompertz', 'Makeham']
    """
    check_probability("prob", prob)
    fits = named(fits, model_name)
    if any(Fitted.of(fit).data["weight"].ndim > 1 for fit in fits.values()):
        raise DataError("curves is for fits of one year. Try fan(rates(fit).sel(year=...), data).")
    ax = _style.one_axes(ax)
    for number, (name, fit) in enumerate(fits.items()):
        mx = rates(fit, ages, predictive, exposure=exposure, random_seed=random_seed)
        draw_bands(ax, mx, [prob], number, name)
    if observed:
        _draw_crude(ax, list(fits.values()))
    _style.log_scale(ax)
    return _style.finish(ax, "age", "mx")


def terms(fit: Fit, *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plot the terms that add up to a law: for Heligman-Pollard, childhood, hump and ageing.

    Parameters
    ----------
    fit
    prob : float
        The probability of the bands.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", year=1990, age=slice(0, 90))
    >>> mpp.plot.terms(mpp.HeligmanPollard().fit(data, method="mle")).get_legend_handles_labels()[1]
    ['childhood', 'hump', 'ageing']
    """
    check_probability("prob", prob)
    fitted = Fitted.of(fit)
    parts = fitted.model._components(fitted, fitted.data["age"].values)
    ax = _style.one_axes(ax)
    for number, (name, draws) in enumerate(parts.items()):
        draw_bands(ax, draws, [prob], number, name)
    _draw_crude(ax, [fit])
    # Each term falls away to nothing at some ages, so their sum sets the limits.
    whole = np.median(rates(fit).values, axis=(0, 1))
    ax.set_ylim(whole.min() / 10, whole.max() * 2)
    _style.log_scale(ax)
    return _style.finish(ax, "age", "mx")
