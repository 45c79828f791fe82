"""What the report says."""

from collections.abc import Callable, Iterator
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
from .._core.engine import Fitted, Seed, whole_seed
from .._core.predict import rates
from .._core.problem import without_helpers
from .._data.dataset import keys_of, time_of
from .._errors import DataError, check_count, collected
from .._files import PathLike, write_whole
from .._workflow import overview
from .._workflow.ensemble import Ensemble, ensemble_members
from .._workflow.judge import goodness_of_fit
from ..plot import _style
from ..plot._overview import draw_expectancy
from . import checks, html

_PLOTTED_DRAWS, _LEAST_INSIDE = 400, 0.9


def _fit_verdict(ranks: NDArray, doubted: bool) -> str:
    inside = float((np.abs(ranks - 0.5) < 0.475).mean())
    # With few cells, chance alone can leave many outside.
    good = inside >= min(_LEAST_INSIDE, 0.95 - 3 * (0.05 * 0.95 / ranks.size) ** 0.5)
    figure = (
        f"{inside:.0%} of the {ranks.size:,} observations lie in their 95% predictive intervals."
    )
    if not good:
        advice = "Try the negative binomial likelihood, or a more flexible model."
        return html.verdict(
            f"The model does NOT fit within its own error: {figure} {advice}", False
        )
    if doubted:
        return html.paragraph(f"{figure} That says nothing for the forecast.")
    return html.verdict(f"The model fits: {figure}", True)


def _figure(height: float = 3.6) -> Figure:
    figure = Figure(figsize=(10, height))
    figure.subplots_adjust(0.08, 0.5 / height, 0.97, 1 - 0.3 / height, 0.3, 0.45)
    return figure


def _diagnostics(fitted: Fitted) -> Iterator[str]:
    if "max_rhat" not in fitted.posterior.attrs or fitted.posterior.sizes["draw"] < 8:
        yield html.paragraph("This fit has no Markov chains to diagnose.")
        return
    summary, figure = checks.chains(without_helpers(fitted.posterior))
    yield html.paragraph(
        "ArviZ's summary of the scalars, and of the last entry of each vector. The verdict "
        "above covers every entry."
    )
    yield html.table(summary)
    yield html.picture(
        figure,
        "Traces and ranks of those with the lowest ESS. Chains should overlap, and their "
        "ranks be level.",
    )


def _residuals(fit: Fit, first: dict, ranks: NDArray) -> Iterator[str]:
    figure, one_year = _figure(), Fitted.of(fit).data["weight"].ndim == 1
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    plot.residuals(fit, select=first, ax=left)
    right.stairs(
        *np.histogram(ranks, 10 if one_year else 20, (0, 1), density=True),
        fill=True,
        **_style.line(0),
    )
    _style.finish(right, "Rank among replicates", "").locator_params(integer=False)
    yield html.picture(
        figure,
        "Left: residuals, in which any pattern is something that the model misses. Right: "
        "the predictive check, which should be level.",
    )
    yield html.table(goodness_of_fit(fit).round(3).to_frame().T)


def _parameters(fit: Fit) -> Iterator[str]:
    fits = ensemble_members(fit) if isinstance(Fitted.of(fit).model, Ensemble) else {"": fit}
    for name, each in fits.items():
        figure = Figure()
        plot.parameters(each, ax=figure)
        height = figure.get_figheight()
        figure.subplots_adjust(0.08, 0.5 / height, 0.97, 1 - 0.35 / height, 0.35, 0.45)
        yield html.picture(figure, f"{name}: " * bool(name) + "Parameters, with any 95% bands.")


def _forecast(fit: Fit, first: dict, outlook: overview.Outlook) -> Iterator[str]:
    figure, mx = _figure(4.2), outlook.mx.sel(first)
    plot.fan(
        mx,
        Fitted.of(fit).data.sel(first)[
            list({"deaths", "exposure", "mx"} & set(fit.constant_data.data_vars))
        ],
        prob=0.95,
        ax=figure.add_subplot(),
    )
    figure.axes[0].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.subplots_adjust(right=0.88)
    yield html.picture(
        figure,
        "Rates with 95% intervals, and the observed ones."
        + "".join(f" {key}: {label}." for key, label in first.items()),
    )


def _expectancy(outlook: overview.Outlook) -> Iterator[str]:
    table = outlook.expectancy_table().reset_index()
    yield html.paragraph(f"This is {outlook.caption}, with 95% intervals.")
    yield html.table(overview.headline(table, outlook.time, outlook.last))
    figure = _figure()
    draw_expectancy(figure, outlook.expectancy)
    yield html.picture(figure, "Life expectancy: the median, and 50%, 80% and 95% intervals.")


