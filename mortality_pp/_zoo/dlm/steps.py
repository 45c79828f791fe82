"""The step methods of the dynamic linear model. A position is the free states, then log V."""

import math
from typing import Any

import numpy as np
import pymc as pm

from ..._numerics import dlm, hmc
from ..._numerics.jit import Floats
from ..._numerics.linear import make_chart
from ..._sampling.flat_step import FlatStep, Stats
from ..._sampling.hamiltonian_step import HamiltonianStep
from . import kernel


class FFBSStep(FlatStep):
    """Exact, independent draws. `prior` is the inverse-gamma shape and scale of V."""

    name = "ffbs"

    def __init__(
        self,
        vars: list[Any],
        *,
        plan: dlm.Backward,
        free: np.ndarray,
        observations: int,
        prior: tuple[float, float],
        model: pm.Model | None = None,
        blocked: bool = True,
    ):
        self._plan, self._free = plan, free
        self._shape, self._scale = prior[0] + observations / 2, prior[1]
        super().__init__(vars)

    def log_density(self, position: Floats) -> float:
        """Return the density of the sampler's own draws, where every state is free."""
        states = position[:-1].reshape(self._plan.offsets.shape)
        errors = (
            states
            - self._plan.offsets
            - (self._plan.gains @ np.roll(states, -1, 0)[..., None])[..., 0]
        )
        squares = (
            np.linalg.solve(self._plan.roots, errors[..., None]) ** 2
        ).sum() + self._plan.squares
        return -(self._shape + states.size / 2) * position[-1] - (
            self._scale + squares / 2
        ) * math.exp(-position[-1])

    def advance(self, position: Floats, count: int) -> tuple[Floats, Floats]:
        variances, states = dlm.backward_sample(
            self._plan, self._shape, self._scale, count, self.rng
        )
        return np.column_stack(
            [states[:, self._free].reshape(count, -1), np.log(variances)]
        ), np.ones((count, 1))


class LatentStep(FlatStep):
    """HMC for the Poisson form, in the coordinates `basis`^-1 states. `stride` is for log V."""

    name = "latent_hmc"
    stats_dtypes_shapes = HamiltonianStep.stats_dtypes_shapes

    def __init__(
        self,
        vars: list[Any],
        *,
        target: kernel.Target,
        basis: Floats,
        stride: float,
        effort: int,
        model: pm.Model | None = None,
        blocked: bool = True,
    ):
        size = len(basis)
        self._target, self._basis, self._dual = target, basis, np.linalg.inv(basis)
        self._stride, self._effort = stride, effort
        chart = make_chart(np.zeros(size), [(0, np.eye(size))])
        self._root = hmc.Root.full(chart, np.eye(size)[None], np.zeros((0, size)))
        super().__init__(vars)

    def reset_tuning(self) -> None:
        super().reset_tuning()
        self._step_size, self._seen = 1.0, 0

    @staticmethod
    def _mapped(matrix: Floats, positions: Floats) -> Floats:
        return np.concatenate([positions[..., :-1] @ matrix.T, positions[..., -1:]], axis=-1)

    def log_density(self, position: Floats) -> float:
        return kernel.log_density(self._target, self._dual @ position[:-1], position[-1:].copy())[0]

    def disperse(self, position: Floats) -> Floats:
        return np.append(position[:-1], position[-1] + self._stride * self.rng.uniform(-1, 1))

    def observe(self, position: Floats, stats: Stats) -> None:
        self._seen += 1
        change = (
            (stats["acceptance_rate"] - (0.87 if self._effort == 1 else 0.95))
            * 3
            / (10 + self._seen) ** 0.6
        )
        self._step_size = min(max(self._step_size * math.exp(change), 0.02), 1.5)

    def advance(self, position: Floats, count: int) -> tuple[Floats, Floats]:
        pace = hmc.Pace(self._step_size, math.pi / 2, 2 * self._effort)
        start = self._mapped(self._dual, position)
        positions, stats = kernel.transitions(
            self._target, self._root, pace, self._stride, start, count, self.rng
        )
        return self._mapped(self._basis, positions), stats
