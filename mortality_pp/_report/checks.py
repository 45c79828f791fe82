"""The report's checks of the chains and of the fit."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._core.cellwise import cell_replicates
from .._core.engine import Fitted
from ..plot import _style

REPLICATES = 200
_MOST_ROWS, _MOST_TRACES = 20, 3


def _watched(posterior: xr.Dataset) -> xr.Dataset:
    """Return each parameter's last entry, which the data usually bear on least, or all of a few."""
    picked = {}
    for name, values in posterior.items():
        shape = values.shape[2:]
        for place in list(np.ndindex(shape))[-1 if np.prod(shape) > 3 else 0 :]:
            one = values[(..., *place)]
            labels = ", ".join(str(one[dim].item()) for dim in values.dims[2:] if dim in one.coords)
            if one.std() > 1e-10 * abs(one).max():
                picked[f"{name}[{labels}]" if labels else name] = one.reset_coords(drop=True)
    return xr.Dataset(dict(list(picked.items())[:_MOST_ROWS]))


def chains(posterior: xr.Dataset) -> tuple[pd.DataFrame, Figure]:
    """Return ArviZ's summary, and trace and rank plots of the parameters that mix worst."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz as az

        watched = _watched(posterior)
        summary = az.summary(watched, round_to="none").astype(float)
    summary = summary[["mean", "sd", "mcse_mean", "ess_bulk", "ess_tail", "r_hat"]]
    worst = summary["ess_bulk"].sort_values().index[:_MOST_TRACES]
    figure = Figure(figsize=(10, 4.4))
    figure.subplots_adjust(0.07, 0.11, 0.99, 0.93, 0.25, 0.4)
    for (trace, rank), name in zip(
        figure.subplots(2, len(worst), squeeze=False).T, worst, strict=True
    ):
        draws = watched[name].values
        shares, step = (
            pd.Series(draws.ravel()).rank(pct=True).to_numpy().reshape(draws.shape),
            -(-draws.shape[1] // 500),
        )
        for number in range(min(len(draws), 8)):
            trace.plot(
                np.arange(draws.shape[1])[::step],
                draws[number, ::step],
                color=_style.line(number)["color"],
                linewidth=0.4,
            )
            rank.stairs(
                *np.histogram(shares[number], 10, (0, 1), density=True),
                baseline=None,
                **_style.line(number),
            )
        for ax, x in ((trace, "Draw"), (rank, "Rank among all draws")):
            _style.finish(ax, x, "").locator_params(nbins=3, integer=False)
        trace.set_title(_style.text(name), fontsize="medium")
        rank.set_ylim(0, 2)
    return summary.rename_axis("parameter").reset_index(), figure


def predictive_ranks(fitted: Fitted, rng: np.random.Generator) -> NDArray:
    """Return each observation's rank among its replicates, from 0 to 1, with ties at random."""
    cells, below = fitted.observations, np.zeros(fitted.observations.response.size)
    ties = np.ones(below.size)
    is_count = cells.likelihood.response_name == "deaths"
    seen = fitted.observed_values.round() if is_count else fitted.observed_values
    few = fitted.take(np.arange(REPLICATES) * fitted.count // REPLICATES)
    for replicates in cell_replicates(few, rng):
        below += (replicates < seen).sum(axis=0)
        ties += (replicates == seen).sum(axis=0)
    return (below + ties * rng.random(below.size)) / (REPLICATES + 1)
