"""Summaries of draws."""

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import check_probability

_COLUMNS = ["mean", "sd", "median", "lower", "upper"]
_CHUNK = 2_000_000


def _statistics(draws: xr.DataArray, prob: float) -> pd.DataFrame:
    sample = [dim for dim in ("chain", "draw") if dim in draws.dims]
    others = [dim for dim in draws.dims if dim not in sample]
    count = int(np.prod([draws.sizes[dim] for dim in sample]))
    columns = draws.transpose(*sample, ...).values.reshape(count, -1)
    places = (count - 1) * np.array([0.5, (1 - prob) / 2, (1 + prob) / 2])
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    table, size = np.empty((columns.shape[1], len(_COLUMNS))), max(_CHUNK // count, 1)
    for first in range(0, len(table), size):
        # Sorting contiguous rows is several times faster than numpy's quantile.
        rows = np.array(columns[:, first : first + size].T, dtype=float, order="C")
        rows.sort(axis=1)
        quantiles = rows[:, below] + (places - below) * (rows[:, above] - rows[:, below])
        quantiles[np.isnan(rows[:, -1])] = np.nan
        spread = rows.std(axis=1, ddof=min(count - 1, 1))
        table[first : first + size] = np.column_stack([rows.mean(axis=1), spread, quantiles])
    labels = [draws.get_index(dim) for dim in others] or [pd.Index([draws.name or "value"])]
    index = pd.MultiIndex.from_product(labels) if len(labels) > 1 else labels[0]
    return pd.DataFrame(table, index, _COLUMNS)


def summarize(draws: xr.DataArray | xr.Dataset, prob: float = 0.95) -> pd.DataFrame:
    """Summarise over `chain` and `draw`.

    Parameters
    ----------
    draws : xarray.DataArray or xarray.Dataset
        Draws of anything. A Dataset, such as a life table, adds the index level `variable`.
    prob : float
        The probability between `lower` and `upper`, with equal tails.

    Returns
    -------
    pandas.DataFrame
        The columns `mean`, `sd`, `median`, `lower` and `upper`, with a row for each
        combination of the other dimensions.

    Examples
    --------
    >>> draws = xr.DataArray([np.arange(101.0)], dims=("chain", "draw"), name="ex")
    >>> mpp.summarize(draws, prob=0.9).round(1)
        mean    sd  median  lower  upper
    ex  50.0  29.3    50.0    5.0   95.0
    """
    check_probability("prob", prob)
    if isinstance(draws, xr.DataArray):
        return _statistics(draws, prob)
    if not isinstance(draws, xr.Dataset):
        raise TypeError(
            f"summarize takes draws as a DataArray or Dataset, not {type(draws).__name__}. "
            "For a fit's parameters use arviz.summary."
        )
    if len({frozenset(values.dims) for values in draws.values()}) > 1:
        raise ValueError("These variables have different dimensions. Summarise them one at a time.")
    parts = {name: _statistics(values, prob) for name, values in draws.items()}
    return pd.concat(parts, names=["variable"])
