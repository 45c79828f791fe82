"""Gaussians whose precision is banded. Row i of a band holds the entries (i, i), (i, i - 1), ..."""

import math

import numpy as np

from .jit import Floats, kernel


@kernel
def factorise(band: Floats) -> float:
    """Factorise in place, with the diagonal inverted; return half the log determinant."""
    size, width = band.shape
    product, result = 1.0, 0.0
    for i in range(size):
        reach = min(i, width - 1)
        pivot = band[i, 0]
        for j in range(reach, 0, -1):
            entry = band[i, j]
            for k in range(j + 1, reach + 1):
                entry -= band[i, k] * band[i - j, k - j]
            band[i, j] = entry * band[i - j, 0]
            pivot -= band[i, j] ** 2
        band[i, 0] = 1 / math.sqrt(pivot)
        product *= band[i, 0]
        if i % 8 == 7 or i == size - 1:  # Logarithms are dear, and eight factors cannot overflow.
            product, result = 1.0, result - math.log(product)
    return result


@kernel
def forward(factor: Floats, columns: Floats) -> None:
    """Multiply (entry, column) in place by the factor's inverse."""
    for i in range(factor.shape[0]):
        for j in range(1, min(i, factor.shape[1] - 1) + 1):
            for c in range(columns.shape[1]):
                columns[i, c] -= factor[i, j] * columns[i - j, c]
        for c in range(columns.shape[1]):
            columns[i, c] *= factor[i, 0]


@kernel
def backward(factor: Floats, vector: Floats) -> None:
    """Multiply a vector in place by the inverse of the factor's transpose."""
    for i in range(factor.shape[0] - 1, -1, -1):
        vector[i] *= factor[i, 0]
        for j in range(1, min(i, factor.shape[1] - 1) + 1):
            vector[i - j] -= factor[i, j] * vector[i]


@kernel
def _gram(columns: Floats) -> Floats:
    count = columns.shape[1]
    band = np.zeros((count, count))
    for a in range(count):
        for b in range(a + 1):
            total = 0.0
            for i in range(columns.shape[0]):
                total += columns[i, a] * columns[i, b]
            band[a, a - b] = total
    return band


@kernel
def log_integral(band: Floats, columns: Floats) -> float:
    """Integrate exp(g'x - x'Px / 2) over the x orthogonal to all but the last of `columns`, g.

    The result is a logarithm, up to a constant. Both arguments are left ready for `draw`.
    """
    result = -factorise(band)
    forward(band, columns)
    gram, last = _gram(columns), columns.shape[1] - 1
    unexplained = gram[last, 0]
    factorise(gram)
    for a in range(last):
        result += math.log(gram[a, 0])
        unexplained -= gram[last, last - a] ** 2
    return result + 0.5 * unexplained


@kernel
def draw(factor: Floats, columns: Floats, rng: np.random.Generator) -> Floats:
    """Draw from the Gaussian that `log_integral` has just integrated. This spoils `columns`."""
    size, last = columns.shape[0], columns.shape[1] - 1
    for i in range(size):
        columns[i, last] += rng.standard_normal()
    for a in range(last):  # Gram-Schmidt takes the forbidden directions out of the last column.
        for b in range(a + 1, last + 1):
            along, length = 0.0, 0.0
            for i in range(size):
                along += columns[i, a] * columns[i, b]
                length += columns[i, a] ** 2
            for i in range(size):
                columns[i, b] -= along / length * columns[i, a]
    result = columns[:, last].copy()
    backward(factor, result)
    return result
