"""The sections of a report. Each yields its pieces of HTML."""

from collections.abc import Iterator, Mapping
from importlib.metadata import version

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .. import plot
from .._actuarial.summary import summarize
from .._actuarial.table import life_expectancy
from .._checkpoint import checksum
from .._compat import Fit
from .._core.engine import Fitted
from .._core.predict import rates
from .._core.problem import without_helpers
from .._workflow import overview
from .._workflow.ensemble import Ensemble, ensemble_members
from .._workflow.judge import goodness_of_fit
from ..plot import _style
from ..plot._overview import draw_expectancy
from . import checks, html

# Fewer draws cannot be split into the halves that R-hat compares.
_FEWEST_DRAWS = 8
# A graduation's life expectancy is given at these ages, and at the first.
_TABLED_AGES = (20, 40, 60, 65, 80)
_LIBRARIES = ("mortality-pp", "pymc", "arviz", "numba", "numpy")


def _set_margins(figure: Figure, top_inches: float, between_columns: float) -> None:
    """Fixed margins draw much faster than matplotlib's automatic layout."""
    height = figure.get_figheight()
    figure.subplots_adjust(
        left=0.08,
        bottom=0.5 / height,
        right=0.97,
        top=1 - top_inches / height,
        wspace=between_columns,
        hspace=0.45,
    )


def _figure(height: float = 3.6) -> Figure:
    figure = Figure(figsize=(10, height))
    _set_margins(figure, top_inches=0.3, between_columns=0.3)
    return figure


def chains(fitted: Fitted) -> Iterator[str]:
    posterior = fitted.posterior
    if "max_rhat" not in posterior.attrs or posterior.sizes["draw"] < _FEWEST_DRAWS:
        yield html.paragraph("This fit has no Markov chains to diagnose.")
        return
    watched = checks.watched_entries(without_helpers(posterior))
    summary = checks.chain_summary(watched)
    yield html.paragraph(
        "ArviZ's summary of the scalars, and of the last entry of each vector. The verdict "
        "above covers every entry."
    )
    yield html.table(summary.reset_index())
    yield html.picture(
        checks.worst_chains(watched, summary),
        "Traces and ranks of those with the lowest ESS. Chains should overlap, and their "
        "ranks be level.",
    )


def residuals(fit: Fit, population: Mapping[str, object], ranks: NDArray) -> Iterator[str]:
    figure = _figure()
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    plot.residuals(fit, select=population, ax=left)
    is_one_year = Fitted.of(fit).data["weight"].ndim == 1
    heights, edges = np.histogram(ranks, bins=10 if is_one_year else 20, range=(0, 1), density=True)
    right.stairs(heights, edges, fill=True, **_style.line(0))
    _style.finish(right, "Rank among replicates", "")
    right.locator_params(integer=False)
    yield html.picture(
        figure,
        "Left: residuals, in which any pattern is something that the model misses. Right: "
        "the predictive check, which should be level.",
    )
    yield html.table(goodness_of_fit(fit).round(3).to_frame().T)


def parameters(fit: Fit) -> Iterator[str]:
    caption = "Parameters, with any 95% bands."
    if isinstance(Fitted.of(fit).model, Ensemble):
        fits = {f"{name}: {caption}": member for name, member in ensemble_members(fit).items()}
    else:
        fits = {caption: fit}
    for text, each in fits.items():
        figure = Figure()
        plot.parameters(each, ax=figure)
        _set_margins(figure, top_inches=0.35, between_columns=0.35)
        yield html.picture(figure, text)


def forecast(outlook: overview.Outlook, population: Mapping[str, object]) -> Iterator[str]:
    data = outlook.data.sel(population)
    observed = data[[name for name in ("deaths", "exposure", "mx") if name in data]]
    figure = _figure(height=4.2)
    ax = plot.fan(outlook.mx.sel(population), observed, prob=0.95, ax=figure.add_subplot())
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.subplots_adjust(right=0.88)
    labels = "".join(f" {key}: {label}." for key, label in population.items())
    yield html.picture(figure, f"Rates with 95% intervals, and the observed ones.{labels}")


def expectancy(outlook: overview.Outlook) -> Iterator[str]:
    table = outlook.expectancy_table().reset_index()
    yield html.paragraph(f"This is {outlook.caption}, with 95% intervals.")
    yield html.table(overview.headline(table, outlook.time, outlook.last))
    figure = _figure()
    draw_expectancy(figure, outlook.expectancy)
    yield html.picture(figure, "Life expectancy: the median, and 50%, 80% and 95% intervals.")


def graduation(fit: Fit, mx: xr.DataArray | None) -> Iterator[str]:
    figure = _figure(height=4.2)
    plot.curves(fit, ax=figure.add_subplot())
    yield html.picture(figure, "Graduated rates with their 95% band, and the crude ones.")

    if mx is None:
        mx = rates(fit)
        if overview.can_close(mx):
            mx = overview.closed(mx, Fitted.of(fit).data)
    limit = overview.limit_of(mx)
    ages = mx["age"].values
    tabled = [age for age in ages if age in (ages[0], *_TABLED_AGES)]
    summary = summarize(life_expectancy(mx, tabled, max_age=limit))
    up_to = "" if limit is None else f" up to age {limit:g}"
    yield html.paragraph(f"Life expectancy{up_to}, with 95% intervals.")
    yield html.table(summary[["median", "lower", "upper"]].reset_index())


def provenance(fitted: Fitted, seed: int) -> Iterator[str]:
    attrs = fitted.posterior.attrs
    sizes = fitted.posterior.sizes
    grid = fitted.data["weight"]
    ranges = [f"{dim} {grid[dim].values[0]} to {grid[dim].values[-1]}" for dim in grid.dims]
    measures = [name for name in ("deaths", "exposure", "mx", "weight") if name in fitted.data]
    yield html.facts(
        {
            "Model": repr(fitted.model._spec),
            "Method": f"{fitted.method}; {sizes['chain']} by {sizes['draw']} draws",
            "Data": ", ".join(ranges),
            "Data checksum (SHA-256)": checksum(fitted.data[measures]),
            "Seed": f"{attrs['random_seed']} for the fit, {seed} for this report",
            "Fitted with": (
                f"mortality-pp {attrs['mortality_pp_version']}, pymc {attrs['pymc_version']}"
            ),
            "Reported with": ", ".join(f"{name} {version(name)}" for name in _LIBRARIES),
        }
    )
