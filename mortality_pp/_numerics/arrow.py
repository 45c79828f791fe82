"""Symmetric matrices that couple populations only through a few shared parameters.

Such a matrix looks like an arrow, and its Cholesky factor is as sparse:

    | A1      B1' |        | L1        |        Lp Lp' = Ap
    |     A2  B2' |        |     L2    |        Mp = Bp Lp'^-1
    | B1  B2  C   |        | M1  M2  K |        K K' = C - sum_p Mp Mp'

Work and memory grow linearly with the populations. With one population and nothing
shared, everything here is the ordinary dense operation.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .jit import Floats, Ints


class Groups(NamedTuple):
    """The positions of each population's own parameters, and of the shared ones."""

    own: list[Ints]
    shared: Ints

    @classmethod
    def single(cls, positions: Ints) -> "Groups":
        """Return the groups of one population, which shares nothing."""
        return cls(own=[positions], shared=positions[:0])

    @property
    def flat(self) -> Ints:
        """All the positions, in the order of an arrow's rows."""
        return np.concatenate([*self.own, self.shared])

    def within(self, positions: Ints) -> "Groups":
        """Keep only these positions."""
        own = [group[np.isin(group, positions)] for group in self.own]
        shared = self.shared[np.isin(self.shared, positions)]
        return Groups(own, shared)


def _solve_lower(factor: Floats, right: Floats, transposed: bool = False) -> Floats:
    if right.size == 0:  # LAPACK refuses empty systems.
        return right
    return lapack.dtrtrs(factor, right, lower=True, trans=transposed)[0]


class Factor(NamedTuple):
    """A lower Cholesky factor L: the blocks Lp, the `band` of the Mp, and the `corner` K."""

    own: list[Floats]
    band: list[Floats]
    corner: Floats

    def _split(self, right: Floats) -> list[Floats]:
        """Return the rows of each population, and last the shared ones."""
        return np.split(right, np.cumsum([len(block) for block in self.own]))

    def forward(self, right: Floats) -> Floats:
        """Return L^-1 `right`."""
        *parts, shared = self._split(right)
        solved = [_solve_lower(block, part) for block, part in zip(self.own, parts, strict=True)]
        explained = sum(band @ part for band, part in zip(self.band, solved, strict=True))
        return np.concatenate([*solved, _solve_lower(self.corner, shared - explained)])

    def backward(self, right: Floats) -> Floats:
        """Return L'^-1 `right`."""
        *parts, shared = self._split(right)
        shared = _solve_lower(self.corner, shared, transposed=True)
        solved = [
            _solve_lower(block, part - band.T @ shared, transposed=True)
            for block, band, part in zip(self.own, self.band, parts, strict=True)
        ]
        return np.concatenate([*solved, shared])

    def solve(self, right: Floats) -> Floats:
        """Return (L L')^-1 `right`."""
        return self.backward(self.forward(right))

    def log_determinant(self) -> float:
        """Return log |L|, which is half that of the matrix."""
        return float(sum(np.log(block.diagonal()).sum() for block in (*self.own, self.corner)))

    def inverse(self) -> tuple[Floats, Floats]:
        """Return the diagonal blocks of L^-1, which must be of one size, and its last rows."""
        blocks = np.array([lapack.dtrtri(block, lower=True)[0] for block in self.own])
        own = blocks.shape[0] * blocks.shape[1]
        shared = len(self.corner)
        last_unit_vectors = np.eye(own + shared, shared, -own)
        return blocks, self.backward(last_unit_vectors).T


class Arrow(NamedTuple):
    """The sum of `parts`, each over one population's own entries and then the `shared` ones."""

    parts: list[Floats]
    shared: int

    def places(self) -> list[Ints]:
        """Return where the rows of each part lie in the whole matrix."""
        edges = np.cumsum([0] + [len(part) - self.shared for part in self.parts])
        shared = edges[-1] + np.arange(self.shared)
        return [np.append(np.arange(first, end), shared) for first, end in pairwise(edges)]

    def diagonal(self) -> Floats:
        places = np.concatenate(self.places())
        entries = np.concatenate([part.diagonal() for part in self.parts])
        return np.bincount(places, weights=entries)

    def block(self, first: int, size: int) -> Floats:
        """Return a diagonal block that lies within one population, or within the shared entries."""
        total = np.zeros((size, size))
        for part, places in zip(self.parts, self.places(), strict=True):
            for start in np.flatnonzero(places == first):
                total += part[start : start + size, start : start + size]
        return total

    def factor(self) -> Factor | None:
        """Return the Cholesky factor, or None if the matrix is not positive definite."""
        blocks = []
        bands = []
        corner = np.zeros((self.shared, self.shared))
        for part in self.parts:
            own = len(part) - self.shared
            block, failed = lapack.dpotrf(part[:own, :own].T, lower=True)
            if failed:
                return None
            band = _solve_lower(block, part[:own, own:]).T
            corner += part[own:, own:] - band @ band.T
            blocks.append(block)
            bands.append(band)
        if self.shared:
            corner, failed = lapack.dpotrf(corner, lower=True)
            if failed:
                return None
        return Factor(blocks, bands, corner)
