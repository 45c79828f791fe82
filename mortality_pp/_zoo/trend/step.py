"""The step method of the smooth-trend model, and the Gaussian approximation behind it."""

from typing import Any

import numpy as np
from scipy import linalg

from ..._numerics.hmc import Root
from ..._numerics.jit import Floats
from ..._sampling.hamiltonian_step import HamiltonianStep
from . import kernel

_PAIRS = 8
_UNTOUCHED = 0.8


def variances(target: kernel.Target, hyper: Floats) -> Floats:
    """Return the coefficients' variances; `hyper` may have a row for each draw."""
    return target.variances[0] + np.exp(2 * hyper[..., :-1]) @ target.variances[1:]


def coefficients(target: kernel.Target, values: Floats) -> Floats:
    size = target.share.size
    return values[..., :size] * variances(target, values[..., size:]) ** (target.share / 2)


def information(target: kernel.Target, c: Floats, log_dispersion: float) -> Floats:
    """Return what the data say about the coefficients, in the lower triangle of a matrix."""
    profile, drift, ages, times = target.profile, target.drift, target.ages, target.times
    cohorts, born = target.cohorts, target.born
    w: Floats = kernel.curvature(target, kernel.predictor(target, c), log_dispersion).reshape(
        drift.shape
    )
    a, f = len(profile), ages.shape[1] * len(times)
    matrix, indexes = np.zeros((c.size, c.size)), slice(a + 1, a + 1 + f)
    matrix[:a, :a] = (profile.T * w.sum(axis=1)) @ profile
    matrix[indexes, :a] = (ages.T[:, None] * (times @ w.T)).reshape(f, a) @ profile
    pairs = np.tensordot(ages[:, :, None] * ages[:, None], w, (0, 0))
    matrix[indexes, indexes] = (
        np.tensordot(pairs, times[:, None] * times, (2, 2)).transpose(0, 2, 1, 3).reshape(f, f)
    )
    if born.size:
        by_year, by_age = (
            np.zeros((len(cohorts), ages.shape[1], w.shape[1])),
            np.zeros((len(cohorts), a)),
        )
        by_year[born, :, np.arange(w.shape[1])] = w[..., None] * ages[:, None]
        by_age[born, np.arange(a)[:, None]] = w
        parts = [
            by_age @ profile,
            np.zeros((len(cohorts), 1)),
            (by_year @ times.T).reshape(-1, f),
            by_age.sum(axis=1)[:, None] * cohorts,
        ]
        matrix[a + 1 + f :] = cohorts.T @ np.hstack(parts)
    column = np.empty(c.size)
    kernel.pull_back(target, (w * drift).ravel(), column)
    matrix[a] = matrix[:, a] = column
    return matrix


def _factor(target: kernel.Target, values: Floats, data: Floats) -> Floats:
    v = variances(target, values[target.share.size :])
    stretch = v ** (target.share / 2)
    matrix = data * stretch * stretch[:, None]
    matrix[np.diag_indices(v.size)] += stretch**2 / v
    return linalg.cholesky(matrix, lower=True, check_finite=False)


def _expectations(
    target: kernel.Target, values: Floats, factor: Floats
) -> tuple[Floats, Floats, Floats]:
    """Average over the coordinates' Gaussian, with fixed random numbers.

    Returns the hyperparameters' gradient, and their rows of the Cholesky factor of minus the
    Hessian.
    """
    size, none = target.share.size, values[:0]
    shocks = np.random.default_rng(0).standard_normal((size, _PAIRS))
    shifts = np.pad(
        linalg.solve_triangular(factor, shocks, lower=True, trans=1, check_finite=False).T,
        ((0, 0), (0, values.size - size)),
    )
    nudges = np.vstack(
        [np.zeros(values.size), 0.02 * np.eye(values.size - size, values.size, size)]
    )
    points = values + np.vstack([shifts, -shifts])
    slopes = np.mean(
        [
            [kernel.log_density(target, point + nudge, none)[1] for nudge in nudges]
            for point in points
        ],
        axis=0,
    )
    rows = (slopes[0] - slopes[1:]) / 0.02
    band = linalg.solve_triangular(factor, rows[:, :size].T, lower=True, check_finite=False).T
    bends, axes = np.linalg.eigh((rows[:, size:] + rows[:, size:].T) / 2 - band @ band.T)
    return slopes[0, size:], band, np.linalg.cholesky((axes * np.maximum(bends, 2.0)) @ axes.T)


def whole_factor(target: kernel.Target, values: Floats) -> Floats:
    factor = _factor(target, values, information(target, coefficients(target, values), values[-1]))
    _, band, corner = _expectations(target, values, factor)
    return np.block([[factor, np.zeros(band.T.shape)], [band, corner]])


def typical_point(target: kernel.Target, hyper: Floats) -> tuple[kernel.Target, Floats]:
    """Alternate Newton steps of the coefficients with EM steps of the hyperparameters.

    Returns the target with each coefficient's share set, and the point in its coordinates.
    """
    c, none = np.zeros(target.share.size), hyper[:0]
    for _ in range(30):
        data, v = information(target, c, hyper[-1]), variances(target, hyper)
        target = target._replace(share=1 / (1 + data.diagonal() * v))
        values = np.append(c / v ** (target.share / 2), hyper)
        factor, (height, gradient) = (
            _factor(target, values, data),
            kernel.log_density(target, values, none),
        )
        for _ in range(4):
            step = np.append(
                linalg.cho_solve((factor, True), gradient[: c.size], check_finite=False), 0 * hyper
            )
            while not (found := kernel.log_density(target, values + step, none))[0] > height - 1e-3:
                step /= 2
            gain, values, (height, gradient) = found[0] - height, values + step, found
        c = coefficients(target, values)
        if gain < 3:
            slope, _, corner = _expectations(target, values, factor)
            change = np.clip(1.3 * linalg.cho_solve((corner, True), slope), -0.8, 0.8)
            if gain < 0.01 and np.abs(change @ corner).max() < 0.7:
                break
            hyper = hyper + change
    return target, values


class TrendStep(HamiltonianStep):
    """HMC on every parameter at once, preconditioned by their expected information."""

    name = "trend_hmc"

    def _approximate(self, points: Floats, hyper: Floats) -> kernel.Metric:
        factor = whole_factor(self._target, points.mean(axis=0))
        # Coordinates that the data hardly touch are left uncoupled, which makes steps cheaper.
        coupled = np.flatnonzero(
            np.append(self._target.share < _UNTOUCHED, [True] * len(self._target.priors))
        )
        rows = factor[coupled]
        inverse = linalg.lapack.dtrtri(linalg.cholesky(rows @ rows.T, lower=True), lower=True)[0]
        half, own = len(inverse) // 2, (factor**2).sum(axis=1) ** -0.5
        root = Root.full(self._space.chart, inverse[None, :half, :half], inverse[half:])
        return kernel.Metric(root._replace(coupled=coupled, diagonal=own), hyper)

    def _transitions(self, *state: Any) -> tuple[Floats, Floats]:
        metric, _, *rest = state
        return kernel.transitions(self._target, metric, *rest)

    def log_density(self, position: Floats) -> float:
        return kernel.log_density(self._target, position, position[:0])[0]
