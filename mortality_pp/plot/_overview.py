"""The standard chart of life expectancy."""

import xarray as xr
from matplotlib.figure import Figure

from .._data.dataset import time_of
from . import _style
from ._marks import draw_bands, each_series


def draw_expectancy(figure: Figure, expectancy: xr.DataArray) -> None:
    """Draw a panel for each age, with a fan for each population."""
    time = time_of(expectancy)
    ages = expectancy["age"].values
    for ax, age in zip(_style.panels(figure, ages.size), ages, strict=True):
        for number, (label, series) in enumerate(each_series(expectancy.sel(age=age), time)):
            draw_bands(ax, series, (0.5, 0.8, 0.95), number, label)
        _style.finish(ax, time, "ex")
        ax.set_title(f"At age {age:g}")
    figure.set_size_inches(9, 4)
