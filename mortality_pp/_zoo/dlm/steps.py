"""The step methods of the smoother. A position is the states' standard scores, and then log V."""

import math

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from ..._numerics import hmc
from ..._numerics.jit import Floats
from ..._numerics.linear import make_chart
from ..._sampling.flat_step import FlatStep, Stats
from ..._sampling.hamiltonian_step import HamiltonianStep
from . import kernel
from .states import Standardised

# The warm-up aims at the first acceptance rate, and that of a repeated run at the second.
_ACCEPTANCE = 0.87
_CAUTIOUS_ACCEPTANCE = 0.95
# Its n-th change of the log step size is the miss times GAIN / (DELAY + n)^DECAY.
_GAIN = 3
_DELAY = 10
_DECAY = 0.6
_LEAST_STEP_SIZE = 0.02
_LARGEST_STEP_SIZE = 1.5
_SWEEPS = 2


class FFBSStep(FlatStep):
    """Exact, independent draws of the lognormal form, by forward filtering and backward sampling.

    The filter gives V ~ InverseGamma(`shape`, `scale`). The backward pass is the graph's
    transform of the states, so the scores are its standard normal noise.
    """

    name = "ffbs"

    def __init__(
        self,
        vars: list[TensorVariable],
        *,
        shape: float,
        scale: float,
        model: pm.Model | None = None,
        blocked: bool = True,
    ):
        self._shape = shape
        self._scale = scale
        super().__init__(vars)

    def log_density(self, position: Floats) -> float:
        scores = position[:-1]
        log_v = position[-1]
        return -0.5 * scores @ scores - self._shape * log_v - self._scale * math.exp(-log_v)

    def advance(self, position: Floats, count: int) -> tuple[Floats, Floats]:
        scores = self.rng.standard_normal((count, position.size - 1))
        V = self._scale / self.rng.standard_gamma(self._shape, count)
        accepted = np.ones((count, 1))
        return np.column_stack([scores, np.log(V)]), accepted


class LatentStep(FlatStep):
    """HMC for the states of the Poisson form, and a random walk of log V with this `stride`.

    The kernel works with the values c of the `coordinates`, in place of their scores.
    """

    name = "latent_hmc"
    stats_dtypes_shapes = HamiltonianStep.stats_dtypes_shapes

    def __init__(
        self,
        vars: list[TensorVariable],
        *,
        target: kernel.Target,
        coordinates: Standardised,
        stride: float,
        effort: int,
        model: pm.Model | None = None,
        blocked: bool = True,
    ):
        self._target = target
        self._coordinates = coordinates
        self._stride = stride
        self._effort = effort
        # The values are already nearly independent, so the metric is the identity.
        size = target.rough.size
        chart = make_chart(np.zeros(size), [(0, np.eye(size))])
        self._root = hmc.Root.full(chart, np.eye(size)[None], np.zeros((0, size)))
        super().__init__(vars)

    def reset_tuning(self) -> None:
        super().reset_tuning()
        self._step_size = 1.0
        self._seen = 0

    def _values(self, position: Floats) -> Floats:
        return self._coordinates.values(position[:-1], V=np.exp(position[-1:]))

    def log_density(self, position: Floats) -> float:
        log_v = position[-1:].copy()
        height, _ = kernel.log_density(self._target, self._values(position), log_v)
        return height + np.log(self._coordinates.sds(np.exp(log_v))).sum()

    def disperse(self, position: Floats) -> Floats:
        return np.append(position[:-1], position[-1] + self._stride * self.rng.uniform(-1, 1))

    def observe(self, position: Floats, stats: Stats) -> None:
        self._seen += 1
        wanted = _ACCEPTANCE if self._effort == 1 else _CAUTIOUS_ACCEPTANCE
        change = (stats["acceptance_rate"] - wanted) * _GAIN / (_DELAY + self._seen) ** _DECAY
        step_size = self._step_size * math.exp(change)
        self._step_size = min(max(step_size, _LEAST_STEP_SIZE), _LARGEST_STEP_SIZE)

    def advance(self, position: Floats, count: int) -> tuple[Floats, Floats]:
        pace = hmc.Pace(self._step_size, duration=math.pi / 2, sweeps=_SWEEPS * self._effort)
        start = np.append(self._values(position), position[-1])
        positions, stats = kernel.transitions(
            self._target, self._root, pace, self._stride, start, count, self.rng
        )
        V = np.exp(positions[:, -1:])
        positions[:, :-1] = self._coordinates.scores(positions[:, :-1], V)
        stats[:, hmc.ENERGY] -= np.log(self._coordinates.sds(V)).sum(axis=1)  # The Jacobian.
        return positions, stats
