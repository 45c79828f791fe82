"""Indexes that follow a process: the names of their parameters, and their continuation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.problem import Layout
from .._core.processes import Order, partials_from_coefficients
from .._numerics.arma import continue_series
from .._numerics.jit import Floats, Ints

# The parameters that a process can have, before `Naming` adds to their names.
BASE_NAMES = ("drift", "mean", "sigma", "correlation", "ar", "ma")


@dataclass(frozen=True)
class Naming:
    """How one process's parameters are called. It drives `series` indexes, along `dim`.

    Where each period term or each population has a process of its own, that has a `number`.
    """

    prefix: str = ""
    number: int | None = None  # Counted from 1.
    series: int = 1
    dim: str = "term"

    def __call__(self, base: str) -> str:
        suffix = f"_{self.number}" if self.number else ""
        return f"{self.prefix}{base}{suffix}"

    @property
    def unnumbered(self) -> "Naming":
        return replace(self, number=None)

    def dims(self, order: Order) -> dict[str, tuple[str, ...]]:
        """Return the dimensions of each parameter, by its base name."""
        by_series = (self.dim,) if self.series > 1 else ()
        dims: dict[str, tuple[str, ...]] = {}
        if order.constant:
            dims[order.constant_name] = by_series
        dims["sigma"] = by_series
        if self.series > 1:
            dims["correlation"] = (self("pair"),)
        if order.p:
            dims["ar"] = (self("ar") + "_lag",)
        if order.q:
            dims["ma"] = (self("ma") + "_lag",)
        return dims

    def describe(self, layout: Layout, order: Order, known: int | Ints) -> None:
        """Add the parameters to a layout. Forecasts are conditional on the first `known` values."""
        layout.dims.update({self(base): dims for base, dims in self.dims(order).items()})
        pairs = [f"{j + 1}-{i + 1}" for i in range(self.series) for j in range(i)]
        layout.coords[self("pair")] = pairs
        layout.coords[self("ar") + "_lag"] = np.arange(1, order.p + 1)
        layout.coords[self("ma") + "_lag"] = np.arange(1, order.q + 1)
        layout.attrs[self("sigma")] = {
            "order": np.array(order.pdq),
            "has_constant": int(order.constant),
            "known": known,
        }


def order_from(attrs: Mapping[str, Any]) -> Order:
    """Read the order that `Naming.describe` has put on a process's `sigma`."""
    p, d, q = map(int, attrs["order"])
    return Order(p, d, q, bool(attrs["has_constant"]))


def correlation_matrices(correlations: Floats, series: int) -> Floats:
    """Turn (draw, pair) into (draw, series, series)."""
    matrices = np.tile(np.eye(series), (len(correlations), 1, 1))
    rows, columns = np.tril_indices(series, -1)
    matrices[:, rows, columns] = correlations
    matrices[:, columns, rows] = correlations
    return matrices


def _correlated(shocks: Floats, correlations: Floats) -> Floats:
    # Few years can make an estimated correlation singular, which Cholesky refuses.
    values, vectors = np.linalg.eigh(correlation_matrices(correlations, shocks.shape[1]))
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
    return root @ shocks


def _arma_future(centred: Floats, parameters: Mapping[str, Floats], errors: Floats) -> Floats:
    """Continue (draw, 1, time) of an ARMA series with mean 0, given its coming `errors`."""
    absent = np.empty((len(centred), 0))
    ar = partials_from_coefficients(parameters.get("ar", absent))
    ma = partials_from_coefficients(-parameters.get("ma", absent))
    past = np.ascontiguousarray(centred[:, 0])
    return continue_series(past, ar, ma, np.ascontiguousarray(errors[:, 0]))[:, None]


def continue_indexes(
    past: Floats, order: Order, parameters: Mapping[str, Floats], steps: Floats, shocks: Floats
) -> Floats:
    """Continue (draw, series, time) by standard normal `shocks`, at these `steps` in years.

    `parameters` holds one row a draw, under the base names.
    """
    draws, series, _ = past.shape
    # The mean and the variance of a first difference are per calendar year.
    gaps = steps if order.d == 1 else np.ones(1)
    mean = np.zeros(1)
    if order.constant:
        mean = parameters[order.constant_name].reshape(draws, series, 1) * gaps
    if series > 1:
        shocks = _correlated(shocks, parameters["correlation"])
    future = shocks * parameters["sigma"].reshape(draws, series, 1) * np.sqrt(gaps)
    if order.p or order.q:
        future = _arma_future(np.diff(past, order.d) - mean[..., :1], parameters, future)
    future = future + mean
    for differences in reversed(range(order.d)):
        future = np.diff(past, differences)[..., -1:] + future.cumsum(axis=-1)
    return future
