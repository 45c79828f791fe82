"""What the preconditioned HMC step methods share."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from .._numerics.hmc import Pace, transposed_times
from .._numerics.jit import Floats
from .._numerics.linear import to_coordinates, to_values
from .flat_step import FlatStep, Stats
from .space import Space
from .warmup import Warmup

_OVERDISPERSION = 2.0


class HamiltonianStep(FlatStep):
    """Preconditioned HMC for all the values at once, with any hyperparameters after them.

    `vars` give the coordinates of `space` and then the hyperparameters. `values` and
    `hyper` are a point near the mode, and `effort` multiplies the work per draw.
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "step_size": (np.float64, []),
        "n_steps": (np.int64, []),
        "sweeps": (np.int64, []),
        "diverging": (bool, []),
    }

    def __init__(
        self,
        vars: list[Any],
        *,
        target: Any,
        space: Space,
        values: Floats,
        hyper: Floats,
        tune: int,
        effort: int = 1,
        model: pm.Model | None = None,
        blocked: bool = True,
    ):
        self._target, self._space = target, space
        self._metric = self._approximate(values[None], hyper)
        self._tune_draws, self._effort = tune, effort
        super().__init__(vars)

    def _approximate(self, points: Floats, hyper: Floats) -> Any:
        """Return the metric of a Gaussian approximation, averaged over these values."""
        raise NotImplementedError

    def _transitions(self, *state: Any) -> tuple[Floats, Floats]:
        """Run the kernel from the metric, tuning, pace, position, count and generator."""
        raise NotImplementedError

    def reset_tuning(self) -> None:
        super().reset_tuning()
        self._warmup = Warmup(
            self._approximate, self._space, self._metric, self._tune_draws, self._effort
        )

    def stop_tuning(self) -> None:
        super().stop_tuning()
        self._warmup.finish()

    def disperse(self, position: Floats) -> Floats:
        chart, root = self._space.chart, self._metric.root
        count = position.size - self._metric.reference.size
        scatter = _OVERDISPERSION * transposed_times(root, self.rng.standard_normal(count))
        values = to_values(root.chart._replace(centre=to_values(chart, position[:count])), scatter)
        hyper = position[count:] + self.rng.uniform(-0.5, 0.5, position.size - count)
        return np.concatenate([to_coordinates(chart, values), hyper])

    def advance(self, position: Floats, count: int) -> tuple[Floats, Floats]:
        warmup = self._warmup
        pace = Pace(warmup.step_size, float(warmup.duration), warmup.sweeps)
        return self._transitions(warmup.metric, warmup.tuning, pace, position, count, self.rng)

    def observe(self, position: Floats, stats: Stats) -> None:
        self._warmup.observe(position, stats["acceptance_rate"])
