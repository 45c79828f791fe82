"""What all the step methods share."""

from collections import deque
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from .._numerics.jit import Floats

Stats = dict[str, Any]


class FlatStep(BlockedStep):
    """A step method that moves all of `vars` at once, flattened and joined in their order.

    Calling a kernel costs as much as a draw, so draws are made ahead in batches. The
    rest of a batch is dropped if the chain is found anywhere but where it was left.
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance_rate": (np.float64, [])}
    batch: ClassVar[int] = 50
    tuning_batch: ClassVar[int] = 3
    explored = True  # False if the method knows that its chains may all miss the same region.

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
        self._left_at: bytes | None = None
        self._ahead: deque[tuple[Floats, Stats]] = deque()

    def stop_tuning(self) -> None:
        self.tune = False
        self._ahead.clear()

    def disperse(self, position: Floats) -> Floats:
        """Scatter a chain's start more widely than the posterior, so that R-hat means something."""
        return position

    def log_density(self, position: Floats) -> float:
        """Return what the method samples: the graph's log density, up to a constant."""
        raise NotImplementedError

    def advance(self, position: Floats, count: int) -> tuple[Floats, Floats]:
        """Return the next positions, and their statistics in the declared order, one a row."""
        raise NotImplementedError

    def observe(self, position: Floats, stats: Stats) -> None:
        """Learn from a warm-up draw."""

    def step(self, point: dict[str, Floats]) -> tuple[dict[str, Floats], list[Stats]]:
        position = np.concatenate([point[name] for name, _, _ in self._layout], axis=None)
        if position.tobytes() != self._left_at:
            self._ahead.clear()
            if self._left_at is None and self.tune:
                position = self.disperse(position)
        if not self._ahead:
            positions, table = self.advance(
                position, self.tuning_batch if self.tune else self.batch
            )
            rows = (dict(zip(self.stats_dtypes_shapes, row, strict=True)) for row in table.tolist())
            self._ahead.extend(zip(positions, rows, strict=True))
        position, stats = self._ahead.popleft()
        self._left_at = position.tobytes()
        if self.tune:
            self.observe(position, stats)
        moved = {name: position[part].reshape(shape) for name, part, shape in self._layout}
        return point | moved, [stats]
