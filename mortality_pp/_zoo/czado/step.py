"""The step method of Czado's Lee-Carter model."""

from typing import NamedTuple

import numpy as np

from ..._numerics.hmc import Pace
from ..._numerics.jit import Floats
from ..._numerics.linear import to_values
from ..._sampling.hamiltonian_step import HamiltonianStep
from ..._surface.kernels.posterior import information
from ..._surface.metric import aligned
from . import kernel

_HYPER_SIZE = 5


class Hyperparameters(NamedTuple):
    """What the last coordinates of a position stand for. gamma is standardised by its prior."""

    standard_gamma: Floats
    rho: Floats
    sigma2_kappa: Floats
    sigma2_beta: Floats

    @classmethod
    def at(cls, positions: Floats) -> "Hyperparameters":
        coordinates = positions[..., -_HYPER_SIZE:]
        return cls(
            standard_gamma=coordinates[..., :2],
            rho=np.tanh(coordinates[..., 2] / 2),
            sigma2_kappa=np.exp(coordinates[..., 3]),
            sigma2_beta=np.exp(coordinates[..., 4]),
        )

    def coordinates(self) -> Floats:
        log_variances = np.log([self.sigma2_kappa, self.sigma2_beta])
        return np.array([*self.standard_gamma, 2 * np.arctanh(self.rho), *log_variances])


class CzadoStep(HamiltonianStep):
    """A block HMC move of alpha, beta and kappa, and conjugate draws of everything else."""

    name = "czado_gibbs"

    def _approximate(self, points: Floats, hyper: Floats) -> kernel.Metric:
        """Add the priors' precision to the likelihood's information, averaged over the points."""
        target = self._target
        groups = self._space.groups
        level_shapes = target.levels[0]
        ages = level_shapes.size
        years = target.trend.shape[1]

        at_points = [information(target.flat, point, hyper, groups) for point in points]
        precision = np.mean([each.parts[0] for each in at_points], axis=0)

        given = Hyperparameters.at(hyper)
        to_shocks = np.eye(years) - given.rho * np.eye(years, k=-1)
        normal_priors = [
            (slice(2 * ages, None), to_shocks.T @ to_shocks / given.sigma2_kappa),
            (slice(ages, 2 * ages), np.eye(ages) / given.sigma2_beta),
        ]
        for span, prior_precision in normal_priors:
            precision[span, span] += prior_precision
        # At its mode, a log-gamma density's curvature is its shape.
        precision[np.diag_indices(ages)] += level_shapes

        root, share = aligned(
            self._space.root(at_points[0]._replace(parts=[precision])),
            [(groups.flat[span], prior_precision) for span, prior_precision in normal_priors],
        )
        return kernel.Metric(root=root, reference=hyper.copy(), share=share)

    def _transitions(  # type: ignore[override]
        self,
        metric: kernel.Metric,
        tuning: object,
        pace: Pace,
        position: Floats,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        chart = self._space.chart
        return kernel.transitions(self._target, chart, metric, pace, position, count, rng)

    def log_density(self, position: Floats) -> float:
        values = to_values(self._space.chart, position[:-_HYPER_SIZE])
        return kernel.log_posterior(self._target, values, position[-_HYPER_SIZE:])
