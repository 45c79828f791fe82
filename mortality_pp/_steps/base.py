"""What all the step methods share."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from .._kernels.jit import Floats

Stats = dict[str, Any]


class FlatStep(BlockedStep):
    """A step method that moves all of `vars` at once, flattened and joined in their order."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(self, vars: list[Any], model: pm.Model | None = None):
        self.vars = vars
        self.rng = np.random.default_rng()
        self.tune = True
        self._layout, first = [], 0
        for var in vars:
            size = int(np.prod(var.type.shape))
            self._layout.append((var.name, slice(first, first + size), var.type.shape))
            first += size
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self._fresh = True

    def stop_tuning(self) -> None:
        self.tune = False

    def disperse(self, position: Floats) -> Floats:
        """Scatter a chain's start more widely than the posterior, so that R-hat means something."""
        return position

    def log_density(self, position: Floats) -> float:
        """Return what the method samples: the graph's log density, up to a constant."""
        raise NotImplementedError

    def advance(self, position: Floats) -> tuple[Floats, Stats]:
        raise NotImplementedError

    def step(self, point: dict[str, Floats]) -> tuple[dict[str, Floats], list[Stats]]:
        position = np.concatenate([point[name] for name, _, _ in self._layout], axis=None)
        if self._fresh and self.tune:
            position, self._fresh = self.disperse(position), False
        position, stats = self.advance(position)
        return point | {
            name: position[part].reshape(shape) for name, part, shape in self._layout
        }, [stats]
