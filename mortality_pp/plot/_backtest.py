"""Plots of a backtest."""

import pandas as pd
from matplotlib.axes import Axes

from .._errors import check_choice
from . import _style

_TITLES = {"crps": "CRPS", "log_score": "Log score", "mae": "Mean absolute error"}
_TITLES |= {"cover80": "Coverage of 80% intervals", "cover95": "Coverage of 95% intervals"}


def backtest(
    result: pd.DataFrame,
    score: str = "crps",
    by: str = "horizon",
    *,
    quantity: str = "log_mx",
    ax: Axes | None = None,
) -> Axes:
    """Plot each model's average score.

    Parameters
    ----------
    result : pandas.DataFrame
        From `mortality_pp.backtest`.
    score : {"crps", "log_score", "mae", "cover80", "cover95"}
    by : {"horizon", "age", "origin", "year"}
    quantity : {"log_mx", "ex"}
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> result = mpp.backtest(mpp.CBD(), data, method="mle", random_seed=1, progressbar=False)
    >>> mpp.plot.backtest(result, "cover95").get_xlabel()
    'Years ahead'
    """
    check_choice("score", score, _TITLES)
    check_choice("by", by, ("horizon", "age", "origin", "year"))
    check_choice("quantity", quantity, result["quantity"].unique().tolist())
    ax = _style.one_axes(ax)
    for number, (name, rows) in enumerate(
        result[result["quantity"] == quantity].groupby("model", sort=False)
    ):
        means = rows.groupby(by)[score].mean()
        ax.plot(
            means,
            **_style.line(number),
            marker="o" if means.size < 4 else None,
            label=_style.text(name),
        )
    if score.startswith("cover"):
        ax.axhline(int(score[-2:]) / 100, color=_style.GREY, linewidth=0.8)
    return _style.finish(ax, by, _TITLES[score])
