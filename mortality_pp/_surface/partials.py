"""ARMA coefficients and correlations, which samplers move by their partial correlations."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from .._core import priors
from .._core.priors import Prior
from .._core.processes import Values, coefficients_from_partials, correlations_from_partials
from .._numerics.jit import Floats

# A draw of a user's prior is the first valid one among so many.
_CANDIDATES = 1000


def core_dims(letter: str, ndim: int) -> str:
    """Write one variable's part of a PyMC signature, such as "(n_0,n_1)"."""
    return "(" + ",".join(f"{letter}_{axis}" for axis in range(ndim)) + ")"


def _partials_of_ar(coefficients: list[Values]) -> list[Values]:
    """Run the Durbin-Levinson recursion backwards."""
    partials: list[Values] = []
    while coefficients:
        *rest, last = coefficients
        partials.insert(0, last)
        pairs = zip(rest, reversed(rest), strict=True)
        coefficients = [(own + last * mirror) / (1 - last**2) for own, mirror in pairs]
    return partials


def _partials_of_correlations(correlations: list[Values], series: int) -> list[Values]:
    """Factorise the matrix row by row, as Cholesky does."""
    unused = iter(correlations)
    rows: list[list[Values | float]] = [[1.0]]
    partials: list[Values] = []
    for _ in range(1, series):
        row: list[Values | float] = []
        length_left: Values | float = 1.0
        for above in rows:
            explained = sum(a * b for a, b in zip(row, above, strict=False))
            entry = (next(unused) - explained) / above[-1]
            row.append(entry)
            partials.append(entry / length_left)
            length_left = length_left * (1 - partials[-1] ** 2) ** 0.5
        rows.append([*row, length_left])
    return partials


@dataclass(eq=False)
class Partials(Transform):
    """The coordinates are the Fisher z of the partials, so any of them gives valid values.

    `kind` is "ar", "ma" or "correlation". A variable has `count` values along its first axis.
    With a `key_shape`, it has so many for each population.
    """

    kind: str
    count: int
    key_shape: tuple[int, ...] = ()

    name = "partials"

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.count, *self.key_shape)

    @property
    def _series(self) -> int:
        """Solve count = series (series - 1) / 2."""
        return round((1 + (1 + 8 * self.count) ** 0.5) / 2)

    def _entries(self, values: Values) -> list[Values]:
        return [values[i] for i in range(self.count)]

    def natural(self, partials: Values) -> list[Values | float]:
        """Return the coefficients or correlations that have these partials."""
        if self.kind == "correlation":
            return correlations_from_partials(self._entries(partials), self._series)
        coefficients = coefficients_from_partials(self._entries(partials))
        return [each if self.kind == "ar" else -each for each in coefficients]

    def partials(self, values: Values) -> list[Values]:
        """Invert `natural`."""
        if self.kind == "correlation":
            return _partials_of_correlations(self._entries(values), self._series)
        # An MA part is invertible if its negative is a stationary AR part.
        return _partials_of_ar(self._entries(values if self.kind == "ar" else -values))

    def _log_volume(self, partials: list[TensorVariable]) -> TensorVariable:
        """Return the log determinant of the natural values with respect to the coordinates."""
        terms = [pt.log1p(-(each**2)) for each in partials]  # The slope of tanh.
        if self.kind == "correlation":
            # A correlation moves with its own partial by two lengths of the Cholesky factor's rows.
            columns = [j for i in range(self._series) for j in range(i)]
            terms = [(self._series - j) / 2 * term for j, term in zip(columns, terms, strict=True)]
        else:
            # Each step of the recursion mixes the earlier coefficients with their mirror images.
            for earlier, each in enumerate(partials):
                terms += [(earlier + 1) // 2 * pt.log1p(-each), earlier // 2 * pt.log1p(each)]
        return pt.add(*terms).sum()

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.specify_shape(
            pt.arctanh(pt.stack(self.partials(pt.as_tensor(value)))), self._shape
        )

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.stack(self.natural(pt.tanh(value)))

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._log_volume(self._entries(pt.tanh(value)))

    def add_default(self, name: str, dims: tuple[str, ...], sd: float) -> TensorVariable:
        """Add the values, with independent normal priors on their coordinates."""

        def logp(value: TensorVariable, sds: TensorVariable) -> TensorVariable:
            partials = self.partials(value)
            density = pm.logp(pm.Normal.dist(0, sds), pt.arctanh(pt.stack(partials))).sum()
            return density - self._log_volume(partials)

        def random(sds: Floats, *, rng: np.random.Generator, size: object) -> Floats:
            return np.array(self.natural(np.tanh(rng.normal(0, sds))))

        own = core_dims("n", len(dims))
        return pm.CustomDist(
            name,
            np.full(self._shape, float(sd)),
            logp=logp,
            random=random,
            support_point=lambda rv, size, sds: pt.zeros_like(sds),
            signature=f"{own}->{own}",
            class_name="PartialCorrelations",
            dims=dims,
            default_transform=self,
        )

    def add_given(self, name: str, dims: tuple[str, ...], prior: Prior) -> TensorVariable:
        """Add the values with a user's prior on them, cut to where they are valid."""
        low, high = np.clip(priors.support(prior), -1, 1)
        if low == high and (self.count == 1 or self.kind == "correlation"):
            raise ValueError(f"{name} lies between -1 and 1, where its prior has no mass.")
        family = getattr(pm, prior.distribution)
        arguments = priors.arguments(prior, name, self._shape)

        def random(inner: Floats, *, rng: np.random.Generator, size: object) -> Floats:
            uncut = family.dist(**arguments, shape=(_CANDIDATES, *self._shape))
            return self._first_valid(name, pm.draw(uncut, random_seed=rng, mode="FAST_COMPILE"))

        return pm.CustomDist(
            name,
            priors.inside(prior, np.zeros(self._shape)),
            logp=lambda value, inner: pm.logp(family.dist(**arguments), value),
            random=random,
            support_point=lambda rv, size, inner: inner,
            class_name=f"Cut{prior.distribution}",
            shape=self._shape,
            dims=dims,
            default_transform=self if self.count > 1 else Interval(low, high),
        )

    def _first_valid(self, name: str, candidates: Floats) -> Floats:
        """Choose along the first axis, for each population apart."""
        with np.errstate(all="ignore"):
            partials = np.array(self.partials(candidates.swapaxes(0, 1)))
        is_valid = (np.abs(partials) < 1).all(axis=0)
        if not is_valid.any(axis=0).all():
            raise ValueError(
                f"{name} cannot be drawn, as its prior lies almost wholly on values that no "
                "stationary, invertible process has. Tighten it."
            )
        return np.take_along_axis(candidates, is_valid.argmax(axis=0)[None, None], axis=0)[0]
