"""``mortality-pp check``."""

from argparse import Namespace

import numpy as np
import pandas as pd

from .._data.dataset import keys_of, observed_rates, split, time_of
from .._errors import listing
from . import inputs, outputs

_MOST_ROWS = 40


def run(options: Namespace) -> None:
    data = inputs.selected_data(options)
    ages, widths, time, keys = (
        data["age"].values,
        data["age_width"].values,
        time_of(data),
        keys_of(data),
    )
    groups = [
        f"{a:g}+" if np.isinf(w) else f"{a:g}" if w <= 1 else f"{a:g}-{a + w - 1:g}"
        for a, w in zip(ages, widths, strict=True)
    ]
    print(
        "ages: "
        f"{', '.join(groups if len(groups) < 7 else [*groups[:3], '...', *groups[-2:]])} "
        f"({len(groups)})"
    )
    if time in data.dims:
        labels = data[time].values
        absent = np.setdiff1d(
            np.arange(labels[0], labels[-1], np.diff(labels).min(initial=10_000)), labels
        )
        print(
            f"{time}s: {labels[0]}-{labels[-1]} ({labels.size})"
            + f", without {listing(absent)}" * bool(absent.size)
        )
    for key in keys:
        print(outputs.printable(f"{key}: {listing(data[key].values, 12)}"))
    rows, populations = [], list(split(data, keys))
    for names, part in populations[:_MOST_ROWS]:
        rates = observed_rates(part)
        totals = {
            name: f"{float(part[name].sum()):,.2f}"
            for name in ("deaths", "exposure")
            if name in part
        }
        totals = totals or {
            "lowest mx": f"{float(rates.min()):.3g}",
            "highest mx": f"{float(rates.max()):.3g}",
        }
        counts = {
            "cells": rates.size,
            "empty or unexposed": int(rates.isnull().sum()),
            "zero": int((rates == 0).sum()),
        }
        rows.append(dict(zip(keys, names, strict=True)) | totals | counts)
    outputs.show(pd.DataFrame(rows))
    if len(populations) > _MOST_ROWS:
        print(f"and {len(populations) - _MOST_ROWS} more populations")
