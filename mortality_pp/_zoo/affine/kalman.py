"""The Kalman filter of affine models, its smoother, and draws of whole state paths."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.dlm import square_roots
from ..._numerics.jit import Floats, inlined, kernel
from ..._numerics.linear import add_at, dot_at
from .loadings import System, observation

FLOOR = 1e-10
KNOWN_VARIANCE = 1e-10
# What the filter does with `innovations`.
IGNORE, RECORD, REPLAY = range(3)


class Panel(NamedTuple):
    """Observations (cohort, age) of variance H / `weight`; a `whole` cohort has weights of 1."""

    y: Floats
    weight: Floats
    whole: Floats
    averaged: bool


class Filtered(NamedTuple):
    """Row t is for cohort t, counted from 1; `shocks[t]` is the covariance of the step after it.

    The log-likelihood is `constant - squares[0, 0] / 2`. Further rows and columns of
    `squares` give its quadratic dependence on a shift of the initial state.
    """

    constant: float
    squares: Floats
    means: Floats
    covariances: Floats
    shocks: Floats


@inlined
def _decayed(rate: float) -> float:
    return -math.expm1(-rate) / rate if rate != 0 else 1.0


@kernel
def _orthogonalise(b: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Factorise the scaled loadings as Q'R, with Q flat, by Gram-Schmidt done twice."""
    n, m = b.shape
    q, r = np.empty(m * n), np.zeros((m, m))
    for j in range(m):
        for x in range(n):
            q[j * n + x] = b[x, j] * scale[x]
        for twice in range(2 * j):
            along = dot_at(q, twice % j * n, q, j * n, n)
            r[twice % j, j] += along
            add_at(q, j * n, -along, q, twice % j * n, n)
        r[j, j] = math.sqrt(dot_at(q, j * n, q, j * n, n))
        for x in range(n if r[j, j] > 0 else 0):
            q[j * n + x] /= r[j, j]
    return q, r


@kernel
def run(
    system: System,
    panel: Panel,
    start: Floats,
    variances: Floats,
    smooth: bool,
    shiftable: bool,
    action: int,
    innovations: Floats,
) -> Filtered:
    """Filter one observation at a time, youngest first.

    A whole cohort is first collapsed, exactly, to one observation for each factor. A square-root
    state is floored after every update, which rules that out; or, if `smooth`, only within its
    variance, and is then kept positive by the chance that it is. REPLAY overwrites `panel.y`.
    """
    (y, weight, whole, averaged), m = panel, start.size
    (cohorts, n), floored = y.shape, system.square_root and not smooth
    a, b, noise = observation(system, n, averaged)
    scale, rest, log_scale = np.empty(n), np.empty(n), 0.0
    for x in range(n):
        scale[x] = 1 / math.sqrt(noise[x])
        log_scale += math.log(scale[x])
    q, r = _orthogonalise(b, scale)
    columns = 1 + m if shiftable else 1
    mean, P, step = np.zeros((columns, m)), np.zeros((m, m)), np.zeros((m, m))
    decay, gain, row, collapsed = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    errors, squares, constant = np.empty(columns), np.zeros((columns, columns)), 0.0
    means, covariances, shocks = (
        np.empty((cohorts + 1, m)),
        np.empty((cohorts + 1, m, m)),
        np.zeros((cohorts + 1, m, m)),
    )
    for i in range(m):
        mean[0, i], P[i, i], decay[i] = start[i], variances[i], math.exp(-system.kappa[i])
        if shiftable:
            mean[1 + i, i] = 1.0
        for j in range(m):
            for k in range(m):
                step[i, j] += system.Sigma[i, k] * system.Sigma[j, k]
            step[i, j] *= _decayed(
                system.kappa[i] + (0.0 if system.square_root else system.kappa[j])
            )
    for t in range(cohorts + 1):
        for i in range(m):
            means[t, i], size = mean[0, i], 1.0
            if system.square_root:
                level = (
                    0.5 * (mean[0, i] + math.sqrt(mean[0, i] ** 2 + P[i, i]))
                    if smooth
                    else mean[0, i]
                )
                size = 0.5 * system.theta[i] * (1 - decay[i]) + decay[i] * level
                if smooth and t:
                    deficit = -1.7 * mean[0, i] / math.sqrt(P[i, i])
                    constant -= max(deficit, 0.0) + math.log1p(math.exp(-abs(deficit)))
            for j in range(m):
                covariances[t, i, j], shocks[t, i, j] = P[i, j], step[i, j] * size
                P[i, j] = decay[i] * decay[j] * P[i, j] + shocks[t, i, j]
            for c in range(columns):
                mean[c, i] *= decay[i]
            mean[0, i] += system.theta[i] * (1 - decay[i])
            mean[0, i] = max(mean[0, i], FLOOR) if floored else mean[0, i]
        if t == cohorts:
            break
        collapse = whole[t] > 0 and not floored and action == IGNORE
        if collapse:
            for x in range(n):
                rest[x] = (y[t, x] - a[x]) * scale[x]
            for j in range(m):
                collapsed[j] = dot_at(q, j * n, rest, 0, n)
                add_at(rest, 0, -collapsed[j], q, j * n, n)
            squares[0, 0] += dot_at(rest, 0, rest, 0, n)
        if whole[t] > 0:
            constant += log_scale - 0.5 * n * math.log(2 * math.pi)
        volume = 1.0
        for x in range(m if collapse else n):
            if whole[t] == 0 and weight[t, x] == 0:
                continue
            own = scale[x] if whole[t] > 0 else scale[x] * math.sqrt(weight[t, x])
            if whole[t] == 0:
                constant += math.log(own) - 0.5 * math.log(2 * math.pi)
            for j in range(m):
                row[j] = r[x, j] if collapse else b[x, j] * own
            spread = 1.0
            for i in range(m):
                total = 0.0
                for j in range(m):
                    total += P[i, j] * row[j]
                gain[i], spread = total, spread + total * row[i]
            for c in range(columns):
                total = 0.0 if c else collapsed[x] if collapse else (y[t, x] - a[x]) * own
                for j in range(m):
                    total -= row[j] * mean[c, j]
                errors[c] = total
            if action == RECORD:
                innovations[t, x] = errors[0] / math.sqrt(spread)
            elif action == REPLAY:
                y[t, x] += (innovations[t, x] * math.sqrt(spread) - errors[0]) / own
                errors[0] = innovations[t, x] * math.sqrt(spread)
            volume, inverse = volume * spread, 1 / spread
            if volume > 1e200:
                volume, constant = 1.0, constant - 0.5 * math.log(volume)
            for c in range(columns):
                for d in range(columns):
                    squares[c, d] += errors[c] * errors[d] * inverse
                for i in range(m):
                    mean[c, i] += gain[i] * errors[c] * inverse
            for i in range(m):
                mean[0, i] = max(mean[0, i], FLOOR) if floored else mean[0, i]
                for j in range(m):
                    P[i, j] -= gain[i] * gain[j] * inverse
            if not spread > 0.999:  # Rounding has spoiled the covariance.
                constant = math.nan
        constant -= 0.5 * math.log(volume)
    return Filtered(constant, squares, means, covariances, shocks)