def _graduation(fit: Fit, mx: xr.DataArray | None) -> Iterator[str]:
    figure = _figure(4.2)
    plot.curves(fit, ax=figure.add_subplot())
    yield html.picture(figure, "Graduated rates with their 95% band, and the crude ones.")
    if mx is None:
        mx = rates(fit)
        mx = overview.closed(mx, Fitted.of(fit).data) if overview.can_close(mx) else mx
    limit, ages = overview.limit_of(mx), mx["age"].values
    shown = [age for age in ages if age == ages[0] or (age % 20 == 0 and age < 100) or age == 65]
    yield html.paragraph(
        "Life expectancy"
        + ("" if limit is None else f" up to age {limit:g}")
        + ", with 95% intervals."
    )
    yield html.table(
        summarize(life_expectancy(mx, shown, max_age=limit))[
            ["median", "lower", "upper"]
        ].reset_index()
    )


def _provenance(fitted: Fitted, seed: int) -> str:
    attrs, weight = fitted.posterior.attrs, fitted.data["weight"]
    chains = fitted.posterior.sizes["chain"]
    spans = [f"{dim} {weight[dim].values[0]} to {weight[dim].values[-1]}" for dim in weight.dims]
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("mortality-pp", "pymc", "arviz", "numba", "numpy")
    )
    observed = fitted.data[
        [name for name in ("deaths", "exposure", "mx", "weight") if name in fitted.data]
    ]
    return html.facts(
        {
            "Model": repr(fitted.model._spec),
            "Method": f"{fitted.method}; {chains} by {fitted.count // chains} draws",
            "Data": ", ".join(spans),
            "Data checksum (SHA-256)": checksum(observed),
            "Seed": f"{attrs['random_seed']} for the fit, {seed} for this report",
            "Fitted with": "mortality-pp {mortality_pp_version}, pymc {pymc_version}".format_map(
                attrs
            ),
            "Reported with": libraries,
        }
    )


def write(
    fit: Fit,
    path: PathLike,
    seed: int,
    outlook: Callable[[], overview.Outlook] | None,
    table: xr.DataArray | None = None,
) -> None:
    """A command that has already made the `outlook` or the closed `table` passes it in."""
    fitted = Fitted.of(fit)
    grid = fitted.data["weight"]
    count = min(fitted.count, _PLOTTED_DRAWS)
    few, first = (
        fitted.take(np.arange(count) * fitted.count // count).as_fit(),
        {key: grid[key].values[0].item() for key in keys_of(grid)},
    )
    ranks = checks.predictive_ranks(fitted, np.random.default_rng(seed))
    sections = {
        "Chains": _diagnostics(fitted),
        "Fit": _residuals(few, first, ranks),
        "Parameters": _parameters(few),
    }
    parts, doubts = [], []
    with collected() as notes:
        if outlook is None:
            sections["Rates and life expectancy"] = _graduation(fit, table)
        else:
            try:
                future = outlook()
            except DataError as error:
                doubts = [f"There is no forecast. {error}"]
            else:
                doubts = future.doubts
                sections["Forecast"] = _forecast(fit, first, future)
                sections["Life expectancy"] = _expectancy(future)
        for title, pieces in sections.items():
            try:
                parts.append(html.section(title, list(pieces)))
            except DataError as error:
                parts.append(
                    html.section(title, [html.paragraph(f"This cannot be shown. {error}")])
                )
    verdicts = [
        html.verdict(overview.verdict(fit), bool(fitted.posterior.attrs.get("converged", 1))),
        *(html.verdict(doubt, False) for doubt in doubts),
        _fit_verdict(ranks, bool(doubts)),
    ]
    if shocks := overview.shock_note(fit):
        verdicts.append(html.paragraph(shocks))
    verdicts += [
        html.verdict(message, False) for message in dict.fromkeys(message for _, message in notes)
    ]
    labels = [str(coord.item()) for coord in grid.coords.values() if not coord.ndim]
    text = html.page(
        ", ".join([fitted.model._title, *labels]),
        [*verdicts, *parts, html.section("Provenance", [_provenance(fitted, seed)])],
    )
    write_whole(path, text.encode())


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
    seed = (
        int(fitted.posterior.attrs["random_seed"])
        if random_seed is None
        else whole_seed(random_seed)
    )
    forecasts = time_of(fitted.data) in fitted.data.dims
    write(
        fit,
        path,
        seed,
        (lambda: overview.Outlook.of(fit, horizon, 1000, seed, covariates=covariates))
        if forecasts
        else None,
    )
