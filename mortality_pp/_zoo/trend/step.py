"""The step method of the smooth-trend model, and the Gaussian approximation behind it.

The joint mode would put every sd near zero. So the approximation is centred where the
coefficients are at their mode and the hyperparameters' gradient is zero on average.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._numerics.hmc import Pace, Root
from ..._numerics.hyper import Tuning
from ..._numerics.jit import Floats
from ..._sampling.hamiltonian_step import HamiltonianStep
from . import kernel

# Averages over the coefficients use so many antithetic pairs.
_PAIRS = 8
# The hyperparameters' precision comes from differences of their gradient over this distance.
_NUDGE = 0.02
_LEAST_HYPER_PRECISION = 2.0

# The search for a typical point.
_MOST_ROUNDS = 30
_NEWTON_STEPS = 4
_ROUNDING = 1e-3
# Gains of the last Newton step: below the first the hyperparameters move, below the second the
# search may end. It does so once they move by less than `_SETTLED_CHANGE` sds.
_NEAR_GAIN = 3
_SETTLED_GAIN = 0.01
_SETTLED_CHANGE = 0.7
_OVERRELAXATION = 1.3
_LARGEST_CHANGE = 0.8

# The data hardly touch a coefficient whose prior has this share of its precision.
_UNTOUCHED = 0.8


class _HyperRows(NamedTuple):
    """The hyperparameters' gradient, and their rows of the Cholesky factor of minus the Hessian.

    `band` lies below the coordinates' factor, and `corner` on the diagonal.
    """

    gradient: Floats
    band: Floats
    corner: Floats


def _evaluate(target: kernel.Target, position: Floats) -> tuple[float, Floats]:
    return kernel.log_density(target, position, np.empty(0))


def variances(target: kernel.Target, hyper: Floats) -> Floats:
    """Return the coefficients' variances; `hyper` may have a row for each draw."""
    return target.variances[0] + np.exp(2 * hyper[..., :-1]) @ target.variances[1:]


def coefficients(target: kernel.Target, positions: Floats) -> Floats:
    """Return the coefficients at a position, or at each row of several."""
    size = target.share.size
    return positions[..., :size] * variances(target, positions[..., size:]) ** (target.share / 2)


def _index_information(target: kernel.Target, curvature: Floats) -> Floats:
    """Return the indexes' own block of the information.

    Entry (j k, j' k') is sum_xt curvature[x, t] basis[x, j] basis[x, j'] T[k, t] T[k', t],
    where T is `to_index`.
    """
    basis = target.age_basis
    to_index = target.to_index
    by_year = np.tensordot(basis[:, :, None] * basis[:, None], curvature, (0, 0))
    by_contrast = np.tensordot(by_year, to_index[:, None] * to_index, (2, 2))
    size = basis.shape[1] * len(to_index)
    return by_contrast.transpose(0, 2, 1, 3).reshape(size, size)


def _cohort_rows(target: kernel.Target, curvature: Floats) -> Floats:
    """Return the cohorts' rows of the information, with zeros in the drift's column."""
    ages, years = curvature.shape
    cohorts = len(target.to_gamma)
    # A cohort meets each age and each year in at most one cell.
    by_age = np.zeros((cohorts, ages))
    by_age[target.born, np.arange(ages)[:, None]] = curvature
    by_year = np.zeros((cohorts, target.age_basis.shape[1], years))
    by_year[target.born, :, np.arange(years)] = curvature[..., None] * target.age_basis[:, None]

    with_alpha = by_age @ target.to_alpha
    with_drift = np.zeros((cohorts, 1))
    with_indexes = (by_year @ target.to_index.T).reshape(cohorts, -1)
    with_gamma = by_age.sum(axis=1)[:, None] * target.to_gamma
    return target.to_gamma.T @ np.hstack([with_alpha, with_drift, with_indexes, with_gamma])


def information(target: kernel.Target, c: Floats, log_dispersion: float) -> Floats:
    """Return what the data say about the coefficients `c`, in the lower triangle of a matrix.

    That is X' diag(curvature) X for the predictor's design X, which is too large to form.
    """
    eta = kernel.predictor(target, c)
    curvature = kernel.curvature(target, eta, log_dispersion).reshape(target.drift.shape)
    drift_at, indexes_at, cohorts_at = kernel.starts(target)
    alpha = slice(0, drift_at)
    indexes = slice(indexes_at, cohorts_at)

    matrix = np.zeros((c.size, c.size))
    matrix[alpha, alpha] = (target.to_alpha.T * curvature.sum(axis=1)) @ target.to_alpha
    indexes_by_age = target.age_basis.T[:, None] * (target.to_index @ curvature.T)
    matrix[indexes, alpha] = indexes_by_age.reshape(-1, len(curvature)) @ target.to_alpha
    matrix[indexes, indexes] = _index_information(target, curvature)
    if target.born.size:
        matrix[cohorts_at:] = _cohort_rows(target, curvature)
    with_drift = np.empty(c.size)
    kernel.pull_back(target, (curvature * target.drift).ravel(), with_drift)
    matrix[drift_at] = with_drift
    matrix[:, drift_at] = with_drift
    return matrix


def _coordinate_factor(target: kernel.Target, position: Floats, from_data: Floats) -> Floats:
    """Return the Cholesky factor of the coordinates' precision, given the hyperparameters."""
    variance = variances(target, position[target.share.size :])
    stretch = variance ** (target.share / 2)
    precision = from_data * stretch * stretch[:, None]
    precision[np.diag_indices(variance.size)] += stretch**2 / variance
    return linalg.cholesky(precision, lower=True, check_finite=False)


