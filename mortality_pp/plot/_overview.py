"""The standard chart of life expectancy."""

from typing import Any

import numpy as np
import xarray as xr

from . import _style
from ._draws import draw_bands, series_of


def draw_expectancy(figure: Any, expectancy: xr.DataArray) -> None:
    """Draw a panel for each age, with a fan for each population."""
    time = "year" if "year" in expectancy.dims else "cohort"
    keys = [dim for dim in expectancy.dims if dim not in ("chain", "draw", "age", time)]
    places = list(np.ndindex(*(expectancy.sizes[key] for key in keys)))
    for ax, age in zip(
        _style.panels(figure, expectancy.sizes["age"]), expectancy["age"].values, strict=True
    ):
        for number, place in enumerate(places):
            picked = expectancy.sel(age=age).isel(
                {key: [i] for key, i in zip(keys, place, strict=True)}
            )
            ((label, one),) = series_of(picked, time)
            draw_bands(ax, one, (0.5, 0.8, 0.95), number, label)
        _style.finish(ax, time, "ex").set_title(f"At age {age:g}")
    figure.set_size_inches(9, 4)
