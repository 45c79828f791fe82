"""A vector of a surface as a distribution: its prior and its processes, on its constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import linalg

from .._core import priors
from .._core.priors import Prior
from .._core.transforms import Whitened
from .._numerics.jit import Floats, Ints
from .joint_process import JointProcess
from .partials import core_dims


@dataclass(frozen=True)
class ConstrainedVector:
    """The product of the `prior` and each process's density, on the `plane`.

    Each process comes with the entries of the flattened vector that follow it. The density is not
    scaled up to the plane. So in the posterior the constraints bear on a process's parameters as
    data would, while a prior draw takes those from their own priors and conditions only the vector.
    """

    name: str
    prior: Prior
    plane: Whitened
    processes: Sequence[tuple[JointProcess, Ints]]

    def _log_density(
        self, value: TensorVariable, given: Mapping[str, TensorVariable]
    ) -> TensorVariable:
        total = priors.log_density(self.prior, self.name, value, self.plane.centre.shape)
        for process, entries in self.processes:
            # Evenly spaced entries are a slice, whose gradient is quicker.
            spacing = int(entries[1] - entries[0])
            is_even = (np.diff(entries) == spacing).all()
            at = slice(int(entries[0]), int(entries[-1]) + 1, spacing) if is_even else entries
            total += process.log_density(value.ravel()[at], given)
        return total

    def _information(self, given: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """Return P and h, where the log density is h'x - x'Px / 2 and a constant."""
        normal = priors.arguments(self.prior, self.name, self.plane.centre.shape)
        precision = np.diag(normal["sigma"].ravel() ** -2.0)
        pull = precision @ normal["mu"].ravel()
        for process, entries in self.processes:
            own_precision, own_pull = process.information(given)
            precision[np.ix_(entries, entries)] += own_precision
            pull[entries] += own_pull
        return precision, pull

    def _draw(self, given: Mapping[str, Floats], rng: np.random.Generator) -> Floats:
        """With x = centre + B z, z has the precision B'PB and the pull B'(h - P centre)."""
        if self.prior.distribution != "Normal":
            raise NotImplementedError(f"{self.name} can be drawn only with a normal prior.")
        centre = self.plane.centre
        basis = self.plane.basis
        precision, pull = self._information(given)
        root = linalg.cholesky(basis.T @ precision @ basis, lower=True)
        pull_on_plane = basis.T @ (pull - precision @ centre.ravel())
        white = linalg.solve_triangular(root, pull_on_plane, lower=True)
        white += rng.standard_normal(white.size)
        z = linalg.solve_triangular(root, white, lower=True, trans=1)
        return centre + (basis @ z).reshape(centre.shape)

    def add_to_graph(
        self, dims: tuple[str, ...], given: Mapping[str, TensorVariable]
    ) -> TensorVariable:
        """Add the vector, whose processes have the parameters `given`."""

        def logp(
            value: TensorVariable, centre: TensorVariable, *parameters: TensorVariable
        ) -> TensorVariable:
            return self._log_density(value, dict(zip(given, parameters, strict=True)))

        def random(
            centre: Floats, *parameters: Floats, rng: np.random.Generator, size: object
        ) -> Floats:
            return self._draw(dict(zip(given, parameters, strict=True)), rng)

        # The centre is passed as a first parameter, from which PyMC learns the shape.
        own = core_dims("n", len(dims))
        others = [core_dims(f"k{i}", each.ndim) for i, each in enumerate(given.values())]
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
