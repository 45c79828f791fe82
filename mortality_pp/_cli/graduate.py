"""``mortality-pp graduate``."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._actuarial.prices import annuity
from .._actuarial.summary import limits
from .._compat import Fit
from .._data.ages import WIDE_BELOW
from .._errors import DataError
from .._files import Labels
from . import inputs, outputs
from .out_folder import check_folder, staged
from .workers import Population, fit_options, for_each, populations_of

if TYPE_CHECKING:
    from .._core.model import Model

# Life expectancy is printed at these ages, and at the first.
_PRINTED_AGES = (20, 40, 65, 80)


class _Result(NamedTuple):
    table: pd.DataFrame
    verdict: str


def _closed_rates(fit: Fit, options: Namespace, history: xr.Dataset, seed: int) -> xr.DataArray:
    from .._core.predict import rates
    from .._workflow import overview

    mx = rates(fit)
    if options.close == "model":
        first_age = int(np.ceil(mx["age"][0]))
        mx = rates(fit, list(range(first_age, options.max_age + 1)))
        widths = mx["age_width"].where(mx["age"] < options.max_age, np.inf)
        return mx.assign_coords(age_width=widths)
    if options.close == "none" or (options.close is None and not overview.can_close(mx)):
        return mx
    return overview.closed(mx, history, options.close or "kannisto", options.max_age, seed)


def _to_be_fitted(data: xr.Dataset, options: Namespace) -> xr.Dataset:
    """Leave a wide open group to the closing curve, since a smoother takes it as one age."""
    from .._workflow.overview import can_close

    is_wide = np.isinf(data["age_width"].values[-1]) and data["age"].values[-1] < WIDE_BELOW
    by_curve = options.close not in ("model", "none") and "deaths" in data
    if is_wide and by_curve and "cohort" not in data.dims and can_close(data["deaths"]):
        return data.isel(age=slice(-1))
    return data


def _draw(fit: Fit, path: Path) -> None:
    from matplotlib.figure import Figure

    from ..plot import curves

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    curves(fit, ax=figure.add_subplot())
    outputs.write_png(figure, path)


def _graduate(
    model: "Model",
    options: Namespace,
    history: xr.Dataset,
    fit_paths: dict[Labels, Path],
    population: Population,
    progressbar: bool,
) -> _Result:
    from .._core.engine import Fitted
    from .._report.page import write_report
    from .._workflow.overview import limit_of, table_of, verdict
    from .._workflow.storage import save

    seed = population.seed(options)
    data = _to_be_fitted(population.data, options)
    fit = model.fit(data, **fit_options(options, seed), progressbar=progressbar)
    mx = _closed_rates(fit, options, history, seed)
    table = table_of(mx)
    limit = limit_of(mx)
    if options.interest is not None:
        if limit is not None:
            raise DataError("Annuities need a closed table. Choose a method with --close.")
        values = limits(annuity(mx, mx["age"].values, options.interest))
        table[["annuity", "annuity_lower", "annuity_upper"]] = values

    fit_path = fit_paths[population.labels]
    save(fit, fit_path)
    if not options.no_report:
        write_report(fit, outputs.beside(fit_path, "report.html"), seed, closed_rates=mx)
    _draw(fit, outputs.beside(fit_path, "rates.png"))
    remark = "" if limit is None else f" The table is not closed: ex counts up to age {limit:g}."
    return _Result(
        table=outputs.with_keys(table, Fitted.of(fit).data), verdict=verdict(fit) + remark
    )


def _check_one_year(data: xr.Dataset) -> None:
    for time in {"year", "cohort"} & set(data.dims):
        years = data[time].values
        if years.size > 1:
            raise DataError(
                f"The data cover {years[0]}-{years[-1]}. Choose one {time}, as in --select "
                f"{time}={years[-1]}."
            )


def _show_expectancy(table: pd.DataFrame) -> None:
    rows = table[table["age"].isin([table["age"].min(), *_PRINTED_AGES])]
    text = rows.apply("{0[ex]:.2f} ({0[ex_lower]:.2f}-{0[ex_upper]:.2f})".format, axis=1)
    outputs.show(rows.loc[:, :"age"].assign(ex=text))


def run(options: Namespace) -> None:
    whole = inputs.given_data(options)
    data = inputs.selected(whole, options)
    # The other years show how fast an open group is growing.
    history = inputs.selected(whole, options, every_year=True)
    check_folder(options.out)
    _check_one_year(data)
    model = inputs.chosen_model(options.model)
    populations = populations_of(data)

    with staged(options.out) as folder:
        fit_paths = outputs.fit_paths(folder, (each.labels for each in populations))
        results = for_each(partial(_graduate, model, options, history, fit_paths), populations)
        table = pd.concat([result.table for result in results], ignore_index=True)
        outputs.write_csv(table, folder / "life_table.csv")
        outputs.write_xlsx(table, folder / "life_table.xlsx")

        print(f"{model._engine._title}: life expectancy, median (95% interval)")
        _show_expectancy(table)
        for population, result in zip(populations, results, strict=True):
            print(population.says(result.verdict))
