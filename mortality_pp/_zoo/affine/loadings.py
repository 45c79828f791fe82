"""Survival exp(A + B'X) in affine models, and the observation equation that follows from it."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.jit import Floats, kernel


class System(NamedTuple):
    """The force of mortality at duration s is (level + ageing exp(gamma (base + s)))'X.

    Within a cohort X has the drift -Delta X; between cohorts kappa (theta - X). Its
    diffusion is Sigma, times sqrt(X) if `square_root`. `noise` is (r1, r2, rc).
    """

    level: Floats
    ageing: Floats
    base: float
    square_root: bool
    Delta: Floats
    Sigma: Floats
    kappa: Floats
    theta: Floats
    gamma: float
    noise: Floats


@kernel
def product(left: Floats, right: Floats) -> Floats:
    result = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            for j in range(right.shape[1] if left[i, k] != 0 else 0):
                result[i, j] += left[i, k] * right[k, j]
    return result


@kernel
def _year(drift: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Return exp(G) and the integral of exp(G's) C exp(Gs) over a year, by series and doubling.

    Unlike closed forms, this stays accurate where rates coincide or vanish.
    """
    size, norm = len(drift), 0.0
    for i in range(size):
        for j in range(size):
            norm += abs(drift[i, j]) if i == j else 0.1 * abs(drift[i, j])
    halvings = min(max(math.frexp(2 * norm)[1], 0), 40)
    h = 0.5**halvings
    power, term = np.eye(size), covariance.copy()
    step, integral = np.zeros((size, size)), np.zeros((size, size))
    for order in range(1, 14):
        later, turned = product(power, drift), product(term, drift)
        for i in range(size):
            for j in range(size):
                step[i, j] += power[i, j]
                integral[i, j] += term[i, j] * h
                power[i, j] = later[i, j] * h / order
                term[i, j] = (turned[i, j] + turned[j, i]) * h / (order + 1)
    for _ in range(halvings):
        more, step = product(step.T.copy(), product(integral, step)), product(step, step)
        for i in range(size):
            for j in range(size):
                integral[i, j] += more[i, j]
    return step, integral


@kernel
def _gaussian(system: System, count: int) -> tuple[Floats, Floats]:
    """Follow the linear equation of z = (-B, 1, ageing weight) from each of its sources."""
    m = system.kappa.size
    sources = 2 if system.ageing.any() else 1
    size = m + sources
    drift, covariance = np.zeros((size, size)), np.zeros((size, size))
    for i in range(m):
        drift[i, m] = system.level[i]
        if sources == 2:
            drift[i, m + 1], drift[m + 1, m + 1] = system.ageing[i], -system.gamma
        for j in range(m):
            drift[i, j] = -system.Delta[j, i]
            for k in range(m):
                covariance[i, j] += system.Sigma[i, k] * system.Sigma[j, k]
    step, integral = _year(drift, covariance)
    A, B = np.empty(count), np.zeros((count, m))
    z, later, areas = np.zeros((sources, size)), np.zeros((sources, size)), np.zeros(3)
    for s in range(sources):
        z[s, m + s] = 1.0
    for tau in range(count):
        for s in range(sources):
            for i in range(size):
                moved, weighed = 0.0, 0.0
                for j in range(size):
                    moved, weighed = (
                        moved + step[i, j] * z[s, j],
                        weighed + integral[i, j] * z[s, j],
                    )
                later[s, i] = moved
                for other in range(sources):
                    areas[s + other] += weighed * z[other, i]
        for s in range(sources):
            for i in range(size):
                z[s, i] = later[s, i]
        weight = math.exp(system.gamma * (system.base + tau + 1)) if sources == 2 else 0.0
        A[tau] = 0.5 * (areas[0] + weight * (areas[1] + weight * areas[2]))
        for i in range(m):
            B[tau, i] = -z[0, i] - weight * z[sources - 1, i]
    return A, B


@kernel
def _square_root(system: System, count: int) -> tuple[Floats, Floats]:
    A, B = np.zeros(count), np.empty((count, system.kappa.size))
    for i in range(system.kappa.size):
        delta, variance = system.Delta[i, i], system.Sigma[i, i] ** 2
        root = math.sqrt(delta**2 + 2 * variance)
        both = delta + root if delta > 0 else 2 * variance / (root - delta)
        yearly, grown = math.expm1(root), 0.0
        for tau in range(count):
            grown += yearly * (grown + 1)
            B[tau, i] = -2 * grown / (both * grown + 2 * root)
            bend = 0.5 * both * (tau + 1) - math.log1p(both * grown / (2 * root))
            A[tau] += 2 * system.kappa[i] * system.theta[i] / variance * bend
    return A, B


@kernel
def loadings(system: System, count: int) -> tuple[Floats, Floats]:
    """Return A and B at the durations 1 to `count`."""
    return _square_root(system, count) if system.square_root else _gaussian(system, count)


@kernel
def observation(system: System, count: int, averaged: bool) -> tuple[Floats, Floats, Floats]:
    """Return a, b and the noise variance of a + b'X: average forces, or single-age rates."""
    (a, b), variance = loadings(system, count), np.empty(count)
    growth, own, total = math.exp(system.noise[1]), system.noise[0], 0.0
    for tau in range(count):
        own *= growth
        total += own
        variance[tau] = system.noise[2] + (total / (tau + 1) if averaged else own)
    for tau in range(count - 1, -1, -1):
        divisor, earlier = tau + 1 if averaged else 1, 0.0 if averaged or tau == 0 else 1.0
        a[tau] = (earlier * a[tau - 1] - a[tau]) / divisor
        for i in range(b.shape[1]):
            b[tau, i] = (earlier * b[tau - 1, i] - b[tau, i]) / divisor
    return a, b, variance
