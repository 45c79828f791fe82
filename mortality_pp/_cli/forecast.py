"""``mortality-pp forecast``."""

from argparse import Namespace
from pathlib import Path

import pandas as pd
import xarray as xr

from .._data.dataset import keys_of
from .._errors import DataError
from . import inputs, outputs


def _draw(expectancy: xr.DataArray, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    from ..plot._overview import draw_expectancy

    figure = Figure(layout="constrained")
    draw_expectancy(figure, expectancy)
    figure.suptitle(f"{title}: median, and 50%, 80% and 95% intervals")
    figure.savefig(path, dpi=130)


def _headline(table: pd.DataFrame, time: str, last: int) -> pd.DataFrame:
    rows = table[table[time].isin([last, last + 10, table[time].max()])]
    text = rows.apply("{0[median]:.1f} ({0[lower]:.1f}-{0[upper]:.1f})".format, axis=1)
    labels = [name for name in table.columns[:-5] if name != "age"]
    wide = rows.assign(text=text).pivot(index=labels, columns="age", values="text")
    return wide.rename(columns="at age {:g}".format).rename_axis(columns=None).reset_index()


def run(options: Namespace) -> None:
    data = inputs.selected_data(options)
    outputs.check_folder(options.out)
    model = inputs.chosen_model(options.model)

    from .._workflow.overview import Outlook, verdict
    from .._workflow.storage import save

    tables: dict[str, list[pd.DataFrame]] = {"life_expectancy": [], "life_table": []}
    expectancies, verdicts = {}, []
    with outputs.staged(options.out) as folder:
        for labels, one in inputs.populations(data, [] if model._joint else None):
            name = outputs.printable(", ".join(map(str, labels)))
            try:
                fit = model.fit(one, **outputs.fit_options(options))
                outlook = Outlook.of(fit, options.horizon, options.paths, options.seed)
            except DataError as error:
                raise DataError(f"{name}: {error}" if name else error) from None
            save(fit, outputs.numbered(folder, "fit", labels, ".nc"))
            tables["life_expectancy"].append(outputs.with_keys(outlook.expectancy_table(), one))
            tables["life_table"].append(outputs.with_keys(outlook.life_tables(), one))
            expectancies[name] = outlook.expectancy.reset_coords(drop=True)
            verdicts.append(f"{name}: {verdict(fit)}" if name else verdict(fit))
        if not verdicts:
            raise DataError(f"The selected {' and '.join(keys_of(data))} have no data.")
        for stem, parts in tables.items():
            outputs.write_csv(pd.concat(parts), folder / f"{stem}.csv")
        joined = xr.concat(list(expectancies.values()), pd.Index(expectancies, name="population_"))
        _draw(joined, model._title, folder / "life_expectancy.png")
        print(f"{model._title}: {outlook.caption}, median (95% interval)")
        outputs.show(
            _headline(
                pd.concat(tables["life_expectancy"], ignore_index=True), outlook.time, outlook.last
            )
        )
        print("\n".join(verdicts))
