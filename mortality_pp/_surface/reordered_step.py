"""The surface's step method, on hyperparameters in the order of the graph."""

from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from .._numerics.jit import Floats, Ints
from .._sampling.flat_step import Stats
from .step import SurfaceStep


class ReorderedStep(SurfaceStep):
    """The kernels keep each process's hyperparameters together, and a graph each variable's.

    The two differ where several populations have a `sigma` and an `ar` each. `hyper_order`
    gives the kernels' place of each of the graph's hyperparameters.
    """

    def __init__(self, vars: list[TensorVariable], *, hyper_order: Ints, **options: Any):
        count = sum(int(np.prod(each.type.shape)) for each in vars) - hyper_order.size
        self.to_graph = np.append(np.arange(count), count + hyper_order)
        self.to_kernels = np.argsort(self.to_graph)
        super().__init__(vars, **options)

    def disperse(self, position: Floats) -> Floats:
        return super().disperse(position[self.to_kernels])[self.to_graph]

    def log_density(self, position: Floats) -> float:
        return super().log_density(position[self.to_kernels])

    def advance(self, position: Floats, count: int) -> tuple[Floats, Floats]:
        positions, stats = super().advance(position[self.to_kernels], count)
        return positions.take(self.to_graph, axis=1), stats

    def observe(self, position: Floats, stats: Stats) -> None:
        super().observe(position[self.to_kernels], stats)
