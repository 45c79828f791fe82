"""A change of coordinates that straightens curved ridges and evens out funnels.

A point is first whitened, to u. Each entry then has a shift and a log scale, which are polynomials
in the entries before it, so that the map can be undone one entry at a time:

    straight[i] = (u[i] - shift[i]) / exp(log_scale[i])
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import Floats, Ints, inlined, kernel

REACH = 10.0  # In sds; further out a polynomial cannot be trusted, and is held level.
DEGREE = 3
# Among a monomial's factors this stands for 1, which is kept after the entries of u.
ONE = -1
# The columns of the coefficients.
SHIFT, LOG_SCALE = range(2)


class Bend(NamedTuple):
    """u = root^-1 (point - centre). Each row of `factors` names those of a monomial in u.

    The monomials of entry i, and their `coefficients`, are the rows `edges[i]` to `edges[i + 1]`.
    """

    centre: Floats
    root: Floats
    edges: Ints
    factors: Ints
    coefficients: Floats

    @classmethod
    def none(cls, size: int) -> "Bend":
        """Return the bend that changes nothing."""
        return cls(
            centre=np.zeros(size),
            root=np.eye(size),
            edges=np.zeros(size + 1, np.int64),
            factors=np.zeros((0, DEGREE), np.int64),
            coefficients=np.zeros((0, 2)),
        )


@inlined
def _shift_and_log_scale(bend: Bend, i: int, u: Floats) -> tuple[float, float]:
    shift = 0.0
    log_scale = 0.0
    for row in range(bend.edges[i], bend.edges[i + 1]):
        monomial = 1.0
        for k in range(DEGREE):
            monomial *= min(max(u[bend.factors[row, k]], -REACH), REACH)
        shift += bend.coefficients[row, SHIFT] * monomial
        log_scale += bend.coefficients[row, LOG_SCALE] * monomial
    return shift, log_scale


@kernel
def straightened(bend: Bend, point: Floats) -> Floats:
    u = np.ones(point.size + 1)
    straight = np.empty(point.size)
    for i in range(point.size):
        unexplained = point[i] - bend.centre[i]
        for j in range(i):
            unexplained -= bend.root[i, j] * u[j]
        u[i] = unexplained / bend.root[i, i]
        shift, log_scale = _shift_and_log_scale(bend, i, u)
        straight[i] = (u[i] - shift) * math.exp(-log_scale)
    return straight


@kernel
def bent(bend: Bend, straight: Floats) -> tuple[Floats, float]:
    """Undo `straightened`. Also return the log determinant of this map, up to a constant."""
    u = np.ones(straight.size + 1)
    point = bend.centre.copy()
    log_volume = 0.0
    for i in range(point.size):
        shift, log_scale = _shift_and_log_scale(bend, i, u)
        u[i] = shift + straight[i] * math.exp(log_scale)
        log_volume += log_scale
        for j in range(i + 1):
            point[i] += bend.root[i, j] * u[j]
    return point, log_volume
