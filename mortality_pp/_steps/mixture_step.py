"""The step method for a few parameters whose posterior may be curved or have several modes."""

import math
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from scipy import linalg

from .._kernels.jit import Floats
from .._kernels.mixture import Mixture
from .base import FlatStep

_GOOD_ACCEPTANCE, _GAUSSIAN_ACCEPTANCE = 0.45, 0.63
_SCOUT_SWEEPS = 5


class Density(NamedTuple):
    """A kernel's target, with its log density and the sampler that `moves_for` built from that."""

    target: Any
    log_density: Callable[[Any, Floats], float]
    moves: Callable[..., tuple[Floats, Floats]]


class Guide(NamedTuple):
    mixture: Mixture
    stride: float
    sweeps: int
    scouts: Floats


def _fitted(points: Floats, components: int) -> Mixture:
    centre, size = points.mean(axis=0), points.shape[1]
    scale = points.std(axis=0) + 1e-12 * np.abs(centre) + 1e-150
    standard = (points - centre) / scale
    root = scale[:, None] * np.linalg.cholesky(
        standard.T @ standard / len(points) + 1e-13 * np.eye(size)
    )
    if components == 1:
        return Mixture.of(np.ones(1), centre[None], root[None])
    from sklearn.mixture import GaussianMixture

    white = linalg.solve_triangular(root, (points - centre).T, lower=True).T
    fit = GaussianMixture(
        components, init_params="k-means++", reg_covar=1e-9, tol=5e-3, max_iter=25, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A rough fit only costs speed.
        fit.fit(white)
    counts = fit.weights_ * len(points)
    kept = counts > 2 * size
    covariances = fit.covariances_[kept] * (1 + size / counts[kept])[:, None, None]
    # Rare components are tried more often than they deserve, so that they are left sooner too.
    # For the same reason each has a wider copy.
    weights, roots = fit.weights_[kept] ** 0.75, root @ np.linalg.cholesky(covariances)
    means = np.tile(centre + fit.means_[kept] @ root.T, (2, 1))
    return Mixture.of(np.append(weights, 0.1 * weights), means, np.concatenate([roots, 2 * roots]))


def scout(density: Density, modes: Mixture, effort: int) -> Guide:
    """Learn the posterior's shape from a population of short chains, with fixed random numbers.

    They start at the `modes`. After each round a richer mixture is fitted to where they
    are, until its independent draws are often accepted and the population stops spreading.
    """
    rng, size = np.random.default_rng(0), modes.means.shape[1]
    count = int((200 + 60 * size) * math.sqrt(effort))
    points = modes.means[rng.choice(len(modes.weights), count, p=modes.weights)]
    mixture, stride, spread = modes, 0.9, np.zeros(size)
    for turn in range(16 * effort):
        draws, stats = density.moves(density.target, mixture, points, 3, _SCOUT_SWEEPS, stride, rng)
        jumps, strides = stats[:, :2].mean(axis=0)
        stuck = (stats[:, 0].reshape(count, 3).sum(axis=1) == 0).mean()
        points, before, spread = draws[2::3].copy(), spread, draws.std(axis=0)
        stride = min(stride * math.exp(3 * (strides - 0.45)), 0.99)
        settled = stuck < 0.004 and (spread < 1.1 * before).all()
        # A posterior that is not nearly Gaussian has far corners, which take time to find.
        easy = jumps > _GAUSSIAN_ACCEPTANCE and effort == 1 and turn < 3
        if settled and (easy or (jumps > _GOOD_ACCEPTANCE and turn >= 3 + effort)):
            break
        components = (
            1 if turn == 0 and len(modes.weights) == 1 else 2 + 2 * turn + len(modes.weights)
        )
        mixture = _fitted(draws, min(components, len(draws) // (16 * size), 16))
    sweeps = math.ceil(((2 if easy else 6) + 300 * min(stuck, 0.02)) / max(jumps, 0.1))
    return Guide(mixture, stride, sweeps * effort, points)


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
        self._density, self._guide = density, guide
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
        (target, _, moves), (mixture, stride, sweeps, _) = self._density, self._guide
        return moves(target, mixture, position[None].copy(), count, sweeps, stride, self.rng)
