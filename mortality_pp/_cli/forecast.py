"""``mortality-pp forecast``."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import xarray as xr

from .._errors import collected, warn
from . import inputs, outputs
from .workers import for_each_population

if TYPE_CHECKING:
    from .._core.model import Model


def _draw(expectancy: xr.DataArray, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    from ..plot._overview import draw_expectancy

    figure = Figure(layout="constrained")
    draw_expectancy(figure, expectancy)
    figure.suptitle(f"{title}: median, and 50%, 80% and 95% intervals")
    figure.savefig(path, dpi=130)


class _Result(NamedTuple):
    tables: dict[str, pd.DataFrame]
    expectancy: xr.DataArray
    caption: str
    time: str
    last: int
    verdict: str
    doubts: list[str]


def _forecast(
    model: "Model",
    options: Namespace,
    paths: dict[Any, Path],
    data: xr.Dataset,
    labels: tuple[Any, ...],
    progressbar: bool,
) -> _Result:
    from .._report.page import write
    from .._workflow.overview import Outlook, shock_note, verdict
    from .._workflow.storage import save

    seed = outputs.population_seed(options, data)
    with collected() as notes:
        fit = model.fit(data, **outputs.fit_options(options, seed), progressbar=progressbar)
    outlook = Outlook.of(
        fit,
        options.horizon,
        options.paths,
        seed,
        jump_off=options.jump_off,
        long_term_rate=options.long_term_rate,
    )
    for category, message in notes:
        if message not in outlook.doubts:  # Those are shown beside the verdict.
            warn(message, category)
    save(fit, paths[labels])
    if not options.no_report:
        write(fit, outputs.report_beside(paths[labels]), seed, lambda: outlook)
    tables = {"life_expectancy": outlook.expectancy_table(), "life_table": outlook.life_tables()}
    tables = {
        name: outputs.with_widths(outputs.with_keys(table, data), outlook.mx)
        for name, table in tables.items()
    }
    scalars = [name for name, coord in outlook.expectancy.coords.items() if not coord.ndim]
    expectancy = outlook.expectancy.drop_vars(scalars)
    return _Result(
        tables=tables,
        expectancy=expectancy,
        caption=outlook.caption,
        time=outlook.time,
        last=outlook.last,
        verdict=f"{verdict(fit)} {shock_note(fit)}".strip(),
        doubts=outlook.doubts,
    )


def run(options: Namespace) -> None:
    data = inputs.selected_data(options)
    outputs.check_folder(options.out)
    model = inputs.chosen_model(options.model)

    # Imported before the workers fork, so that they need not each do it.
    from .._report import page  # noqa: F401
    from .._workflow.overview import headline

    with outputs.staged(options.out) as folder:
        labels = [
            labels for labels, _ in inputs.populations(data, [] if model._engine._joint else None)
        ]
        job = partial(_forecast, model, options, outputs.numbered(folder, "fit", labels, ".nc"))
        done = for_each_population(job, data, model._engine._joint)
        first = done[0].result
        tables = {
            stem: pd.concat([each.result.tables[stem] for each in done], ignore_index=True)
            for stem in first.tables
        }
        for stem, table in tables.items():
            outputs.write_csv(table, folder / f"{stem}.csv")
        names = pd.Index([each.name for each in done], name="population_")
        joined = xr.concat([each.result.expectancy for each in done], names)
        _draw(joined, model._engine._title, folder / "life_expectancy.png")
        print(f"{model._engine._title}: {first.caption}, median (95% interval)")
        outputs.show(headline(tables["life_expectancy"], first.time, first.last))
        for each in done:
            print(f"{each.name}: " * bool(each.name) + each.result.verdict)
            for doubt in each.result.doubts:
                print(f"  WARNING: {outputs.printable(doubt)}")
