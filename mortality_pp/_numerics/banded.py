"""Gaussians whose precision P = L L' is banded.

Row i of a band holds the entries (i, i), (i, i - 1), ... of the matrix.
"""

import math

import numpy as np

from .jit import Floats, kernel

# Logarithms are dear, and a product of so many pivots cannot overflow.
_PIVOTS_PER_LOG = 8


@kernel
def factorise(band: Floats) -> float:
    """Overwrite P with its Cholesky factor L, whose diagonal is stored inverted; return log |L|.

    L[i, j] = (P[i, j] - sum_{k<j} L[i, k] L[j, k]) / L[j, j]
    L[i, i] = sqrt(P[i, i] - sum_{k<i} L[i, k]^2)
    """
    size, width = band.shape
    log_determinant = 0.0
    product = 1.0
    for i in range(size):
        reach = min(i, width - 1)
        pivot = band[i, 0]
        for lag in range(reach, 0, -1):
            entry = band[i, lag]
            for further in range(lag + 1, reach + 1):
                entry -= band[i, further] * band[i - lag, further - lag]
            band[i, lag] = entry * band[i - lag, 0]
            pivot -= band[i, lag] ** 2
        band[i, 0] = 1 / math.sqrt(pivot)
        product *= band[i, 0]
        if i % _PIVOTS_PER_LOG == _PIVOTS_PER_LOG - 1 or i == size - 1:
            log_determinant -= math.log(product)
            product = 1.0
    return log_determinant


@kernel
def forward(factor: Floats, columns: Floats) -> None:
    """Multiply (entry, column) in place by L^-1."""
    for i in range(factor.shape[0]):
        for lag in range(1, min(i, factor.shape[1] - 1) + 1):
            for column in range(columns.shape[1]):
                columns[i, column] -= factor[i, lag] * columns[i - lag, column]
        for column in range(columns.shape[1]):
            columns[i, column] *= factor[i, 0]


@kernel
def backward(factor: Floats, vector: Floats) -> None:
    """Multiply a vector in place by L'^-1."""
    for i in range(factor.shape[0] - 1, -1, -1):
        vector[i] *= factor[i, 0]
        for lag in range(1, min(i, factor.shape[1] - 1) + 1):
            vector[i - lag] -= factor[i, lag] * vector[i]


@kernel
def _gram(columns: Floats) -> Floats:
    """Return the columns' inner products, as a band of full width."""
    count = columns.shape[1]
    band = np.zeros((count, count))
    for later in range(count):
        for earlier in range(later + 1):
            total = 0.0
            for i in range(columns.shape[0]):
                total += columns[i, later] * columns[i, earlier]
            band[later, later - earlier] = total
    return band


@kernel
def log_integral(band: Floats, columns: Floats) -> float:
    """Integrate exp(g'x - x'Px / 2) over the x with C'x = 0, where `columns` is (C, g).

    With U = L^-1 C and u = L^-1 g, the logarithm of that is, up to a constant,

        -log |L| - log |U'U| / 2 + |u less its projection on U|^2 / 2.

    Both arguments are left ready for `draw`.
    """
    result = -factorise(band)
    forward(band, columns)
    gram = _gram(columns)
    last = columns.shape[1] - 1
    unexplained = gram[last, 0]
    factorise(gram)
    for constraint in range(last):
        result += math.log(gram[constraint, 0])
        unexplained -= gram[last, last - constraint] ** 2
    return result + 0.5 * unexplained


@kernel
def _orthogonalise(columns: Floats) -> None:
    """Take from each column its projection on those before it (Gram-Schmidt)."""
    size, count = columns.shape
    for earlier in range(count - 1):
        for later in range(earlier + 1, count):
            along = 0.0
            squared_length = 0.0
            for i in range(size):
                along += columns[i, earlier] * columns[i, later]
                squared_length += columns[i, earlier] ** 2
            for i in range(size):
                columns[i, later] -= along / squared_length * columns[i, earlier]


@kernel
def draw(factor: Floats, columns: Floats, rng: np.random.Generator) -> Floats:
    """Draw from the Gaussian that `log_integral` has just integrated. This spoils `columns`.

    x = L'^-1 (u + noise, less its projection on U)
    """
    last = columns.shape[1] - 1
    for i in range(columns.shape[0]):
        columns[i, last] += rng.standard_normal()
    _orthogonalise(columns)
    result = columns[:, last].copy()
    backward(factor, result)
    return result
