"""A process as part of a joint posterior: its priors, its graph and its row for the kernels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._core import priors
from .._core.priors import Prior
from .._core.problem import Layout
from .._core.processes import Order, Process, coefficients_from_partials, correlations_from_partials
from .._errors import DataError
from .._numerics.jit import Floats, Ints
from . import process_graph
from .indexes import Naming, order_attrs
from .kernels import process as kernel

# Stands for the default prior of a partial correlation, which is normal on its Fisher z.
_FISHER_Z = {"correlation": Prior("Normal", mu=0, sigma=0.7)}
_FISHER_Z |= {"ar": Prior("Normal", mu=0, sigma=1), "ma": Prior("Normal", mu=0, sigma=0.7)}


@dataclass(frozen=True)
class JointProcess:
    """`first`, `constant` and `hyper` locate its series, drifts and hyperparameters.

    `sizes` are the typical loadings of its series, which scale the priors, and
    `freedom` the dimensions that the constraints leave to each.
    """

    order: Order
    naming: Naming
    first: int
    times: np.ndarray
    sizes: Floats
    freedom: Ints
    constant: int
    hyper: int
    is_cohort: bool

    @classmethod
    def of(cls, process: Process, naming: Naming, **placing: Any) -> "JointProcess":
        order = process._order
        if order is None or process.lookback is not None:
            raise ValueError(
                f"{process!r} is fitted after the rates, so it needs method='mle'. "
                "For a posterior give a fixed order, and select the years in the data."
            )
        if placing["times"].size < order.d + order.p + order.q + 2:
            raise DataError(
                f"The data are too short for {process!r}. Use more years or a lower order."
            )
        return cls(order, naming, **placing)

    @property
    def constants(self) -> int:
        return self.naming.series * self.order.constant

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.naming.series,) if self.naming.series > 1 else ()

    @property
    def _slices(self) -> dict[str, slice]:
        series, first, slices = self.naming.series, self.hyper, {}
        counts = {"sigma": series, "correlation": series * (series - 1) // 2}
        for base, count in (counts | {"ar": self.order.p, "ma": self.order.q}).items():
            if count:
                slices[base], first = slice(first, first + count), first + count
        return slices

    @property
    def hyper_end(self) -> int:
        return max(part.stop for part in self._slices.values())

    @property
    def bounded_names(self) -> list[str]:
        return [self.naming(base) for base in self._slices if base != "sigma"]

    @property
    def _gaps(self) -> Floats:
        return (
            np.diff(self.times).astype(float)
            if self.order.d == 1
            else np.ones(self.times.size - self.order.d)
        )

    @property
    def _surplus(self) -> Floats:
        """Count the shocks that constraints use up, whose factors 1 / sigma are given back.

        Otherwise the density would grow without bound as sigma falls to 0.
        """
        return np.maximum(self._gaps.size - self.freedom - self.order.constant, 0).astype(float)

    def describe(self, layout: Layout) -> None:
        layout.dims.update(self.naming.dims(self.order))
        layout.coords.update(self.naming.coords(self.order))
        layout.attrs[self.naming("sigma")] = order_attrs(self.order, self.times.size)

    def positions(self) -> dict[str, Ints]:
        name = self.naming(self.order.constant_name)
        return {name: self.constant + np.arange(self.constants)} if self.constants else {}

    def default_priors(self) -> dict[str, Prior]:
        """Scale the priors so that they state effects on log rates."""
        unit, result = 1 / self.sizes.reshape(self._shape), {}
        if self.order.constant:
            spread = ((10.0, 0.05), (0.1, 0.01))[self.is_cohort][self.order.d]
            result[self.naming(self.order.constant_name)] = Prior(
                "Normal", mu=0, sigma=spread * unit
            )
        result[self.naming("sigma")] = Prior("LogNormal", mu=np.log(0.02 * unit), sigma=1)
        return result | {
            self.naming(base): _FISHER_Z[base] for base in self._slices if base != "sigma"
        }

    def hyperprior(self, chosen: Mapping[str, Prior]) -> Floats:
        name = self.naming("sigma")
        rows = [np.array(priors.log_scale_rows(chosen[name], name, self._shape))]
        rows[0][:, 2] += self._surplus
        for base, part in list(self._slices.items())[1:]:
            row = (0, _FISHER_Z[base].parameters["sigma"] ** -2, 0, 0, 0)
            rows.append(np.tile(row, (part.stop - part.start, 1)))
        return np.concatenate(rows)

    @staticmethod
    def pack(processes: list["JointProcess"]) -> tuple[Ints, Floats]:
        table = np.zeros((len(processes), kernel.HYPER_END + 1), dtype=np.int64)
        gaps = np.ones((len(processes), max((p.times.size for p in processes), default=1)))
        for row, spacing, p in zip(table, gaps, processes, strict=True):
            constant = p.constant if p.constants else -1
            row[:] = (
                p.first,
                p.naming.series,
                p.times.size,
                *p.order[:3],
                constant,
                p.hyper,
                p.hyper_end,
            )
            spacing[: p._gaps.size] = p._gaps
        return table, gaps

    def initial_hyper(self) -> Floats:
        return np.append(
            np.log(0.02 / self.sizes), np.zeros(self.hyper_end - self.hyper - self.sizes.size)
        )

    def start(self, hyper: Floats) -> dict[str, Floats]:
        result = {
            self.naming(base) + "_free": hyper[part]
            for base, part in list(self._slices.items())[1:]
        }
        return result | {
            self.naming("sigma"): np.exp(hyper[self._slices["sigma"]]).reshape(self._shape)
        }

    def _natural(self, base: str, partials: list) -> list:
        if base == "correlation":
            return correlations_from_partials(partials, self.naming.series)
        return [value if base == "ar" else -value for value in coefficients_from_partials(partials)]

    def parameters(self, hyper: Floats) -> dict[str, Floats]:
        result = {self.naming("sigma"): np.exp(hyper[:, self._slices["sigma"]])}
        for base, part in list(self._slices.items())[1:]:
            result[self.naming(base)] = np.column_stack(
                self._natural(base, list(np.tanh(hyper[:, part].T)))
            )
        return result

    def _partials(self, base: str, chosen: Mapping[str, Prior]) -> list:
        if base not in self._slices:
            return []
        name, dims = self.naming(base), self.naming.dims(self.order)[self.naming(base)]
        count = self._slices[base].stop - self._slices[base].start
        if chosen[name] is _FISHER_Z[base]:
            values = pt.tanh(priors.variable(chosen[name], f"{name}_free", dims))
        else:
            values = priors.within_unit(chosen[name], name, count) * (-1 if base == "ma" else 1)
        partials = [values[i] for i in range(count)]
        pm.Deterministic(name, pt.stack(self._natural(base, partials)), dims=dims)
        return partials

    def add_to_graph(
        self, series: list, flat: Mapping[str, Any], chosen: Mapping[str, Prior]
    ) -> None:
        """Add the hyperparameters, and the density of `series` as a potential."""
        name = self.naming("sigma")
        sds = priors.variable(
            chosen[name], name, self.naming.dims(self.order)[name], positive=True
        ).ravel()
        differences = []
        for i, values in enumerate(series):
            for _ in range(self.order.d):
                values = values[1:] - values[:-1]
            if self.constants:
                values = values - flat[self.naming(self.order.constant_name)][i] * self._gaps
            differences.append(values)
        partials = (self._partials(base, chosen) for base in ("correlation", "ar", "ma"))
        density = process_graph.log_density(
            differences, self._gaps, [sds[i] for i in range(len(series))], *partials
        )
        pm.Potential(self.naming("process"), density + (self._surplus * pt.log(sds)).sum())
