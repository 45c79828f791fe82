"""``mortality-pp forecast``."""

import gc
import sys
from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
import xarray as xr

from .._compat import Fit
from .._data.dataset import keys_of
from .._errors import DataError, collected, warn
from .._files import Labels
from . import inputs, outputs
from .commands import demo_notes
from .out_folder import check_folder, staged
from .workers import Population, fit_options, for_each, usable_cores

if TYPE_CHECKING:
    from .._report.index import Summary
    from .together import Group

# A total's file holds the draws of both sexes, so it keeps only so many, or one for each path.
_DRAWS_OF_A_TOTAL = 1000
# The chains of a smaller joint fit end before more processes would repay their start.
_CELLS_FOR_MORE_CORES = 4000


def _has_slow_chains(group: "Group", options: Namespace) -> bool:
    is_joint = bool(keys_of(group.data))
    cells = max(values.size for values in group.data.values())
    return options.method == "mcmc" and is_joint and cells >= _CELLS_FOR_MORE_CORES


@dataclass(frozen=True)
class _FittedGroup:
    """A group's fit, and its fit of ten years ago or the reason that there is none.

    Its members' forecasts have the one `seed`, so that their paths go together.
    """

    group: "Group"
    fit: Fit
    earlier: Fit | str
    seed: int
    least_draws: int

    @classmethod
    def of(
        cls, group: "Group", options: Namespace, progressbar: bool, has_all_cores: bool
    ) -> "_FittedGroup":
        from .._workflow.hindsight import earlier_fit

        seed = group.seed(options)
        cores = usable_cores() if has_all_cores and _has_slow_chains(group, options) else None
        fit = group.model.fit(
            group.data, **fit_options(options, seed), cores=cores, progressbar=progressbar
        )
        if cores:
            gc.collect()  # PyMC's traces hold one another, and each worker would inherit them.
        try:
            earlier = "" if options.no_report else earlier_fit(fit, seed)
        except ValueError as error:  # The report says why it lacks this check.
            earlier = str(error)
        return cls(group, fit, earlier, seed, max(options.paths, _DRAWS_OF_A_TOTAL))

    def fit_of(self, member: Population) -> Fit:
        return self.group.fit_of(member, self.fit, self.least_draws)

    def earlier_fit_of(self, member: Population) -> Fit:
        if isinstance(self.earlier, str):
            raise DataError(self.earlier)
        return self.group.fit_of(member, self.earlier, self.least_draws)


class _Result(NamedTuple):
    """What a worker sends back: summaries, since the draws of the rates are too large."""

    labels: Labels
    name: str
    expectancy_table: pd.DataFrame
    life_tables: pd.DataFrame
    expectancy: xr.DataArray
    caption: str
    time: str
    last: int
    verdict: str
    doubts: list[str]
    summary: "Summary | None"


def _forecast(
    options: Namespace,
    fit_paths: dict[Labels, Path],
    fitted: _FittedGroup,
    member: Population,
    progressbar: bool = False,
) -> _Result:
    """Forecast one population, and write its own files."""
    from .._report.page import write_report
    from .._workflow.overview import Outlook, shock_note, verdict
    from .._workflow.storage import save

    fit = fitted.fit_of(member)
    fit_path = fit_paths[member.labels]
    save(fit, fit_path)
    outlook = Outlook.of(
        fit,
        horizon=options.horizon,
        paths=options.paths,
        seed=fitted.seed,
        jump_off=options.jump_off,
        long_term_rate=options.long_term_rate,
    )
    summary = None
    if not options.no_report:
        summary = write_report(
            fit,
            outputs.beside(fit_path, "report.html"),
            fitted.seed,
            outlook=lambda: outlook,
            earlier=partial(fitted.earlier_fit_of, member),
            notes=demo_notes(options),
        )

    def labelled(table: pd.DataFrame) -> pd.DataFrame:
        return outputs.with_widths(outputs.with_keys(table, member.data), outlook.mx)

    return _Result(
        labels=member.labels,
        name=member.name,
        expectancy_table=labelled(outlook.expectancy_table()),
        life_tables=labelled(outlook.life_tables()),
        expectancy=outlook.expectancy,
        caption=outlook.caption,
        time=outlook.time,
        last=outlook.last,
        verdict=member.says(f"{verdict(fit)} {shock_note(fit)}".strip()),
        doubts=outlook.doubts,
        summary=summary,
    )


