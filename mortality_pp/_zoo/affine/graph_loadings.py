"""A(tau) and B(tau) as tensors, at the durations 1 to `count`.

They hold no loops, which makes their gradients quick to compile and to run.
"""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from .structure import Structure

# Gauss-Legendre nodes integrate a year of these smooth exponentials to rounding error.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_TIMES = np.append((_NODES + 1) / 2, 1)  # The nodes within a year, and its end.
_DOUBLINGS = 4  # The exponential series has 16 terms.


def _extended_drift(
    structure: Structure, Delta: TensorVariable, gamma: TensorVariable | None
) -> TensorVariable:
    """Return G of z' = G z, for z = (-B, 1), and with `gamma` also the ageing's weight."""
    m = structure.size
    sources = [structure.level] if gamma is None else [structure.level, structure.ageing]
    size = m + len(sources)
    from_sources = np.zeros((size, size))
    from_sources[:m, m:] = np.transpose(sources)
    pad = np.eye(size, m)
    drift = from_sources - pt.dot(pad, pt.dot(Delta.T, pad.T))
    return drift if gamma is None else drift - gamma * np.diag(np.arange(size) == size - 1)


def _exponentials(drift: TensorVariable, size: int) -> TensorVariable:
    """Return exp(G s) at each of `_TIMES`, by its series."""
    powers = pt.as_tensor(np.eye(size))
    for _ in range(_DOUBLINGS):
        powers = pt.concatenate([powers, pt.dot(powers, drift)])
        drift = pt.dot(drift, drift)
    orders = np.arange(2**_DOUBLINGS)
    series = _TIMES[:, None] ** orders / special.factorial(orders)
    return pt.dot(series, powers.reshape((orders.size, -1))).reshape((_TIMES.size, size, size))


def _solutions(drift: TensorVariable, m: int, sources: int, count: int) -> TensorVariable:
    """Return the part of -B from each source, as (time within the year, factor, year, source)."""
    size = m + sources
    within = _exponentials(drift, size)
    year_starts = pt.as_tensor(np.eye(size)[:, m:])
    jump = within[-1]
    for _ in range(math.ceil(math.log2(count))):
        year_starts = pt.concatenate([year_starts, pt.dot(jump, year_starts)], axis=1)
        jump = pt.dot(jump, jump)
    of_factors = within[:, :m].reshape((_TIMES.size * m, size))
    solutions = pt.dot(of_factors, year_starts[:, : count * sources])
    return solutions.reshape((_TIMES.size, m, count, sources))


def gaussian(
    structure: Structure,
    Delta: TensorVariable,
    Sigma: TensorVariable,
    gamma: TensorVariable | None,
    count: int,
) -> tuple[TensorVariable, TensorVariable]:
    """Solve B' = -rho - Delta'B and A' = B' Sigma Sigma' B / 2.

    The equation of B is linear, so the level and the ageing in rho are each followed by itself.
    """
    weights = [1.0] if gamma is None else [1.0, pt.exp(gamma * np.arange(1.0, count + 1))]
    drift = _extended_drift(structure, Delta, gamma)
    z = _solutions(drift, structure.size, len(weights), count)
    at_nodes = z[:-1]
    covariance = pt.dot(Sigma, Sigma.T)[None, :, :, None]
    A = 0.0
    B = 0.0
    for source, weight in enumerate(weights):
        B -= (weight * z[-1, :, :, source]).T
        for other, other_weight in enumerate(weights):
            products = at_nodes[:, :, None, :, source] * at_nodes[:, None, :, :, other]
            squares = (covariance * products).sum(axis=(1, 2))
            integral = pt.cumsum(pt.dot(_WEIGHTS / 2, squares))
            A += weight * other_weight * integral / 2
    return A, B


def square_root(
    delta: TensorVariable, sigma: TensorVariable, pull: TensorVariable, count: int
) -> tuple[TensorVariable, TensorVariable]:
    """Return Cox, Ingersoll and Ross's closed forms, for the drift `pull` - `delta` X."""
    tau = np.arange(1.0, count + 1)[:, None]
    root = pt.sqrt(delta**2 + 2 * sigma**2)
    both = delta + root
    grown = pt.expm1(root * tau)
    A = 2 * pull / sigma**2 * (both * tau / 2 - pt.log1p(both * grown / (2 * root)))
    B = -2 * grown / (both * grown + 2 * root)
    return A.sum(axis=1), B
