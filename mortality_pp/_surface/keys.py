"""The dimensions that tell a joint model's populations apart.

The kernels number the populations along a first axis. A graph and a fit have the data's own
keys instead, as their last axes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from .._data.dataset import keys_of
from .._numerics.jit import Floats

POPULATION = "population"


@dataclass(frozen=True, eq=False)
class Keys:
    """Each key with its labels. One population has none."""

    labels: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, data: xr.Dataset) -> "Keys":
        return cls({key: data[key].values for key in keys_of(data["weight"])})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.labels.values())

    @property
    def populations(self) -> list[str]:
        """Name each combination of the labels, with the last key running fastest."""
        return [
            ", ".join(str(labels[i]) for labels, i in zip(self.labels.values(), place, strict=True))
            for place in np.ndindex(self.shape)
        ]

    def spread(self, values: Floats, axis: int = 0) -> Floats:
        """Turn the axis of the numbered populations into last axes, one for each key."""
        moved = np.moveaxis(values, axis, -1)
        return moved.reshape(*moved.shape[:-1], *self.shape)

    def gather(self, values: Floats, axis: int = 0) -> Floats:
        """Invert `spread`."""
        others = values.shape[: values.ndim - len(self.labels)]
        return np.moveaxis(values.reshape(*others, -1), -1, axis)


@dataclass(eq=False)
class AgeLast(Transform):
    """Samplers see an (age, keys) variable as the kernels do, one population after another."""

    name = "agelast"  # PyMC cannot parse a transform's name that has an underscore.

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.moveaxis(value, 0, -1)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.moveaxis(value, -1, 0)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.zeros(())
