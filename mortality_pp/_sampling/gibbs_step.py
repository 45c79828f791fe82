"""The step method around a Gibbs kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from .._numerics.jit import Floats
from .flat_step import FlatStep

# How far chains start apart, on the unbounded scale.
_SCATTER = 2


class Gibbs(NamedTuple):
    """A kernel's functions, and the maps between its states and the graph's positions.

    `transitions` takes the target, a state, the number of draws, the sweeps in each and a
    generator. `to_state` also returns its log Jacobian; `to_positions` takes a batch.
    """

    log_density: Callable[[Any, Floats], float]
    transitions: Callable[[Any, Floats, int, int, np.random.Generator], Floats]
    to_state: Callable[[Floats], tuple[Floats, float]]
    to_positions: Callable[[Floats], Floats]


class GibbsStep(FlatStep):
    """Draws each block from its exact conditional, `sweeps` times a draw."""

    name = "gibbs"
    tuning_batch = 50

    def __init__(
        self,
        vars: list[TensorVariable],
        *,
        target: object,
        gibbs: Gibbs,
        sweeps: int,
        model: pm.Model | None = None,
        blocked: bool = True,
    ):
        self._target = target
        self._gibbs = gibbs
        self._sweeps = sweeps
        super().__init__(vars)

    def disperse(self, position: Floats) -> Floats:
        """The blocks that this throws far off are drawn afresh in the first sweep."""
        return position + self.rng.uniform(-_SCATTER, _SCATTER, position.size)

    def log_density(self, position: Floats) -> float:
        state, log_jacobian = self._gibbs.to_state(position)
        return self._gibbs.log_density(self._target, state) + log_jacobian

    def advance(self, position: Floats, count: int) -> tuple[Floats, Floats]:
        state = self._gibbs.to_state(position)[0]
        states = self._gibbs.transitions(self._target, state, count, self._sweeps, self.rng)
        always_accepted = np.ones((count, 1))
        return self._gibbs.to_positions(states), always_accepted
