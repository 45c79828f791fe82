"""The report as a whole: its verdicts, and the order of its sections."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._compat import Fit
from .._core.engine import Fitted, Seed, whole_seed
from .._data.dataset import keys_of, time_of
from .._errors import DataError, check_count, collected
from .._files import PathLike, write_whole
from .._workflow import overview
from . import checks, html, sections

_PLOTTED_DRAWS = 400
_FORECAST_PATHS = 1000
# A model fits if its 95% predictive intervals hold at least 90% of the observations.
_PROB = 0.95
_LEAST_INSIDE = 0.9


def _fit_verdict(ranks: NDArray, is_doubted: bool) -> str:
    inside = float((np.abs(ranks - 0.5) < _PROB / 2).mean())
    # With few cells, chance alone can leave many outside.
    standard_error = math.sqrt(_PROB * (1 - _PROB) / ranks.size)
    least = min(_LEAST_INSIDE, _PROB - 3 * standard_error)
    finding = (
        f"{inside:.0%} of the {ranks.size:,} observations lie in their 95% predictive intervals."
    )
    if inside < least:
        advice = "Try the negative binomial likelihood, or a more flexible model."
        return html.verdict(
            f"The model does NOT fit within its own error: {finding} {advice}", good=False
        )
    if is_doubted:
        return html.paragraph(f"{finding} That says nothing for the forecast.")
    return html.verdict(f"The model fits: {finding}", good=True)


def _verdicts(fit: Fit, ranks: NDArray, doubts: list[str], warnings: list[str]) -> Iterator[str]:
    converged = bool(Fitted.of(fit).posterior.attrs.get("converged", 1))
    yield html.verdict(overview.verdict(fit), good=converged)
    for doubt in doubts:
        yield html.verdict(doubt, good=False)
    yield _fit_verdict(ranks, is_doubted=bool(doubts))
    if shocks := overview.shock_note(fit):
        yield html.paragraph(shocks)
    for warning in dict.fromkeys(warnings):
        yield html.verdict(warning, good=False)


def _section(title: str, pieces: Iterator[str]) -> str:
    """Make a section's pieces. One that cannot be made does not cost the rest of the page."""
    try:
        return html.section(title, list(pieces))
    except DataError as error:
        return html.section(title, [html.paragraph(f"This cannot be shown. {error}")])


def write_report(
    fit: Fit,
    path: PathLike,
    seed: int,
    *,
    outlook: Callable[[], overview.Outlook] | None = None,
    closed_rates: xr.DataArray | None = None,
) -> None:
    """Report on a forecast, or without an `outlook` on a graduation and any `closed_rates`."""
    fitted = Fitted.of(fit)
    grid = fitted.data["weight"]
    first_population = {key: grid[key].values[:1].item() for key in keys_of(grid)}
    few_draws = fitted.spread_over(min(fitted.count, _PLOTTED_DRAWS)).as_fit()
    ranks = checks.predictive_ranks(fitted, np.random.default_rng(seed))
    contents = {
        "Chains": sections.chains(fitted),
        "Fit": sections.residuals(few_draws, first_population, ranks),
        "Parameters": sections.parameters(few_draws),
    }
    doubts = []
    with collected() as notes:
        if outlook is None:
            contents["Rates and life expectancy"] = sections.graduation(fit, closed_rates)
        else:
            try:
                future = outlook()
            except DataError as error:
                doubts = [f"There is no forecast. {error}"]
            else:
                doubts = future.doubts
                contents["Forecast"] = sections.forecast(future, first_population)
                contents["Life expectancy"] = sections.expectancy(future)
        contents["Provenance"] = sections.provenance(fitted, seed)
        body = [_section(title, pieces) for title, pieces in contents.items()]

    verdicts = _verdicts(fit, ranks, doubts, warnings=[note.message for note in notes])
    labels = [str(coord.item()) for coord in grid.coords.values() if not coord.ndim]
    title = ", ".join([fitted.model._title, *labels])
    write_whole(path, html.page(title, [*verdicts, *body]).encode())


def report(
    fit: Fit,
    path: PathLike,
    *,
    horizon: int = 30,
    random_seed: Seed = None,
    covariates: xr.Dataset | None = None,
) -> None:
    """Write one self-contained HTML page: a verdict, diagnostics, results and provenance.

    Parameters
    ----------
    fit
        A fit of any model.
    path : path
    horizon : int
        The years to forecast, where the model can.
    random_seed : int, optional
        By default the fit's own, so that the page can be made again.
    covariates : xarray.Dataset, optional
        As in `forecast`.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", year=2012, age=slice(50, 90))
    >>> mpp.report(mpp.MortalityLaw("makeham").fit(data, method="mle"), "report.html")
    """
    check_count("horizon", horizon)
    fitted = Fitted.of(fit)
    if random_seed is None:
        random_seed = int(fitted.posterior.attrs["random_seed"])
    seed = whole_seed(random_seed)
    outlook = None
    if time_of(fitted.data) in fitted.data.dims:
        outlook = partial(
            overview.Outlook.of, fit, horizon, _FORECAST_PATHS, seed, covariates=covariates
        )
    write_report(fit, path, seed, outlook=outlook)
