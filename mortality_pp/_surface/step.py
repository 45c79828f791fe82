"""The step method of age-period-cohort models."""

from typing import Any

from .._numerics.jit import Floats
from .._numerics.linear import to_values
from .._sampling.hamiltonian_step import HamiltonianStep
from .kernels.posterior import log_posterior
from .kernels.sampler import Metric, transitions
from .metric import approximate


class SurfaceStep(HamiltonianStep):
    """Preconditioned HMC for all of a surface's parameters, with Gibbs hyperparameters."""

    name = "surface_hmc"

    def _approximate(self, points: Floats, hyper: Floats) -> Metric:
        return approximate(self._target, self._space, points, hyper)

    def _transitions(self, *state: Any) -> tuple[Floats, Floats]:
        return transitions(self._target, self._space.chart, *state)

    def log_density(self, position: Floats) -> float:
        count = position.size - self._metric.reference.size
        values = to_values(self._space.chart, position[:count])
        return log_posterior(self._target, values, position[count:])
