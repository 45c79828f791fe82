"""The step method for a few parameters whose posterior may be curved or have several modes."""

from typing import ClassVar

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from .._numerics.jit import Floats
from .flat_step import FlatStep, StatTypes
from .scouting import Density, Guide

_CANDIDATE_STARTS = 10


class MixtureStep(FlatStep):
    """Metropolis-Hastings whose proposals follow a mixture fitted to the posterior beforehand."""

    name = "mixture_metropolis"
    # In the order of the columns that `mixture` names.
    stats_dtypes_shapes: ClassVar[StatTypes] = {
        "acceptance_rate": (np.float64, []),
        "local_acceptance_rate": (np.float64, []),
        "lp": (np.float64, []),
    }
    tuning_batch = 50

    def __init__(
        self,
        vars: list[TensorVariable],
        *,
        density: Density,
        guide: Guide,
        model: pm.Model | None = None,
        blocked: bool = True,
    ):
        self._density = density
        self._guide = guide
        self.explored = guide.settled
        super().__init__(vars)

    def log_density(self, position: Floats) -> float:
        return self._density.log_density(self._density.target, position)

    def disperse(self, position: Floats) -> Floats:
        """Start at the most outlying of a few scouts."""
        scouts = self._guide.scouts
        candidates = self.rng.choice(scouts, _CANDIDATE_STARTS)
        standard = (candidates - scouts.mean(axis=0)) / scouts.std(axis=0)
        return candidates[np.argmax((standard**2).sum(axis=1))]

    def advance(self, position: Floats, count: int) -> tuple[Floats, Floats]:
        target = self._density.target
        guide = self._guide
        starts = position[None].copy()
        return self._density.moves(
            target, guide.mixture, guide.bend, starts, count, guide.sweeps, guide.stride, self.rng
        )
