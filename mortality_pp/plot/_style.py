"""One look for every plot: safe for colour-blind readers, and legible in grey."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

# Okabe and Ito's palette. Lines also differ in their dashes, for print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
GREY = "#444444"
DIVERGING, SEQUENTIAL = "RdBu_r", "cividis"

_TITLES = {
    "mx": "Central death rate",
    "qx": "Probability of death",
    "ex": "Life expectancy (years)",
    "average_force": "Average force of mortality",
    "cohort": "Birth year",
    "age": "Age",
    "horizon": "Years ahead",
    "origin": "Last fitted year",
    "year": "Year",
    "survival": "Probability of survival",
    "improvement": "Yearly improvement",
}


def line(number: int) -> dict[str, Any]:
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def text(label: object) -> str:
    """Keep a label from being read as mathematics, or hidden from a legend."""
    plain = str(label).replace("$", r"\$")
    return " " + plain if plain.startswith("_") else plain


def title_of(name: object) -> str:
    return _TITLES.get(str(name), text(name or ""))


def one_axes(ax: Axes | None) -> Axes:
    return panels(None, 1)[0] if ax is None else ax


def panels(ax: Any, count: int, columns: int = 3) -> Sequence[Axes]:
    """Return `count` axes: the given ones, new ones in a given figure, or a new figure's."""
    columns = min(count, 2 if count == 4 else columns)
    rows = math.ceil(count / columns)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(layout="constrained")
    if hasattr(ax, "add_subplot"):
        if hasattr(ax, "set_size_inches"):
            ax.set_size_inches((7, 4.2) if count == 1 else (max(3.5 * columns, 8), 3 * rows))
        return [ax.add_subplot(rows, columns, number + 1) for number in range(count)]
    given = list(np.ravel(ax))
    if len(given) < count:
        raise ValueError(f"This plot has {count} panels, so ax needs {count} axes, or a figure.")
    return given[:count]


def log_scale(ax: Axes) -> None:
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    low, high = ax.get_ylim()
    ax.yaxis.set_minor_formatter(
        ticker.FormatStrFormatter("%g") if high < 8 * low else ticker.NullFormatter()
    )


def finish(ax: Axes, x: object, y: object) -> Axes:
    ax.set_xlabel(title_of(x))
    ax.set_ylabel(title_of(y))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#dddddd", linewidth=0.5)
    ax.set_axisbelow(True)
    if ax.get_xscale() == "linear" and not isinstance(
        ax.xaxis.get_major_locator(), ticker.FixedLocator
    ):
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if 0 < len(ax.get_legend_handles_labels()[1]) <= 12:
        ax.legend(frameon=False, fontsize="small")
    return ax
