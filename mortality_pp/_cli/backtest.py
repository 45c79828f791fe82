"""``mortality-pp backtest``."""

import sys
from argparse import Namespace

from . import inputs, outputs


def run(options: Namespace) -> None:
    data = inputs.selected_data(options)
    outputs.check_folder(options.out)
    models = {
        text: inputs.chosen_model(text) for text in options.model or ("SmoothTrend", "LeeCarter")
    }

    from matplotlib.figure import Figure

    from .. import plot
    from .._workflow.backtest import backtest
    from .._workflow.scores import SCORES

    with outputs.staged(options.out) as folder:
        result = backtest(
            models,
            data,
            options.origins,
            options.horizon,
            options.window,
            **outputs.fit_options(options, options.seed),
            progressbar=sys.stdout.isatty(),
        )
        means = (
            result.groupby(["quantity", "model"], sort=False)[SCORES]
            .mean()
            .reset_index()
            .sort_values(["quantity", "crps"], ascending=[False, True])
        )
        outputs.write_csv(result, folder / "scores.csv")
        outputs.write_csv(means, folder / "summary.csv")
        figure = Figure(figsize=(10, 7), layout="constrained")
        for row, score in zip(figure.subplots(2, 2), ("crps", "cover95"), strict=True):
            for ax, by in zip(row, ("horizon", "age"), strict=True):
                plot.backtest(result, score, by, ax=ax)
        figure.savefig(folder / "scores.png", dpi=130)
        print(
            f"Forecasts from {', '.join(map(str, result['origin'].unique()))}, up to "
            f"{options.horizon} years ahead"
        )
        outputs.show(means.round(3))
