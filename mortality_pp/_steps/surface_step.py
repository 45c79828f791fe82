"""The step method of age-period-cohort models."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from .._kernels.jit import Floats
from .._kernels.linear import to_coordinates, to_values
from .._kernels.posterior import Target
from .._kernels.sampler import transition
from .metric import Space, approximate
from .warmup import Warmup

_OVERDISPERSION = 2.0


class SurfaceStep(BlockedStep):
    """Preconditioned HMC for all of a surface's parameters, with Gibbs hyperparameters.

    `vars` are the value variables which, flattened and joined, give the coordinates
    of `space` and then the hyperparameters. `values` and `hyper` are a point near the
    mode, and `effort` multiplies the work per draw.
    """

    name = "surface_hmc"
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
        target: Target,
        space: Space,
        values: Floats,
        hyper: Floats,
        tune: int,
        effort: int = 1,
        model: pm.Model | None = None,
        blocked: bool = True,
    ):
        self.vars = vars
        self.rng = np.random.default_rng()
        self.tune = True
        self._target, self._space = target, space
        self._metric = approximate(target, space, values[None], hyper)
        self._tune_draws, self._effort = tune, effort
        self._layout, first = [], 0
        for var in vars:
            size = int(np.prod(var.type.shape))
            self._layout.append((var.name, slice(first, first + size), var.type.shape))
            first += size
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self._warmup = Warmup(
            self._target, self._space, self._metric, self._tune_draws, self._effort
        )
        self._fresh = True

    def stop_tuning(self) -> None:
        self.tune = False
        self._warmup.finish()

    def _disperse(self, position: Floats) -> Floats:
        """Scatter a chain's start more widely than the posterior, so that R-hat means something."""
        chart, metric = self._space.chart, self._metric
        count = metric.owner.size
        scatter = _OVERDISPERSION * self.rng.standard_normal(count) @ metric.root
        values = to_values(metric.chart._replace(centre=to_values(chart, position[:count])), scatter)
        hyper = position[count:] + self.rng.uniform(-0.5, 0.5, position.size - count)
        return np.concatenate([to_coordinates(chart, values), hyper])

    def step(self, point: dict[str, Floats]) -> tuple[dict[str, Floats], list[dict[str, Any]]]:
        position = np.concatenate([point[name] for name, _, _ in self._layout], axis=None)
        if self._fresh and self.tune:
            position, self._fresh = self._disperse(position), False
        warmup = self._warmup
        position, acceptance, steps, diverged = transition(
            self._target,
            self._space.chart,
            warmup.metric,
            warmup.tuning,
            position,
            warmup.step_size,
            warmup.duration,
            warmup.sweeps,
            self.rng,
        )
        stats = {
            "acceptance_rate": acceptance,
            "step_size": warmup.step_size,
            "n_steps": steps,
            "sweeps": warmup.sweeps,
            "diverging": diverged,
        }
        if self.tune:
            warmup.observe(position, acceptance)
        moved = {name: position[part].reshape(shape) for name, part, shape in self._layout}
        return point | moved, [stats]
