"""A process as part of a joint posterior: its priors, its graph and its row for the kernels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg

from .._core import priors
from .._core.priors import Prior
from .._core.problem import Layout
from .._core.processes import Order, Process
from .._errors import DataError
from .._numerics.jit import Floats, Ints
from . import process_graph
from .indexes import Naming, order_attrs
from .kernels import process as kernel
from .partials import Partials, correlation_matrix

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

    def _partials(self, base: str) -> Partials:
        return Partials(base, self._slices[base].stop - self._slices[base].start)

    def parameters(self, hyper: Floats) -> dict[str, Floats]:
        """Turn the kernels' hyperparameters, one draw a row, into the reported ones."""
        result = {self.naming("sigma"): np.exp(hyper[:, self._slices["sigma"]])}
        for base, part in list(self._slices.items())[1:]:
            partials = list(np.tanh(hyper[:, part].T))
            result[self.naming(base)] = np.column_stack(self._partials(base).natural(partials))
        return result

    @property
    def hyper_names(self) -> list[str]:
        return [self.naming(base) for base in self._slices]

    def add_parameters(self, chosen: Mapping[str, Prior]) -> dict[str, TensorVariable]:
        """Add the drift or mean, the sds, and any correlations and ARMA coefficients."""
        added = {}
        for name, dims in self.naming.dims(self.order).items():
            base = next((base for base in _FISHER_Z if name == self.naming(base)), None)
            if base is None:
                added[name] = priors.variable(
                    chosen[name], name, dims, name == self.naming("sigma")
                )
            elif chosen[name] is _FISHER_Z[base]:
                sd = chosen[name].parameters["sigma"]
                added[name] = self._partials(base).add_default(name, dims, sd)
            else:
                added[name] = self._partials(base).add_given(name, dims, chosen[name])
        return added

    def log_density(self, values: TensorVariable, given: Mapping[str, Any]) -> TensorVariable:
        """Return the density of the series, which lie end to end in `values`."""
        count, length = self.naming.series, self.times.size
        sds = given[self.naming("sigma")].ravel()
        differences = []
        for i in range(count):
            series = values[i * length : (i + 1) * length]
            for _ in range(self.order.d):
                series = series[1:] - series[:-1]
            if self.constants:
                series = (
                    series - given[self.naming(self.order.constant_name)].ravel()[i] * self._gaps
                )
            differences.append(series)
        partials = (
            self._partials(base).partials(given[self.naming(base)]) if base in self._slices else []
            for base in ("correlation", "ar", "ma")
        )
        density = process_graph.log_density(
            differences, self._gaps, [sds[i] for i in range(count)], *partials
        )
        return density + (self._surplus * pt.log(sds)).sum()

    def information(self, given: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """Return P and h, where the series' log density is h'x - x'Px / 2 and a constant."""
        from statsmodels.tsa.arima_process import ArmaProcess

        ar, ma, correlations = (
            given.get(self.naming(base), np.zeros(0)) for base in ("ar", "ma", "correlation")
        )
        arma = ArmaProcess.from_coeffs(ar, ma)
        if not (arma.isstationary and (np.abs(correlations) < 1).all()):
            raise ValueError("The prior has drawn a process that is not stationary. Tighten it.")
        sds, spacing = np.ravel(given[self.naming("sigma")]), np.sqrt(self._gaps)
        between = correlation_matrix(correlations, sds.size) * np.outer(sds, sds)
        over_time = linalg.toeplitz(arma.acovf(spacing.size)) * np.outer(spacing, spacing)
        differencing = np.kron(
            np.eye(sds.size), np.diff(np.eye(self.times.size), self.order.d, axis=0)
        )
        weighted = np.linalg.solve(np.kron(between, over_time), differencing).T
        constants = given.get(self.naming(self.order.constant_name), np.zeros(sds.size))
        return weighted @ differencing, weighted @ np.kron(np.ravel(constants), self._gaps)
