"""The report's checks of the chains and of the fit."""

import math
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._core.cellwise import cell_replicates
from .._core.engine import Fitted
from ..plot import _style

_REPLICATES = 200
_MOST_ROWS = 20
_MOST_TRACES = 3
_MOST_CHAINS = 8
_MOST_TRACED_DRAWS = 500
# A parameter with no more entries than this is watched whole.
_FEW_ENTRIES = 3
# An entry that varies by less than this share of its size is fixed by a constraint.
_ROUNDING = 1e-10


def watched_entries(posterior: xr.Dataset) -> xr.Dataset:
    """Return each parameter's last entry, which the data usually bear on least, or all of a few."""
    picked = {}
    for name, values in posterior.items():
        places = list(np.ndindex(values.shape[2:]))
        if len(places) > _FEW_ENTRIES:
            places = places[-1:]
        for place in places:
            entry = values[(..., *place)]
            labels = [str(entry[dim].item()) for dim in values.dims[2:] if dim in entry.coords]
            title = f"{name}[{', '.join(labels)}]" if labels else name
            if entry.std() > _ROUNDING * abs(entry).max():
                picked[title] = entry.reset_coords(drop=True)
    return xr.Dataset(picked)[list(picked)[:_MOST_ROWS]]


def chain_summary(watched: xr.Dataset) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz as az

        summary = az.summary(watched, round_to="none").astype(float)
    columns = ["mean", "sd", "mcse_mean", "ess_bulk", "ess_tail", "r_hat"]
    return summary[columns].rename_axis("parameter")


def _draw_traces(ax: Axes, draws: NDArray) -> None:
    count = draws.shape[1]
    shown = np.arange(0, count, math.ceil(count / _MOST_TRACED_DRAWS))
    for number, chain in enumerate(draws[:_MOST_CHAINS]):
        ax.plot(shown, chain[shown], color=_style.colour(number), linewidth=0.4)
    _style.finish(ax, "Draw", "")
    ax.locator_params(nbins=3, integer=False)


def _draw_ranks(ax: Axes, draws: NDArray) -> None:
    ranks = pd.Series(draws.ravel()).rank(pct=True).to_numpy().reshape(draws.shape)
    for number, chain in enumerate(ranks[:_MOST_CHAINS]):
        heights, edges = np.histogram(chain, bins=10, range=(0, 1), density=True)
        ax.stairs(heights, edges, baseline=None, **_style.line(number))
    _style.finish(ax, "Rank among all draws", "")
    ax.locator_params(nbins=3, integer=False)
    ax.set_ylim(0, 2)


def worst_chains(watched: xr.Dataset, summary: pd.DataFrame) -> Figure:
    """Return trace and rank plots of the entries that mix worst."""
    worst = summary["ess_bulk"].sort_values().index[:_MOST_TRACES]
    figure = Figure(figsize=(10, 4.4))
    figure.subplots_adjust(left=0.07, bottom=0.11, right=0.99, top=0.93, wspace=0.25, hspace=0.4)
    upper_row, lower_row = figure.subplots(2, len(worst), squeeze=False)
    for name, upper, lower in zip(worst, upper_row, lower_row, strict=True):
        _draw_traces(upper, watched[name].values)
        _draw_ranks(lower, watched[name].values)
        upper.set_title(_style.text(name), fontsize="medium")
    return figure


def predictive_ranks(fitted: Fitted, rng: np.random.Generator) -> NDArray:
    """Return each observation's rank among its replicates, from 0 to 1, with ties at random."""
    cells = fitted.observations
    seen = fitted.observed_values
    if cells.likelihood.response_name == "deaths":
        seen = seen.round()  # Deaths may be fractional, but their replicates are whole.
    below = np.zeros(cells.response.size)
    ties = np.ones(cells.response.size)  # The observation ties with itself.
    for replicates in cell_replicates(fitted.spread_over(_REPLICATES), rng):
        below += (replicates < seen).sum(axis=0)
        ties += (replicates == seen).sum(axis=0)
    return (below + ties * rng.random(below.size)) / (_REPLICATES + 1)
