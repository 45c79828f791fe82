"""The step method of age-period-cohort models."""

import numpy as np

from .._numerics.hmc import Pace
from .._numerics.hyper import Tuning
from .._numerics.jit import Floats
from .._numerics.linear import to_values
from .._sampling.hamiltonian_step import HamiltonianStep
from .kernels.posterior import Target, log_posterior
from .kernels.sampler import Metric, transitions
from .metric import approximate


class SurfaceStep(HamiltonianStep[Target, Metric]):
    """Preconditioned HMC for all of a surface's parameters, with Gibbs hyperparameters."""

    name = "surface_hmc"

    def _approximate(self, points: Floats, hyper: Floats) -> Metric:
        return approximate(self._target, self._space, points, hyper)

    def _transitions(
        self,
        metric: Metric,
        tuning: Tuning,
        pace: Pace,
        position: Floats,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        chart = self._space.chart
        return transitions(self._target, chart, metric, tuning, pace, position, count, rng)

    def log_density(self, position: Floats) -> float:
        coordinates, hyper = self._split(position)
        return log_posterior(self._target, to_values(self._space.chart, coordinates), hyper)
