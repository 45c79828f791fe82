"""Indexes that follow a process: the names of their parameters, and their continuation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.processes import Order, partials_from_coefficients
from .._numerics.arma import continue_series
from .._numerics.jit import Floats


@dataclass(frozen=True)
class Naming:
    """How one process's parameters are called. It drives `series` indexes, along `dim`."""

    prefix: str = ""
    suffix: str = ""
    series: int = 1
    dim: str = "term"

    def __call__(self, base: str) -> str:
        return f"{self.prefix}{base}{self.suffix}"

    def dims(self, order: Order) -> dict[str, tuple[str, ...]]:
        each = (self.dim,) if self.series > 1 else ()
        dims: dict[str, tuple[str, ...]] = (
            {self(order.constant_name): each} if order.constant else {}
        )
        dims[self("sigma")] = each
        if self.series > 1:
            dims[self("correlation")] = (self("pair"),)
        for base, size in (("ar", order.p), ("ma", order.q)):
            if size:
                dims[self(base)] = (self(base) + "_lag",)
        return dims

    def coords(self, order: Order) -> dict[str, Any]:
        pairs = [f"{j + 1}-{i + 1}" for i in range(self.series) for j in range(i)]
        lags = {
            self(b) + "_lag": np.arange(1, n + 1) for b, n in (("ar", order.p), ("ma", order.q))
        }
        return {self("pair"): pairs, **lags}


def order_attrs(order: Order, known: int) -> dict[str, Any]:
    """Describe a process on its `sigma`. Forecasts are conditional on the first `known` values."""
    return {"order": np.array(order[:3]), "has_constant": int(order.constant), "known": known}


def order_from(attrs: Mapping[str, Any]) -> Order:
    p, d, q = map(int, attrs["order"])
    return Order(p, d, q, bool(attrs["has_constant"]))


def _correlated(shocks: Floats, correlations: Floats) -> Floats:
    series = shocks.shape[1]
    matrix = np.tile(np.eye(series), (len(shocks), 1, 1))
    rows, columns = np.tril_indices(series, -1)
    matrix[:, rows, columns] = correlations
    # Few years can make an estimated correlation singular, which Cholesky refuses.
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT @ shocks


def continue_indexes(
    past: Floats, order: Order, parameters: Mapping[str, Floats], steps: Floats, shocks: Floats
) -> Floats:
    """Continue (draw, series, time) by standard normal `shocks`, at these `steps` in years.

    `parameters` holds one row a draw, under the base names ("drift", "sigma", ...).
    """
    draws, series, _ = past.shape
    gap = steps if order.d == 1 else np.ones(1)
    if series > 1:
        shocks = _correlated(shocks, parameters["correlation"])
    future = shocks * parameters["sigma"].reshape(draws, series, 1) * np.sqrt(gap)
    mean = (
        parameters[order.constant_name].reshape(draws, series, 1) * gap
        if order.constant
        else np.zeros(1)
    )
    if order.p or order.q:
        none = np.empty((draws, 0))
        ar = partials_from_coefficients(parameters.get("ar", none))
        ma = partials_from_coefficients(-parameters.get("ma", none))
        centred = np.ascontiguousarray((np.diff(past, order.d) - mean[..., :1])[:, 0])
        future = continue_series(centred, ar, ma, np.ascontiguousarray(future[:, 0]))[:, None]
    future = future + mean
    for level in reversed(range(order.d)):
        future = np.diff(past, level)[..., -1:] + future.cumsum(axis=-1)
    return future
