"""A vector of a surface as a distribution: its prior and its processes, on its constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import linalg

from .._core import priors
from .._core.priors import Prior
from .._core.transforms import Whitened
from .._numerics.jit import Floats
from .joint_process import JointProcess


@dataclass(frozen=True)
class ConstrainedVector:
    """The product of the `prior` and each process's density, on the `plane`.

    Each process comes with the part of the flattened vector that follows it.
    """

    name: str
    prior: Prior
    plane: Whitened
    processes: Sequence[tuple[JointProcess, slice]]
    can_be_drawn: bool

    def _log_density(self, value: TensorVariable, given: Mapping[str, Any]) -> TensorVariable:
        total = priors.log_density(self.prior, self.name, value, self.plane.centre.shape)
        for process, part in self.processes:
            total += process.log_density(value.ravel()[part], given)
        return total

    def _draw(self, given: Mapping[str, Floats], rng: np.random.Generator) -> Floats:
        """Given the processes' parameters the density is Gaussian, and so is it on the plane."""
        if not self.can_be_drawn or self.prior.distribution != "Normal":
            raise NotImplementedError(
                f"{self.name} can be drawn only for one population, and with a normal prior."
            )
        centre, basis = self.plane.centre, self.plane.basis
        normal = priors.arguments(self.prior, self.name, centre.shape)
        precision = np.diag(normal["sigma"].ravel() ** -2.0)
        pull = precision @ normal["mu"].ravel()
        for process, part in self.processes:
            own_precision, own_pull = process.information(given)
            precision[part, part] += own_precision
            pull[part] += own_pull
        root = linalg.cholesky(basis.T @ precision @ basis, lower=True)
        mean = linalg.solve_triangular(
            root, basis.T @ (pull - precision @ centre.ravel()), lower=True
        )
        free = linalg.solve_triangular(
            root, mean + rng.standard_normal(mean.size), lower=True, trans=1
        )
        return centre + (basis @ free).reshape(centre.shape)

    def add_to_graph(self, dims: tuple[str, ...], given: Mapping[str, TensorVariable]) -> Any:
        """Add the vector, whose processes have the parameters `given`."""

        def logp(value: TensorVariable, _: TensorVariable, *parameters: TensorVariable) -> Any:
            return self._log_density(value, dict(zip(given, parameters, strict=True)))

        def random(_: Floats, *parameters: Floats, rng: np.random.Generator, size: Any) -> Floats:
            return self._draw(dict(zip(given, parameters, strict=True)), rng)

        own = "(" + ",".join(f"n{axis}" for axis in range(len(dims))) + ")"
        others = [f"(k{i})" if each.ndim else "()" for i, each in enumerate(given.values())]
        return pm.CustomDist(
            self.name,
            self.plane.centre,
            *given.values(),
            logp=logp,
            random=random,
            support_point=lambda rv, size, centre, *_: centre,
            signature=f"{','.join([own, *others])}->{own}",
            class_name="Constrained",
            dims=dims,
            default_transform=self.plane,
        )
