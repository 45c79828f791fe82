"""``mortality-pp backtest``."""

import sys
from argparse import Namespace
from pathlib import Path

import pandas as pd

from . import inputs, outputs
from .out_folder import check_folder, staged
from .workers import fit_options

_DEFAULT_MODELS = ("SmoothTrend", "LeeCarter")


def _mean_scores(result: pd.DataFrame) -> pd.DataFrame:
    """Rank the models by CRPS, first for rates and then for life expectancy."""
    from .._workflow.scores import SCORES

    means = result.groupby(["quantity", "model"], sort=False)[SCORES].mean().reset_index()
    return means.sort_values(["quantity", "crps"], ascending=[False, True])


def _draw(result: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    from .. import plot

    figure = Figure(figsize=(10, 7), layout="constrained")
    for row, score in zip(figure.subplots(2, 2), ("crps", "cover95"), strict=True):
        for ax, by in zip(row, ("horizon", "age"), strict=True):
            plot.backtest(result, score, by, ax=ax)
    outputs.write_png(figure, path)


def run(options: Namespace) -> None:
    data = inputs.selected_data(options)
    check_folder(options.out)
    models = {text: inputs.chosen_model(text) for text in options.model or _DEFAULT_MODELS}

    # PyMC takes seconds to import, which bad input should not wait for.
    from .._workflow.backtest import backtest

    with staged(options.out) as folder:
        result = backtest(
            models,
            data,
            origins=options.origins,
            horizon=options.horizon,
            window=options.window,
            progressbar=sys.stdout.isatty(),
            **fit_options(options, options.seed),
        )
        means = _mean_scores(result)
        outputs.write_csv(result, folder / "scores.csv")
        outputs.write_csv(means, folder / "summary.csv")
        _draw(result, folder / "scores.png")

        origins = ", ".join(map(str, result["origin"].unique()))
        print(f"Forecasts from {origins}, up to {options.horizon} years ahead")
        outputs.show(means.round(3))