def _scattered(position: Floats, factor: Floats) -> Floats:
    """Draw positions from the coordinates' Gaussian, with fixed random numbers."""
    noise = np.random.default_rng(0).standard_normal((len(factor), _PAIRS))
    shifts = linalg.solve_triangular(factor, noise, lower=True, trans=1, check_finite=False).T
    positions = np.tile(position, (2 * _PAIRS, 1))
    positions[:, : len(factor)] += np.vstack([shifts, -shifts])
    return positions


def _hyper_rows(target: kernel.Target, position: Floats, factor: Floats) -> _HyperRows:
    """Average over the coordinates' Gaussian, whose precision has this Cholesky `factor`."""
    size = target.share.size
    scattered = _scattered(position, factor)

    def mean_gradient(nudge: Floats | float) -> Floats:
        return np.mean([_evaluate(target, each + nudge)[1] for each in scattered], axis=0)

    gradient = mean_gradient(0.0)
    nudges = _NUDGE * np.eye(position.size - size, position.size, size)
    precision_rows = np.array([gradient - mean_gradient(nudge) for nudge in nudges]) / _NUDGE
    across = precision_rows[:, :size]
    own = precision_rows[:, size:]

    band = linalg.solve_triangular(factor, across.T, lower=True, check_finite=False).T
    # Noise may leave the hyperparameters' marginal precision indefinite.
    curvatures, axes = np.linalg.eigh((own + own.T) / 2 - band @ band.T)
    marginal = (axes * np.maximum(curvatures, _LEAST_HYPER_PRECISION)) @ axes.T
    return _HyperRows(gradient[size:], band, np.linalg.cholesky(marginal))


def whole_factor(target: kernel.Target, position: Floats) -> Floats:
    """Return the Cholesky factor of the precision of a whole position."""
    from_data = information(target, coefficients(target, position), position[-1])
    factor = _coordinate_factor(target, position, from_data)
    _, band, corner = _hyper_rows(target, position, factor)
    return np.block([[factor, np.zeros(band.T.shape)], [band, corner]])


def _newton_steps(target: kernel.Target, position: Floats, factor: Floats) -> tuple[Floats, float]:
    """Move the coordinates towards their mode; return the position and the last step's gain."""
    size = target.share.size
    height, gradient = _evaluate(target, position)
    for _ in range(_NEWTON_STEPS):
        step = np.zeros(position.size)
        step[:size] = linalg.cho_solve((factor, True), gradient[:size], check_finite=False)
        while True:
            new_height, gradient = _evaluate(target, position + step)
            if new_height > height - _ROUNDING:
                break
            step /= 2
        position = position + step
        gain = new_height - height
        height = new_height
    return position, gain


def typical_point(target: kernel.Target, hyper: Floats) -> tuple[kernel.Target, Floats]:
    """Alternate Newton steps of the coefficients with EM steps of the hyperparameters.

    Returns the target with each coefficient's share set, and the position in its coordinates.
    """
    c = np.zeros(target.share.size)
    for _ in range(_MOST_ROUNDS):
        from_data = information(target, c, hyper[-1])
        variance = variances(target, hyper)
        target = target._replace(share=1 / (1 + from_data.diagonal() * variance))
        position = np.append(c / variance ** (target.share / 2), hyper)
        factor = _coordinate_factor(target, position, from_data)
        position, gain = _newton_steps(target, position, factor)
        c = coefficients(target, position)
        if not gain < _NEAR_GAIN:
            continue
        gradient, _, corner = _hyper_rows(target, position, factor)
        change = _OVERRELAXATION * linalg.cho_solve((corner, True), gradient)
        change = np.clip(change, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        if gain < _SETTLED_GAIN and np.abs(change @ corner).max() < _SETTLED_CHANGE:
            break
        hyper = hyper + change
    return target, position


class TrendStep(HamiltonianStep[kernel.Target, kernel.Metric]):
    """HMC on every parameter at once, preconditioned by their expected information."""

    name = "trend_hmc"

    def _approximate(self, points: Floats, hyper: Floats) -> kernel.Metric:
        target = self._target
        factor = whole_factor(target, points.mean(axis=0))
        # Coordinates that the data hardly touch are left uncoupled, which makes steps cheaper.
        every_hyperparameter = np.ones(len(target.priors), bool)
        coupled = np.flatnonzero(np.append(target.share < _UNTOUCHED, every_hyperparameter))
        conditional_sds = (factor**2).sum(axis=1) ** -0.5

        rows = factor[coupled]
        inverse = linalg.lapack.dtrtri(linalg.cholesky(rows @ rows.T, lower=True), lower=True)[0]
        # The inverse is triangular, so a block and a band skip a quarter that is all zeros.
        half = len(inverse) // 2
        root = Root.full(self._space.chart, inverse[None, :half, :half], inverse[half:])
        return kernel.Metric(root._replace(coupled=coupled, diagonal=conditional_sds), hyper)

    def _transitions(
        self,
        metric: kernel.Metric,
        tuning: Tuning,
        pace: Pace,
        position: Floats,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        return kernel.transitions(self._target, metric, pace, position, count, rng)

    def log_density(self, position: Floats) -> float:
        return _evaluate(self._target, position)[0]
