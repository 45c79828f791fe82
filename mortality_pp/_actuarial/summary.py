"""Summaries of draws."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._errors import check_probability

_QUANTILES = ["median", "lower", "upper"]
_COLUMNS = ["mean", "sd", *_QUANTILES]
# Values sorted at a time, which bounds the memory that a summary takes.
_CHUNK = 2_000_000


def _sorted_rows(draws: xr.DataArray, dtype: type) -> Iterator[NDArray]:
    """Yield each cell's sorted draws, a chunk of cells at a time."""
    sample = [dim for dim in ("chain", "draw") if dim in draws.dims]
    count = int(np.prod([draws.sizes[dim] for dim in sample]))
    ordered = draws.transpose(..., *sample).values
    # Merging strided axes would copy the whole array, so the first is stepped through.
    at_once = ordered.ndim < len(sample) + 2 or ordered.size <= _CHUNK
    parts = [ordered] if at_once else ordered
    size = max(_CHUNK // count, 1)
    for part in parts:
        cells = part.reshape(-1, count)
        for first in range(0, len(cells), size):
            # Sorting contiguous rows is several times faster than numpy's quantile.
            rows: NDArray = np.array(cells[first : first + size], dtype=dtype, order="C")
            rows.sort(axis=1)
            yield rows


def _quantiles(rows: NDArray, prob: float) -> NDArray:
    """Interpolate the median and the limits in sorted rows, where any NaN comes last."""
    places = (rows.shape[1] - 1) * np.array([0.5, (1 - prob) / 2, (1 + prob) / 2])
    below = np.floor(places).astype(int)
    above = np.ceil(places).astype(int)
    quantiles = rows[:, below] + (places - below) * (rows[:, above] - rows[:, below])
    quantiles[np.isnan(rows[:, -1])] = np.nan
    return quantiles


def _labelled(parts: list[NDArray], draws: xr.DataArray, columns: list[str]) -> pd.DataFrame:
    labels = [draws.get_index(dim) for dim in draws.dims if dim not in ("chain", "draw")]
    labels = labels or [pd.Index([draws.name or "value"])]
    index = pd.MultiIndex.from_product(labels) if len(labels) > 1 else labels[0]
    return pd.DataFrame(np.concatenate([np.empty((0, len(columns))), *parts]), index, columns)


def limits(draws: xr.DataArray, prob: float = 0.95) -> pd.DataFrame:
    """Return the median and the limits alone, to the seven digits that written tables hold."""
    parts = [_quantiles(rows, prob) for rows in _sorted_rows(draws, np.float32)]
    return _labelled(parts, draws, _QUANTILES)


def _statistics(draws: xr.DataArray, prob: float) -> pd.DataFrame:
    parts = []
    for rows in _sorted_rows(draws, float):
        spread = rows.std(axis=1, ddof=1 if rows.shape[1] > 1 else 0)
        parts.append(np.column_stack([rows.mean(axis=1), spread, _quantiles(rows, prob)]))
    return _labelled(parts, draws, _COLUMNS)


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
