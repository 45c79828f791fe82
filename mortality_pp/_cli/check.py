"""``mortality-pp check``."""

from argparse import Namespace

import numpy as np
import pandas as pd
import xarray as xr

from .._data.dataset import keys_of, observed_rates, split, time_of
from .._data.files import omissions
from .._errors import listing
from . import inputs, outputs

_MOST_POPULATIONS = 40
_MOST_AGES = 6
_MOST_LABELS = 12


def _age_label(age: float, width: float) -> str:
    if np.isinf(width):
        return f"{age:g}+"
    return f"{age:g}" if width <= 1 else f"{age:g}-{age + width - 1:g}"


def _ages(data: xr.Dataset) -> str:
    groups = list(map(_age_label, data["age"].values, data["age_width"].values))
    shown = groups if len(groups) <= _MOST_AGES else [*groups[:3], "...", *groups[-2:]]
    return f"ages: {', '.join(shown)} ({len(groups)})"


def _times(data: xr.Dataset, time: str) -> str:
    labels = data[time].values
    step = np.diff(labels).min() if labels.size > 1 else 1
    absent = np.setdiff1d(np.arange(labels[0], labels[-1], step), labels)
    gaps = f", without {listing(absent)}" if absent.size else ""
    return f"{time}s: {labels[0]}-{labels[-1]} ({labels.size}){gaps}"


def _summary(population: xr.Dataset) -> dict[str, str | int]:
    rates = observed_rates(population)
    summary: dict[str, str | int]
    if "deaths" in population:
        summary = {name: f"{float(population[name].sum()):,.2f}" for name in ("deaths", "exposure")}
    else:
        summary = {
            "lowest mx": f"{float(rates.min()):.3g}",
            "highest mx": f"{float(rates.where(rates < np.inf).max()):.3g}",
        }
    return summary | {
        "cells": rates.size,
        "empty or unexposed": int(rates.isnull().sum()),
        "zero": int((rates == 0).sum()),
    }


def _show_populations(data: xr.Dataset) -> None:
    keys = keys_of(data)
    for key in keys:
        print(outputs.printable(f"{key}: {listing(data[key].values, _MOST_LABELS)}"))
    populations = list(split(data, keys))
    rows = [
        dict(zip(keys, labels, strict=True)) | _summary(population)
        for labels, population in populations[:_MOST_POPULATIONS]
    ]
    outputs.show(pd.DataFrame(rows))
    if len(populations) > _MOST_POPULATIONS:
        print(f"and {len(populations) - _MOST_POPULATIONS} more populations")


def run(options: Namespace) -> None:
    with omissions.recorded() as left_out:
        data = inputs.selected_data(options)
    print(_ages(data))
    if time_of(data) in data.dims:
        print(_times(data, time_of(data)))
    _show_populations(data)
    for line in left_out:
        print(outputs.printable(f"left out of {line}"))
