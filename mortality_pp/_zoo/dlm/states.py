"""The states of the smoother: their prior, and the coordinates in which samplers move them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from ..._numerics.jit import Floats

_Array = TypeVar("_Array", Floats, TensorVariable)


@dataclass(frozen=True)
class Evolution:
    """The prior of the states, as (age, component), given V.

        state[0] ~ Normal(first_mean, first_covariance), which V multiplies if `scales_first`
        state[x] ~ Normal(G state[x - 1], V W[x - 1])

    W is 0 where the discount is 1. The states then lie on a plane, and their density is that of
    those at the other ages.
    """

    first_mean: Floats
    first_covariance: Floats
    scales_first: bool
    G: Floats
    W: Floats

    @cached_property
    def is_free(self) -> NDArray[np.bool_]:
        """For each age, whether its state has any randomness of its own."""
        return np.append(True, self.W.any(axis=(1, 2)))

    @cached_property
    def first_root(self) -> Floats:
        return np.linalg.cholesky(self.first_covariance)

    @cached_property
    def _shock_roots(self) -> Floats:
        return np.linalg.cholesky(self.W[self.is_free[1:]])

    def carried(self, inputs: Floats) -> Floats:
        """Run state[x] = G state[x - 1] + inputs[x] along (..., age, component)."""
        states = inputs.copy()
        for x in range(1, self.is_free.size):
            states[..., x, :] += states[..., x - 1, :] @ self.G.T
        return states

    def plane(self) -> Floats:
        """Return (value, age, component): all the states, as each free one's values move them."""
        ages = self.is_free.size
        size = len(self.G)
        units = np.eye(ages * size).reshape(-1, ages, size)[np.repeat(self.is_free, size)]
        for x in np.flatnonzero(~self.is_free):
            units[:, x] = units[:, x - 1] @ self.G.T
        return units

    def standard_shocks(self, states: _Array) -> _Array:
        """Return the shocks into the free ages, turned so that they are independent N(0, V)."""
        shocks = states[..., 1:, :] - states[..., :-1, :] @ self.G.T
        if not self.is_free.all():
            shocks = shocks[..., np.flatnonzero(self.is_free[1:]), :]
        return (shocks[..., None, :] * np.linalg.inv(self._shock_roots)).sum(axis=-1)

    def _log_density(
        self, states: TensorVariable, _: TensorVariable, V: TensorVariable
    ) -> TensorVariable:
        first = pt.dot(np.linalg.inv(self.first_root), states[0] - self.first_mean)
        first_variance = V if self.scales_first else pt.ones(())
        result = _normal_log_density(first, first_variance, self.first_root[None])
        if self.is_free[1:].any():
            result += _normal_log_density(self.standard_shocks(states), V, self._shock_roots)
        return result

    def _draw(self, mean: Floats, V: Floats, *, rng: np.random.Generator, size: object) -> Floats:
        first_root = self.first_root * (np.sqrt(V) if self.scales_first else 1.0)
        roots = np.concatenate([first_root[None], np.sqrt(V) * self._shock_roots])
        shocks = np.zeros(mean.shape)
        shocks[self.is_free] = (roots @ rng.standard_normal((*roots.shape[:2], 1)))[..., 0]
        return mean + self.carried(shocks)

    def add_to_graph(self, name: str, V: TensorVariable, transform: Transform) -> TensorVariable:
        first_alone = np.zeros((self.is_free.size, len(self.G)))
        first_alone[0] = self.first_mean
        return pm.CustomDist(
            name,
            self.carried(first_alone),
            V,
            logp=self._log_density,
            random=self._draw,
            support_point=lambda rv, size, mean, V: mean,
            signature="(x,k),()->(x,k)",
            class_name="StateSpace",
            dims=("age", "component"),
            default_transform=transform,
        )


def _normal_log_density(
    standard: TensorVariable, variance: TensorVariable, roots: Floats
) -> TensorVariable:
    """Return the log density of `roots` @ `standard`, whose entries are N(0, `variance`)."""
    diagonals = roots.diagonal(axis1=1, axis2=2)
    squares = (standard**2).sum() / variance
    return (
        -0.5 * (squares + diagonals.size * pt.log(2 * np.pi * variance)) - np.log(diagonals).sum()
    )


@dataclass(eq=False)
class Standardised(Transform):
    """Coordinates z that are nearly standard normal in the posterior, whatever V is.

    The states are `centre` + c @ `directions`. Given V, each entry of c is nearly independent,
    with the precision `smooth + rough / V` and the mean `linear` / precision; z is its standard
    score. Without this, V and the shocks form a funnel that no sampler crosses.
    """

    centre: Floats
    directions: Floats
    is_free: NDArray[np.bool_]
    smooth: Floats
    rough: Floats
    linear: Floats

    name = "standardised"

    def sds(self, V: _Array) -> _Array:
        return (self.rough / V + self.smooth) ** -0.5

    def values(self, scores: _Array, V: _Array) -> _Array:
        """Turn z into c."""
        sds = self.sds(V)
        return sds * (scores + sds * self.linear)

    def scores(self, values: _Array, V: _Array) -> _Array:
        """Turn c into z."""
        sds = self.sds(V)
        return values / sds - sds * self.linear

    def states(self, scores: _Array, V: _Array) -> _Array:
        """Turn z into states. Arrays may have a row for each draw."""
        flat = self.values(scores, V) @ self.directions.reshape(len(self.directions), -1)
        shape = self.centre.shape if scores.ndim == 1 else (-1, *self.centre.shape)
        return flat.reshape(shape) + self.centre

    @cached_property
    def _dual(self) -> Floats:
        """The matrix that gives c. It reads the free ages alone, since they determine the rest."""
        size = len(self.directions)
        dual = np.zeros((self.centre.size, size))
        is_read = np.repeat(self.is_free, self.centre.shape[1])
        dual[is_read] = np.linalg.inv(self.directions.reshape(size, -1)[:, is_read])
        return dual

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        values = pt.dot((pt.as_tensor(value) - self.centre).ravel(), self._dual)
        return pt.specify_shape(self.scores(values, V=inputs[-1]), self.rough.shape)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.states(value, V=inputs[-1])

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.log(self.sds(V=inputs[-1])).sum()  # That of `directions` is constant.
