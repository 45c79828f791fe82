"""Evaluating part of a graph at each draw of a fit."""

from collections.abc import Mapping, Sequence

import numpy as np
from pymc.pytensorf import compile as compile_function
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._errors import DataError, listing
from .._numerics.jit import Floats


class Drawwise:
    """A tensor as a function of those of the named `variables` that it depends on.

    Anything else that is random in it is drawn anew each time, from `rng`.
    """

    def __init__(
        self,
        output: TensorVariable,
        variables: Sequence[TensorVariable],
        rng: np.random.Generator | None = None,
    ):
        needed = set(ancestors([output], blockers=variables))
        inputs = [variable for variable in variables if variable in needed]
        self.output = output
        self.names = [variable.name for variable in inputs]
        seed = 0 if rng is None else int(rng.integers(2**62))
        # NumPy does the work, since compiling would take longer than a few thousand calls.
        self._function = compile_function(inputs, output, random_seed=seed, mode="FAST_COMPILE")

    def __call__(self, draws: Mapping[str, Floats], count: int) -> Floats:
        """Return a row for each of the `count` draws."""
        if absent := [name for name in self.names if name not in draws]:
            raise DataError(
                f"The model's graph has the variable {listing(absent)}, which the fit lacks. "
                "Restore the class as it was fitted, or fit it again."
            )
        columns = [draws[name] for name in self.names]
        return np.array([self._function(*(each[i] for each in columns)) for i in range(count)])
