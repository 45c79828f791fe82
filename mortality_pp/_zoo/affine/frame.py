"""Coordinates in which the posterior of dependent factors is nearly straight.

The data fix the covariance of the shocks to the curve of survival. The factors' own covariance,
Sigma Sigma', then follows a narrow, curved ridge as Delta changes their loadings B. So the sampler
moves the covariance of a few fixed combinations of the curve:

    L L' = T Sigma Sigma' T',  where T = weights B

The lower triangle of L, with logarithms on its diagonal, takes the place of the factors' sds and
Fisher's z. The other coordinates stay as they are.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.bend import Bend
from ..._numerics.jit import Floats, inlined, kernel
from ..._numerics.mixture import Mixture, moves_for
from ..._numerics.scalar_priors import LOWER, UPPER, bounded, values_and_density
from . import kernel as posterior
from .loadings import loadings, observation


class Frame(NamedTuple):
    """A posterior, and (combination, age) weights. With no rows of those, nothing is changed."""

    target: posterior.Target
    weights: Floats

    @classmethod
    def plain(cls, target: posterior.Target) -> "Frame":
        return cls(target, np.zeros((0, target.panel.y.shape[1])))

    @classmethod
    def at(cls, target: posterior.Target, mode: Floats) -> "Frame":
        """Choose combinations whose shocks are standard normal at the mode, best seen first."""
        ages = target.panel.y.shape[1]
        system, _ = posterior.system_of(target, values_and_density(target.priors, mode)[0])
        _, b, noise = observation(system, ages, target.panel.averaged)
        # These turn log survival into observations, and those into units of their noise.
        tau = np.arange(1, ages + 1)
        observed = np.diag(-1 / tau) if target.panel.averaged else np.eye(ages, k=-1) - np.eye(ages)
        scale = noise[:, None] ** -0.5
        curves, sizes, _ = np.linalg.svd(scale * b @ system.Sigma, full_matrices=False)
        return cls(target, np.ascontiguousarray((curves / sizes).T @ (scale * observed)))


@kernel
def _combinations(frame: Frame, free: Floats) -> Floats:
    """Return T, for factors in the units of their priors. Sigma has no part in it."""
    system, unit = posterior.system_of(
        frame.target, values_and_density(frame.target.priors, free)[0]
    )
    m, ages = frame.weights.shape
    _, B = loadings(system, ages)
    T = np.zeros((m, m))
    for i in range(m):
        for tau in range(ages):
            for j in range(m):
                T[i, j] += frame.weights[i, tau] * B[tau, j] * unit[j]
    return T


@kernel
def _triangulate(matrix: Floats, follower: Floats) -> None:
    """Rotate columns until `matrix` is lower triangular, with a positive diagonal.

    That leaves matrix matrix' as it is. The columns of `follower` turn with them.
    """
    m = len(matrix)
    for i in range(m):
        for j in range(i + 1, m):
            length = math.hypot(matrix[i, i], matrix[i, j])
            cosine, sine = matrix[i, i] / length, matrix[i, j] / length
            for each in (matrix, follower):
                for row in range(len(each)):
                    first, second = each[row, i], each[row, j]
                    each[row, i] = cosine * first + sine * second
                    each[row, j] = cosine * second - sine * first


@kernel
def _factor_root(T: Floats, L: Floats) -> tuple[Floats, float]:
    """Return Sigma, up to the signs of its columns, and log |det T|. Both arguments are spent."""
    m = len(T)
    rotation = np.eye(m)
    _triangulate(T, rotation)
    Sigma = np.zeros((m, m))
    log_determinant = 0.0
    for i in range(m):
        log_determinant += math.log(abs(T[i, i]))
        for j in range(i + 1):  # Forward substitution, in place.
            for k in range(j, i):
                L[i, j] -= T[i, k] * L[k, j]
            L[i, j] /= T[i, i]
            for row in range(m):
                Sigma[row, j] += rotation[row, i] * L[i, j]
    _triangulate(Sigma, np.zeros((0, m)))
    return Sigma, log_determinant


@inlined
def _set_free(rows: Floats, k: int, value: float, free: Floats) -> float:
    """Give the k-th coordinate this value; return the log slope of the value in the coordinate."""
    lower, upper = rows[k, LOWER], rows[k, UPPER]
    above = math.log(value - lower) if math.isfinite(lower) else 0.0
    below = math.log(upper - value) if math.isfinite(upper) else 0.0
    free[k] = value
    if math.isfinite(lower) or math.isfinite(upper):
        free[k] = above - below if math.isfinite(lower) else below
    return math.log(abs(bounded(rows, k, free[k])[1]))


@kernel
def from_frame(frame: Frame, point: Floats) -> tuple[Floats, float]:
    """Return the graph's coordinates, and the log determinant of their derivatives by `point`.

    The determinant is a product along the chain point -> L L' -> Sigma Sigma' -> Sigma -> sds and
    z -> coordinates. Outside the priors' bounds the result is NaN.
    """
    m = len(frame.weights)
    free = point.copy()
    if m == 0:
        return free, 0.0
    first_sd = len(frame.target.basis)
    first_z = first_sd + m

    L = np.zeros((m, m))
    log_volume = 0.0
    for i in range(m):
        L[i, i] = math.exp(point[first_sd + i])
        log_volume += (m - i + 1) * point[first_sd + i]
        for j in range(i):
            L[i, j] = point[first_z + i * (i - 1) // 2 + j]

    Sigma, log_determinant = _factor_root(_combinations(frame, point), L)
    log_volume -= (m + 1) * log_determinant

    rows = frame.target.priors
    for i in range(m):
        remaining = abs(Sigma[i, i])  # The length of the row from column j on.
        log_volume -= (m - i) * math.log(remaining)
        for j in range(i - 1, -1, -1):
            z = math.asinh(Sigma[i, j] / remaining)
            log_volume -= math.log(remaining)
            log_volume -= _set_free(rows, first_z + i * (i - 1) // 2 + j, z, free)
            remaining = math.hypot(remaining, Sigma[i, j])
        log_volume -= _set_free(rows, first_sd + i, remaining, free)
    return free, log_volume


def to_frame(frame: Frame, free: Floats) -> Floats:
    """Invert `from_frame`."""
    m = len(frame.weights)
    point = free.copy()
    if m == 0:
        return point
    system, unit = posterior.system_of(
        frame.target, values_and_density(frame.target.priors, free)[0]
    )
    upper = np.linalg.qr((_combinations(frame, free) / unit @ system.Sigma).T, mode="r")
    L = upper.T * np.sign(upper.diagonal())
    entries = np.concatenate([np.log(L.diagonal()), L[np.tril_indices(m, -1)]])
    first_sd = len(frame.target.basis)
    point[first_sd : first_sd + entries.size] = entries
    return point


@kernel
def log_density(frame: Frame, point: Floats) -> float:
    free, log_volume = from_frame(frame, point)
    if not math.isfinite(log_volume):
        return -math.inf
    return posterior.log_density(frame.target, free) + log_volume


_moves = moves_for(log_density)


@kernel
def moves(
    frame: Frame,
    mixture: Mixture,
    bend: Bend,
    starts: Floats,
    count: int,
    sweeps: int,
    stride: float,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Run the mixture sampler. This wrapper lets numba cache it."""
    return _moves(frame, mixture, bend, starts, count, sweeps, stride, rng)
