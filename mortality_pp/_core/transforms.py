"""The coordinates in which samplers move a variable. They do not change its distribution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from .._numerics.jit import Floats


@dataclass(eq=False)
class Whitened(Transform):
    """The value is `centre` plus `basis` @ coordinates, so it stays on any plane that they span."""

    centre: Floats
    basis: Floats

    name = "whitened"

    @cached_property
    def _dual(self) -> Floats:
        return np.linalg.pinv(self.basis)

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        free = pt.dot(self._dual, (pt.as_tensor(value) - self.centre).ravel())
        return pt.specify_shape(free, self.basis.shape[1:])

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        shift = pt.dot(self.basis, value)
        shape = np.shape(self.centre)
        return self.centre + (shift if len(shape) == 1 else shift.reshape(shape))

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.zeros(())  # It is constant.