def from_known(
    system: System,
    panel: Panel,
    x0: Floats,
    action: int = IGNORE,
    innovations: Floats | None = None,
) -> Filtered:
    variances = np.full(x0.size, KNOWN_VARIANCE)
    return run(
        system,
        panel,
        x0,
        variances,
        False,
        False,
        action,
        panel.y if innovations is None else innovations,
    )


def log_likelihood(filtered: Filtered) -> float:
    return filtered.constant - 0.5 * filtered.squares[0, 0]


def backward(
    kappa: Floats, theta: Floats, filtered: Filtered, floor: float, rng: np.random.Generator | None
) -> tuple[Floats, Floats]:
    """Return the smoothed means and covariances; with `rng`, a joint draw in place of the means.

    All arrays may have leading axes for draws.
    """
    states, covariances = filtered.means.copy(), filtered.covariances.copy()
    decay = np.exp(-kappa)
    for t in range(states.shape[-2] - 1, -1, -1):
        mean, P, shock = states[..., t, :], covariances[..., t, :, :], filtered.shocks[..., t, :, :]
        spread = P.copy()
        if t < states.shape[-2] - 1:
            moved = decay[..., None] * P
            gain = np.linalg.solve(moved * decay[..., None, :] + shock, moved).mT
            mean += (
                gain
                @ (states[..., t + 1, :] - np.maximum(theta + decay * (mean - theta), floor))[
                    ..., None
                ]
            )[..., 0]
            rest = np.eye(kappa.shape[-1]) - gain * decay[..., None, :]
            spread = rest @ P @ rest.mT + gain @ shock @ gain.mT
            P[:] = spread + gain @ covariances[..., t + 1, :, :] @ gain.mT
        if rng is not None:
            size = np.sqrt(np.abs(spread.diagonal(axis1=-2, axis2=-1))) + 1e-150
            root = square_roots(spread / size[..., None] / size[..., None, :])
            mean += size * (root @ rng.standard_normal(mean.shape)[..., None])[..., 0]
            np.maximum(mean, floor, out=mean)
    return states, covariances
