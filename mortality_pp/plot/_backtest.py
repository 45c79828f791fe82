"""Plots of a backtest."""

import pandas as pd
from matplotlib.axes import Axes

from .._errors import check_choice
from . import _style

_TITLES = {
    "crps": "CRPS",
    "log_score": "Log score",
    "mae": "Mean absolute error",
    "cover80": "Coverage of 80% intervals",
    "cover95": "Coverage of 95% intervals",
}
_NOMINAL_COVERAGE = {"cover80": 0.8, "cover95": 0.95}
# A line through so few points needs markers to be seen.
_FEW_POINTS = 3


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
    scores = result[result["quantity"] == quantity]
    for number, (name, rows) in enumerate(scores.groupby("model", sort=False)):
        means = rows.groupby(by)[score].mean()
        marker = "o" if means.size <= _FEW_POINTS else None
        ax.plot(means, **_style.line(number), marker=marker, label=_style.text(name))
    if score in _NOMINAL_COVERAGE:
        ax.axhline(_NOMINAL_COVERAGE[score], color=_style.GREY, linewidth=0.8)
    return _style.finish(ax, by, _TITLES[score])