def _forecast_group(
    options: Namespace,
    fit_paths: dict[Labels, Path],
    group: "Group",
    progressbar: bool,
    has_all_cores: bool = False,
) -> list[_Result]:
    with collected() as notes:
        fitted = _FittedGroup.of(group, options, progressbar, has_all_cores)
    job = partial(_forecast, options, fit_paths, fitted)
    results = for_each(job, group.members) if has_all_cores else list(map(job, group.members))
    doubts = {doubt for result in results for doubt in result.doubts}
    for category, message in notes:
        if message not in doubts:  # Those are shown beside the verdict.
            warn(message, category)
    return results


def _draw(results: list[_Result], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    from .._workflow.overview import POPULATION, side_by_side
    from ..plot._overview import comparison_legend, draw_expectancy

    draws = side_by_side({result.name: result.expectancy for result in results})
    figure = Figure(layout="constrained")
    draw_expectancy(figure, draws, results[0].last)
    figure.suptitle(f"{title}: {comparison_legend(draws.sizes[POPULATION])}")
    outputs.write_png(figure, path)


def _write_index(
    results: list[_Result], fit_paths: dict[Labels, Path], data_name: str, notes: list[str]
) -> None:
    from .._report.html import Link
    from .._report.index import write_index

    reports = {}
    for result in results:
        report_path = outputs.beside(fit_paths[result.labels], "report.html")
        if result.summary:
            reports[Link(result.name, report_path.name)] = result.summary
    if len(reports) > 1:
        title = ": ".join(filter(None, ["Mortality forecast", data_name]))
        write_index(report_path.with_name("index.html"), reports, title, notes)


def _show(results: list[_Result], expectancy: pd.DataFrame, title: str) -> None:
    from .._workflow.overview import headline

    first = results[0]
    print(f"{title}: {first.caption}, median (95% interval)")
    outputs.show(headline(expectancy, first.time, first.last))
    for result in results:
        print(result.verdict)
        for doubt in result.doubts:
            print(f"  WARNING: {outputs.printable(doubt)}")


def run(options: Namespace) -> None:
    data = inputs.selected_data(options)
    check_folder(options.out)

    # PyMC takes seconds to import, which bad input should not wait for. The report's modules are
    # imported before the workers fork, so that they need not each do it.
    from .._report import page  # noqa: F401
    from .together import groups_of, in_words

    groups = groups_of(data, options)
    title = " and ".join(dict.fromkeys(group.model._engine._title for group in groups))
    order = [labels for labels, _ in inputs.populations(data)]
    everyone = [each.labels for group in groups for each in group.members]
    if set(everyone) == set(order):
        everyone = order  # Groups may have parted the populations from the data's order.

    with staged(options.out) as folder:
        fit_paths = outputs.fit_paths(folder, everyone)
        job = partial(_forecast_group, options, fit_paths)
        if len(groups) == 1:
            by_group = [job(groups[0], sys.stdout.isatty(), has_all_cores=True)]
        else:
            by_group = for_each(job, groups)
        found = {each.labels: each for results in by_group for each in results}
        results = [found[labels] for labels in everyone]
        expectancy = pd.concat([result.expectancy_table for result in results], ignore_index=True)
        life_tables = pd.concat([result.life_tables for result in results], ignore_index=True)
        outputs.write_csv(expectancy, folder / "life_expectancy.csv")
        outputs.write_csv(life_tables, folder / "life_table.csv")
        _draw(results, title, folder / "life_expectancy.png")
        notes = [f"Forecast by {title}.", *in_words(groups), *demo_notes(options)]
        _write_index(results, fit_paths, data.encoding.get("name", ""), notes)

        _show(results, expectancy, title)
        for note in in_words(groups):
            print(outputs.printable(note))
