"""The paper's two ways to the errors of an estimate: a bootstrap, and multiple imputation."""

from dataclasses import dataclass

import numpy as np

from ..._core.scalar_problem import Mode
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from . import kalman, kernel
from .classical import ROUNDS, Maximiser
from .climbing import climb, curvature
from .states import Dynamics

# The first innovations still show the filter's start, so they stay in place.
_KEPT_COHORTS = 4
# An imputation's error in a flat direction is held to this many of the optimiser's units.
_WIDEST_ERROR = 30


def _resampled(innovations: Floats, rng: np.random.Generator) -> Floats:
    """Draw whole cohorts, each from those that reach at least the same ages."""
    result = innovations.copy()
    pool = innovations[_KEPT_COHORTS:]
    for cohort in result[_KEPT_COHORTS:]:
        reaches = (np.isfinite(pool) | np.isnan(cohort)).all(axis=1)
        cohort[:] = rng.choice(pool[reaches])
    return result


@dataclass(frozen=True)
class Replicator:
    """One replicate of an estimate; its states are then filtered from the real data."""

    maximiser: Maximiser
    estimate: Draws
    kind: str

    def _target(self, rng: np.random.Generator) -> kernel.Target:
        """Draw states, and return the likelihood to maximise, in which x0 is held at its draw."""
        problem = self.maximiser.problem
        panel = problem.target.panel
        system = problem.structure.system(self.estimate, problem.coordinates.base)
        innovations = np.full(panel.y.shape, np.nan)
        filtered = kalman.from_known(system, panel, self.estimate["x0"], kalman.RECORD, innovations)
        dynamics = Dynamics.of(system)
        states, _ = dynamics.backward(filtered, dynamics.floor, rng)

        without_x0 = self.maximiser.target.priors[: len(problem.rows)].copy()
        target = problem.target._replace(priors=without_x0, initial=states)
        if self.kind == "imputation":
            return target._replace(goal=kernel.COMPLETE)
        rebuilt = panel._replace(y=panel.y.copy())
        kalman.from_known(system, rebuilt, states[0], kalman.REPLAY, _resampled(innovations, rng))
        return target._replace(panel=rebuilt, goal=kernel.HELD)

    def __call__(self, rng: np.random.Generator) -> Draws | None:
        maximiser = self.maximiser
        target = self._target(rng)
        size = len(target.priors)
        start = maximiser.point_of(self.estimate)[:size]
        scale = maximiser.scale[:size]
        point, height, converged = climb(target, start, scale, ROUNDS)
        if not converged:
            return None
        if self.kind == "imputation":
            # Adding each imputation's own error gives the replicates Rubin's total variance.
            precision = curvature(target, point, scale) + np.diag((_WIDEST_ERROR * scale) ** -2)
            point = point + Mode.of(point, height, precision).root @ rng.standard_normal(size)
        found = maximiser.with_states(maximiser.parameters(target, point))
        return found if np.isfinite(found["X"]).all() else None
