"""ARMA coefficients and correlations, which samplers move by their partial correlations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from .._core import priors
from .._core.priors import Prior
from .._core.processes import (
    coefficients_from_partials,
    correlation_root,
    correlations_from_partials,
)
from .._numerics.jit import Floats


@dataclass(eq=False)
class Partials(Transform):
    """The coordinates are the Fisher z of the partials, so any of them gives valid values.

    `kind` is "ar", "ma" or "correlation". Lists hold numbers, arrays or tensors alike.
    """

    kind: str
    count: int

    name = "partials"

    @property
    def _series(self) -> int:
        return round((1 + (1 + 8 * self.count) ** 0.5) / 2)

    def natural(self, partials: list) -> list:
        if self.kind == "correlation":
            return correlations_from_partials(partials, self._series)
        coefficients = coefficients_from_partials(partials)
        return coefficients if self.kind == "ar" else [-each for each in coefficients]

    def partials(self, values: Any) -> list:
        """Invert `natural`, for a vector."""
        entries = [values[i] for i in range(self.count)]
        if self.kind == "correlation":
            return self._of_correlations(entries)
        entries, found = [-each for each in entries] if self.kind == "ma" else entries, []
        while entries:  # The Durbin-Levinson recursion, backwards.
            *rest, last = entries
            found.append(last)
            pairs = zip(rest, reversed(rest), strict=True)
            entries = [(own + last * mirror) / (1 - last**2) for own, mirror in pairs]
        return found[::-1]

    def _of_correlations(self, entries: list) -> list:
        """Factorise the matrix row by row, as Cholesky does."""
        correlations, rows, found = iter(entries), [[1.0]], []
        for _ in range(1, self._series):
            row: list = []
            remaining = 1.0
            for above in rows:
                explained = sum(a * b for a, b in zip(row, above, strict=False))
                row.append((next(correlations) - explained) / above[-1])
                found.append(row[-1] / remaining)
                remaining = remaining * (1 - found[-1] ** 2) ** 0.5
            rows.append([*row, remaining])
        return found

    def log_volume(self, partials: list) -> TensorVariable:
        """Return the log determinant of the natural values with respect to the coordinates."""
        terms = [pt.log1p(-(each**2)) for each in partials]
        if self.kind != "correlation":
            for lag, each in enumerate(partials):
                terms += [(lag + 1) // 2 * pt.log1p(-each), lag // 2 * pt.log1p(each)]
            return pt.add(*terms)
        # A correlation moves with its own partial by two lengths of the Cholesky factor's rows.
        columns = [j for i in range(self._series) for j in range(i)]
        weights = [(self._series - j) / 2 for j in columns]
        return pt.add(*(weight * term for weight, term in zip(weights, terms, strict=True)))

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.arctanh(pt.stack(self.partials(pt.as_tensor(value))))

    def _of_coordinates(self, value: TensorVariable) -> list:
        partials = pt.tanh(value)
        return [partials[i] for i in range(self.count)]

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.stack(self.natural(self._of_coordinates(value)))

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.log_volume(self._of_coordinates(value))

    def add_default(self, name: str, dims: tuple[str, ...], sd: float) -> TensorVariable:
        """Add the values, with independent normal priors on their coordinates."""

        def logp(value: TensorVariable, sds: TensorVariable) -> TensorVariable:
            partials = self.partials(value)
            density = pm.logp(pm.Normal.dist(0, sds), pt.arctanh(pt.stack(partials))).sum()
            return density - self.log_volume(partials)

        def random(sds: Floats, *, rng: np.random.Generator, size: Any) -> Floats:
            return np.array(self.natural(list(np.tanh(rng.normal(0, sds)))))

        return pm.CustomDist(
            name,
            np.full(self.count, float(sd)),
            logp=logp,
            random=random,
            support_point=lambda rv, size, sds: pt.zeros_like(sds),
            signature="(n)->(n)",
            class_name="PartialCorrelations",
            dims=dims,
            default_transform=self,
        )

    def add_given(self, name: str, dims: tuple[str, ...], prior: Prior) -> TensorVariable:
        """Add the values with a user's prior on them, cut to where they are valid."""
        low, high = np.clip(priors.support(prior), -1, 1)
        if self.count > 1:
            return priors.variable(prior, name, dims, default_transform=self)
        if low == high:
            raise ValueError(f"{name} lies between -1 and 1, where its prior has no mass.")
        return priors.variable(prior, name, dims, default_transform=Interval(low, high))


def correlation_matrix(values: Floats, series: int) -> Floats:
    root = np.zeros((series, series))
    rows = correlation_root(Partials("correlation", values.size).partials(values), series)
    root[np.tril_indices(series)] = np.concatenate(rows)
    return root @ root.T
