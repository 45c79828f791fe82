"""A vector that is driven by independent normal shocks, restricted to linear constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._core.transforms import Whitened
from .._numerics.jit import Floats

# The same equation serves for the density, on tensors, and for drawing, on arrays.
Values = TypeVar("Values", Floats, TensorVariable)


def _itself(value: Values) -> Values:
    return value


@dataclass(frozen=True)
class _ConstrainedNormal:
    plane: Whitened
    shocks: Callable[..., Floats]

    def log_density(
        self, value: TensorVariable, variance: TensorVariable, *given: TensorVariable
    ) -> TensorVariable:
        squares = self.shocks(value, *given) ** 2
        return -0.5 * pt.sum(squares / variance + pt.log(2 * np.pi * variance))

    def draw(self, variance: Floats, *given: Floats, rng: np.random.Generator) -> Floats:
        """Draw free shocks, and return the vector on the plane whose own shocks are nearest.

        That is a regression with normal errors, so its estimate has exactly the wanted law.
        """
        centre, basis = self.plane.centre, self.plane.basis
        at_centre = self.shocks(centre, *given)
        slopes = np.column_stack(
            [self.shocks(centre + direction, *given) - at_centre for direction in basis.T]
        )
        free = rng.normal(0, np.sqrt(variance), at_centre.size)
        return centre + basis @ np.linalg.lstsq(slopes, free - at_centre)[0]


def constrained_normal(
    name: str,
    *,
    variance: TensorVariable,
    plane: Whitened,
    dims: str,
    shocks: Callable[..., Floats] = _itself,
    given: Sequence[TensorVariable] = (),
) -> TensorVariable:
    """Add a vector on the `plane`, whose ``shocks(vector, *given)`` are Normal(0, variance).

    `shocks` must be linear in the vector. The density is the unconstrained one, and is not scaled
    up to the plane. So in the posterior the constraints bear on `variance` and `given` as data
    would, while a prior draw takes those from their own priors and conditions only the vector.
    """
    vector = _ConstrainedNormal(plane, shocks)
    shapes = ["(n)" if each.ndim else "()" for each in given]
    # PyMC learns the vector's length from a parameter, so the centre is passed as the first.
    return pm.CustomDist(
        name,
        plane.centre,
        variance,
        *given,
        logp=lambda value, centre, *parameters: vector.log_density(value, *parameters),
        random=lambda centre, *parameters, rng, size: vector.draw(*parameters, rng=rng),
        support_point=lambda variable, size, centre, *parameters: centre,
        signature=",".join(["(n)", "()", *shapes]) + "->(n)",
        class_name="ConstrainedNormal",
        dims=dims,
        default_transform=plane,
    )
