"""``mortality-pp graduate``."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .._actuarial.prices import annuity
from .._actuarial.summary import limits
from .._data.ages import WIDE_BELOW
from .._errors import DataError
from . import inputs, outputs
from .workers import for_each_population

if TYPE_CHECKING:
    from .._core.model import Model


def _closed_rates(fit: Any, options: Namespace, history: xr.Dataset, seed: int) -> xr.DataArray:
    from .._core.predict import rates
    from .._workflow import overview

    mx = rates(fit)
    if options.close == "model":
        mx = rates(fit, list(range(int(np.ceil(mx["age"][0])), options.max_age + 1)))
        return mx.assign_coords(
            age_width=mx["age_width"].where(mx["age"] < options.max_age, np.inf)
        )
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


def _graduate(
    model: "Model",
    options: Namespace,
    history: xr.Dataset,
    paths: dict[str, dict[Any, Path]],
    data: xr.Dataset,
    labels: tuple[Any, ...],
    progressbar: bool,
) -> tuple[pd.DataFrame, str]:
    from matplotlib.figure import Figure

    from .._core.engine import Fitted
    from .._report.page import write
    from .._workflow.overview import limit_of, table_of, verdict
    from .._workflow.storage import save
    from ..plot import curves

    seed = outputs.population_seed(options, data)
    settings = outputs.fit_options(options, seed)
    fit = model.fit(_to_be_fitted(data, options), **settings, progressbar=progressbar)
    mx = _closed_rates(fit, options, history, seed)
    table, limit = table_of(mx), limit_of(mx)
    if options.interest is not None:
        if limit is not None:
            raise DataError("Annuities need a closed table. Choose a method with --close.")
        values = limits(annuity(mx, mx["age"].values, options.interest))
        table[["annuity", "annuity_lower", "annuity_upper"]] = values
    save(fit, paths["fit"][labels])
    if not options.no_report:
        write(fit, outputs.report_beside(paths["fit"][labels]), seed, None, mx)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    curves(fit, ax=figure.add_subplot())
    figure.savefig(paths["rates"][labels], dpi=130)
    remark = "" if limit is None else f" The table is not closed: ex counts up to age {limit:g}."
    return outputs.with_keys(table, Fitted.of(fit).data), verdict(fit) + remark


def run(options: Namespace) -> None:
    whole = inputs.given_data(options)
    data = inputs.selected(whole, options)
    # The other years show how fast an open group is growing.
    history = inputs.selected(whole, options, every_year=True)
    outputs.check_folder(options.out)
    for time in {"year", "cohort"} & set(data.dims):
        if (years := data[time].values).size > 1:
            raise DataError(
                f"The data cover {years[0]}-{years[-1]}. Choose one {time}, as in --select "
                f"{time}={years[-1]}."
            )
    model = inputs.chosen_model(options.model)
    with outputs.staged(options.out) as folder:
        labels = [labels for labels, _ in inputs.populations(data)]
        paths = {
            stem: outputs.numbered(folder, stem, labels, suffix)
            for stem, suffix in (("fit", ".nc"), ("rates", ".png"))
        }
        done = for_each_population(partial(_graduate, model, options, history, paths), data)
        table = pd.concat([each.result[0] for each in done], ignore_index=True)
        outputs.write_csv(table, folder / "life_table.csv")
        outputs.write_xlsx(table, folder / "life_table.xlsx")
        rows = table[table["age"].isin([table["age"].min(), 20, 40, 65, 80])]
        print(f"{model._engine._title}: life expectancy, median (95% interval)")
        text = rows.apply("{0[ex]:.2f} ({0[ex_lower]:.2f}-{0[ex_upper]:.2f})".format, axis=1)
        outputs.show(rows.loc[:, :"age"].assign(ex=text))
        for each in done:
            print(f"{each.name}: " * bool(each.name) + each.result[1])
