"""The step method of Czado's Lee-Carter model."""

import math

import numpy as np

from ..._numerics.jit import Floats
from ..._numerics.linear import to_values
from ..._sampling.hamiltonian_step import HamiltonianStep
from ..._surface.kernels.posterior import information
from ..._surface.metric import aligned
from . import kernel


class CzadoStep(HamiltonianStep):
    """A block HMC move of alpha, beta and kappa, and conjugate draws of everything else."""

    name = "czado_gibbs"

    def _approximate(self, points: Floats, hyper: Floats) -> kernel.Metric:
        target, groups = self._target, self._space.groups
        ages, years = target.levels.shape[1], target.trend.shape[1]
        each = [information(target.flat, point, hyper, groups) for point in points]
        total = each[0]._replace(parts=[np.mean([one.parts[0] for one in each], axis=0)])
        filtering = np.eye(years) - math.tanh(hyper[2] / 2) * np.eye(years, k=-1)
        priors = []
        for span, precision in (
            (slice(2 * ages, None), filtering.T @ filtering * math.exp(-hyper[3])),
            (slice(ages, 2 * ages), np.eye(ages) * math.exp(-hyper[4])),
        ):
            total.parts[0][span, span] += precision
            priors.append((groups.flat[span], precision))
        total.parts[0][np.diag_indices(ages)] += target.levels[0]
        root, share = aligned(self._space.root(total), priors)
        return kernel.Metric(root, hyper.copy(), share)

    def _transitions(
        self, metric: kernel.Metric, tuning: object, *state: object
    ) -> tuple[Floats, Floats]:  # type: ignore[override]
        return kernel.transitions(self._target, self._space.chart, metric, *state)  # type: ignore[arg-type]

    def log_density(self, position: Floats) -> float:
        return kernel.log_posterior(
            self._target, to_values(self._space.chart, position[:-5]), position[-5:]
        )
