"""The smoother of log rates, whose posterior has a closed form.

With n observed ages, and S the sum of the filter's squared standardised errors, the prior
V ~ InverseGamma(a, b) gives V | y ~ InverseGamma(a + n / 2, b + S / 2). Given V the states
are normal.
"""

import math
from functools import cached_property

import numpy as np
import pymc as pm

from ..._numerics import dlm
from .problem import Maximum, Peak, SmootherProblem
from .states import Standardised
from .steps import FFBSStep

# A variance below this is the rounding of an exact fit.
_LEAST_VARIANCE = 1e-30


class LognormalProblem(SmootherProblem):
    tune = 0

    @cached_property
    def _plan(self) -> dlm.Backward:
        """Filter forwards. The first state is a shock to a known one before it."""
        evolution = self.evolution
        nothing = np.zeros(evolution.G.shape)
        before = np.linalg.solve(evolution.G, evolution.first_mean)
        return dlm.forward_filter(
            dlm.System(self.F, evolution.G, mean=before, covariance=nothing),
            shocks=np.array([evolution.first_covariance, *evolution.W, nothing]),
            y=self.cells.on_grid(self.cells.response),
            weight=self.cells.on_grid(self.cells.weight),
        )

    @cached_property
    def coordinates(self) -> Standardised:
        """Sample backwards, once for all draws: the states are linear in the noise z.

        state[x] = offsets[x] + gains[x] state[x + 1] + sqrt(V) roots[x] z[x]
        """
        offsets, gains, roots, _ = self._plan
        ages, size = offsets.shape
        is_free = self.evolution.is_free
        has_noise = np.append(is_free[1:], True)

        # The first row follows the offsets, and each of the others one entry of z.
        rows = np.zeros((1 + ages * size, ages, size))
        rows[0] = offsets
        for x in reversed(range(ages)):
            if not has_noise[x]:
                # The next state fixes this one, more exactly than the filter's rounding does.
                rows[:, x] = np.linalg.solve(self.evolution.G, rows[:, x + 1].T).T
                continue
            rows[1 + x * size : 1 + (x + 1) * size, x] = roots[x].T
            if x + 1 < ages:
                rows[:, x] += rows[:, x + 1] @ gains[x].T

        directions = rows[1:][np.repeat(has_noise, size)]
        zeros = np.zeros(len(directions))
        return Standardised(
            rows[0], directions, is_free, smooth=zeros, rough=zeros + 1, linear=zeros
        )

    def unserved(self) -> list[str]:
        return [] if self.prior.distribution == "InverseGamma" else ["V"]

    @property
    def _shape_and_scale(self) -> tuple[float, float]:
        """Those of the posterior of V. Other priors are left out: NUTS needs only a start."""
        given = (
            {"alpha": 0.0, "beta": _LEAST_VARIANCE} if self.unserved() else self.prior.parameters
        )
        return given["alpha"] + self.cells.size.size / 2, given["beta"] + self._plan.squares / 2

    @property
    def peak(self) -> Peak:
        shape, scale = self._shape_and_scale
        return Peak(log_v=math.log(scale / shape), sd=shape**-0.5)

    def step(self, graph: pm.Model, tune: int, effort: int) -> FFBSStep:
        shape, scale = self._shape_and_scale
        return FFBSStep(self._position_variables(graph), shape=shape, scale=scale, model=graph)

    def maximum(self) -> Maximum:
        V = self._plan.squares / self.cells.size.size
        states = self.coordinates.centre
        return Maximum(max(V, _LEAST_VARIANCE), states, is_on_bound=V < _LEAST_VARIANCE)

    def freedom(self, V: float) -> float:
        """An age's leverage is its weight times the variance of its level, over V."""
        variances = ((self.coordinates.directions @ self.F) ** 2).sum(axis=0)
        return float(self.cells.on_grid(self.cells.weight) @ variances)
