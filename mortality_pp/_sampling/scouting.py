"""Learning the shape of a small posterior before it is sampled."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._numerics.jit import Floats
from .._numerics.mixture import Bend, Mixture, shear

_GAUSSIAN_ACCEPTANCE = 0.6
_SCOUT_SWEEPS = 5


class Density(NamedTuple):
    """A kernel's target, with its log density and the sampler that `moves_for` built from that."""

    target: Any
    log_density: Callable[[Any, Floats], float]
    moves: Callable[..., tuple[Floats, Floats]]


class Guide(NamedTuple):
    mixture: Mixture
    bend: Bend
    stride: float
    sweeps: int
    scouts: Floats
    settled: bool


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


def _straightened(points: Floats) -> tuple[Bend, Floats]:
    """Regress the points on a polynomial in their leading principal components."""
    size, centre = points.shape[1], points.mean(axis=0)
    scale = points.std(axis=0) + 1e-150
    standard = (points - centre) / scale
    variances, directions = np.linalg.eigh(standard.T @ standard / len(points))
    count = min(size // 2, 3)
    if not count:
        return Bend.none(size), points
    across, axes = directions[:, :-count], (directions[:, -count:] / np.sqrt(variances[-count:])).T
    powers = np.array([p for p in itertools.product(range(5), repeat=count) if sum(p) <= 4])
    terms = np.prod((standard @ axes.T)[:, None] ** powers, axis=2)
    target = standard @ across
    fit = np.linalg.lstsq(terms, target, rcond=None)[0]
    # Only directions that the polynomial clearly explains are bent.
    explained, turn = linalg.eigh(
        (terms @ fit).T @ (terms @ fit), target.T @ target + 1e-18 * np.eye(size - count)
    )
    if not (clear := explained > 0.25).any():
        return Bend.none(size), points
    shifts = (fit @ turn * clear) @ np.linalg.inv(turn) @ across.T * scale
    bend = Bend(centre, np.ascontiguousarray(axes / scale), powers, np.ascontiguousarray(shifts))
    return bend, np.array([shear(bend, point, -1.0) for point in points])


def scout(density: Density, modes: Mixture, effort: int) -> Guide:
    """Run a population of short chains, with fixed random numbers.

    They start at the `modes`. After each round their ridges are straightened and a richer
    mixture is fitted to them, until the population stops spreading.
    """
    rng, size = np.random.default_rng(0), modes.means.shape[1]
    count = int((200 + 60 * size) * math.sqrt(effort))
    points = modes.means[rng.choice(len(modes.weights), count, p=modes.weights)]
    mixture, bend, stride, spreads = modes, Bend.none(size), 0.9, []
    for turn in range(last := 20 * effort):
        draws, stats = density.moves(
            density.target, mixture, bend, points, 3, _SCOUT_SWEEPS, stride, rng
        )
        jumps, strides = stats[:, :2].mean(axis=0)
        stuck = (stats[:, 0].reshape(count, 3).sum(axis=1) == 0).mean()
        # Scouts left far below the rest hold no mass, and would only blur the mixture.
        sound = stats[:, 2] > np.median(stats[:, 2]) - 12 - size
        points, lost, draws = draws[2::3].copy(), ~sound[2::3], draws[sound]
        points[lost] = rng.choice(draws, lost.sum())
        spreads.append(draws.std(axis=0))
        stride = min(stride * math.exp(3 * (strides - 0.45)), 0.99)
        # A posterior that is not nearly Gaussian has far corners, which take time to find.
        easy = turn == effort == 1 and jumps > _GAUSSIAN_ACCEPTANCE and stuck < 0.005
        easy = easy and (spreads[1] < 1.15 * spreads[0]).all()
        settled = easy or (
            turn > 2 + effort and (spreads[-1] < 1.08 * spreads[-3 - effort // 2]).all()
        )
        if settled or turn == last - 1:
            break
        components = 1 if turn == 0 and len(modes.weights) == 1 else turn + 1 + len(modes.weights)
        bend, draws = _straightened(draws)
        mixture = _fitted(draws, min(components, len(draws) // (16 * size), 8 + 2 * effort))
    sweeps = math.ceil(((2.5 if easy else 6) + 300 * min(stuck, 0.02)) / max(jumps, 0.1))
    return Guide(mixture, bend, stride, sweeps * effort, points, bool(settled))
