"""Rates over an unbroken run of ages, as every life-table calculation needs them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from .._data.ages import whole_if_possible, with_widths
from .._data.dataset import describe_cell
from .._errors import DataError

Array = NDArray[Any]
Ages = float | Sequence[float] | NDArray


def check_finite(mx: xr.DataArray) -> None:
    if not np.isfinite(mx.values.sum()):
        raise DataError(
            f"The rate at {describe_cell(~np.isfinite(mx))} is missing or infinite. "
            "Fit a model first, or leave those ages out and use close."
        )


def with_ages(
    template: xr.DataArray, values: Array, ages: ArrayLike, widths: ArrayLike | None = None
) -> xr.DataArray:
    """Label values (age first) like `template`, but with other ages."""
    rest = template.isel(age=0, drop=True)
    coords = {**rest.coords, "age": whole_if_possible(np.asarray(ages))}
    if widths is not None:
        coords["age_width"] = ("age", np.asarray(widths, dtype=float))
    labelled = xr.DataArray(values, dims=("age", *rest.dims), coords=coords, name=template.name)
    return labelled.transpose(*template.dims)


@dataclass(frozen=True)
class Schedule:
    """`rates[i]` holds from `edges[i]` to `edges[i + 1]`; the last edge may be infinite."""

    source: xr.DataArray
    edges: Array
    rates: Array

    @classmethod
    def of(
        cls, mx: xr.DataArray, start: float | None = None, end: float | None = None
    ) -> "Schedule":
        """Cut the rates to the exact ages from `start` to `end`; None means all there are."""
        mx = with_widths(mx)
        ages = mx["age"].values.astype(float)
        ends = ages + mx["age_width"].values
        start, end = ages[0] if start is None else start, ends[-1] if end is None else end
        if not ages[0] <= start < ends[-1]:
            raise DataError(
                f"The rates cover ages {ages[0]:g} to {ages[-1]:g}, not age {start:g}. "
                f"Choose another age, such as age={ages[0]:g}."
            )
        if end > ends[-1] + 1e-9:
            raise DataError(
                f"The rates stop at exact age {ends[-1]:g}, without an open age group. Extend them "
                "with close(mx, 'kannisto'), or stop counting by then with max_age or term."
            )
        if not end > start:
            raise DataError(f"Counting must stop after age {start:g}, not at {end:g}.")
        first, last = np.searchsorted(ends, start, "right"), np.searchsorted(ages, end - 1e-9)
        edges = np.concatenate([[start], ages[first + 1 : last], [end]])
        expected = np.minimum(ends[first:last], end)
        if first == last or ages[first] > start or not np.allclose(expected, edges[1:]):
            gap = next((e for e, a in zip(expected, edges[1:], strict=False) if e != a), start)
            raise DataError(f"The rates have a gap or an overlap at age {gap:g}. Check age_width.")
        mx = mx.isel(age=slice(first, last))
        check_finite(mx)
        rates = np.asarray(mx.transpose("age", ...).values, dtype=float)
        if np.isinf(end) and not (rates[-1] > 0).all():
            place = describe_cell(mx.isel(age=[-1]) <= 0)
            raise DataError(
                f"The rate of the open group is not positive at {place}, so nobody would die. "
                "Replace the oldest ages with close, or give max_age."
            )
        return cls(mx, edges, rates)

    @property
    def widths(self) -> Array:
        return np.diff(self.edges)

    def survival(self, ages: Array) -> Array:
        """Return the chance of reaching each exact age, under a constant force in each group."""
        lived = np.clip(ages[:, None] - self.edges[:-1], 0, self.widths)
        return np.exp(-np.tensordot(lived, self.rates, 1))

    def label(self, values: Array) -> xr.DataArray:
        """Label values that have no age dimension."""
        return with_ages(self.source, values[None], self.edges[:1]).isel(age=0)


def at_ages(
    age: Ages, calculate: Callable[[float], xr.DataArray], mx: xr.DataArray
) -> xr.DataArray:
    """Run a calculation for one age, or for several along an `age` dimension."""
    if np.ndim(age) == 0:
        return calculate(float(np.asarray(age)))
    results = [calculate(float(each)) for each in np.asarray(age)]
    return xr.concat(results, "age", coords="minimal", compat="override").transpose(*mx.dims)


def years_lived(rate: Array, width: float) -> Array:
    """Return the expected years lived in an age group under a constant force."""
    if np.isinf(width):
        return 1 / rate
    hazard = np.where(rate == 0, 1e-300, rate * width)
    return -np.expm1(-hazard) / hazard * width
