"""The step method for a few parameters whose posterior may be curved or have several modes."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from .._numerics.jit import Floats
from .flat_step import FlatStep
from .scouting import Density, Guide


class MixtureStep(FlatStep):
    """Metropolis-Hastings whose proposals follow a mixture fitted to the posterior beforehand."""

    name = "mixture_metropolis"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "local_acceptance_rate": (np.float64, []),
        "lp": (np.float64, []),
    }
    tuning_batch = 50

    def __init__(
        self,
        vars: list[Any],
        *,
        density: Density,
        guide: Guide,
        model: pm.Model | None = None,
        blocked: bool = True,
    ):
        self._density, self._guide, self.explored = density, guide, guide.settled
        super().__init__(vars)

    def log_density(self, position: Floats) -> float:
        return self._density.log_density(self._density.target, position)

    def disperse(self, position: Floats) -> Floats:
        """Start at the most outlying of a few scouts."""
        scouts = self._guide.scouts
        some = self.rng.choice(scouts, 10)
        return some[
            np.argmax((((some - scouts.mean(axis=0)) / scouts.std(axis=0)) ** 2).sum(axis=1))
        ]

    def advance(self, position: Floats, count: int) -> tuple[Floats, Floats]:
        (target, _, moves), (mixture, bend, stride, sweeps, *_) = self._density, self._guide
        return moves(target, mixture, bend, position[None].copy(), count, sweeps, stride, self.rng)
