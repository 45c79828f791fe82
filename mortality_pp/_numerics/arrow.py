"""Symmetric matrices that couple populations only through a few shared parameters.

Work and memory grow linearly with the populations. With one population and nothing
shared, everything here is the ordinary dense operation.
"""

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
        return cls([positions], positions[:0])

    @property
    def flat(self) -> Ints:
        return np.concatenate([*self.own, self.shared])

    def within(self, positions: Ints) -> "Groups":
        own = [group[np.isin(group, positions)] for group in self.own]
        return Groups(own, self.shared[np.isin(self.shared, positions)])


def _solve(factor: Floats, right: Floats, transposed: bool = False) -> Floats:
    return lapack.dtrtrs(factor, right, lower=True, trans=transposed)[0] if right.size else right


class Factor(NamedTuple):
    """A lower Cholesky factor: blocks on the diagonal, a band below them, and the corner."""

    own: list[Floats]
    band: list[Floats]
    corner: Floats

    def _split(self, right: Floats) -> list[Floats]:
        return np.split(right, np.cumsum([len(block) for block in self.own]))

    def forward(self, right: Floats) -> Floats:
        *parts, rest = self._split(right)
        parts = [_solve(block, part) for block, part in zip(self.own, parts, strict=True)]
        rest = rest - sum(band @ part for band, part in zip(self.band, parts, strict=True))
        return np.concatenate([*parts, _solve(self.corner, rest)])

    def backward(self, right: Floats) -> Floats:
        *parts, rest = self._split(right)
        rest = _solve(self.corner, rest, True)
        triples = zip(self.own, self.band, parts, strict=True)
        return np.concatenate(
            [*(_solve(block, part - band.T @ rest, True) for block, band, part in triples), rest]
        )

    def solve(self, right: Floats) -> Floats:
        return self.backward(self.forward(right))

    def log_determinant(self) -> float:
        return float(sum(np.log(block.diagonal()).sum() for block in (*self.own, self.corner)))

    def inverse(self) -> tuple[Floats, Floats]:
        """Return the inverse's diagonal blocks, which must be of one size, and its last rows."""
        blocks = np.array([lapack.dtrtri(block, lower=True)[0] for block in self.own])
        last = np.eye(
            blocks.shape[0] * blocks.shape[1] + len(self.corner),
            len(self.corner),
            -blocks.shape[0] * blocks.shape[1],
        )
        return blocks, self.backward(last).T


class Arrow(NamedTuple):
    """The sum of `parts`, each over one population's own entries and then the `shared` ones."""

    parts: list[Floats]
    shared: int

    def places(self) -> list[Ints]:
        """Return where the rows of each part lie in the whole matrix."""
        ends = np.cumsum([0] + [len(part) - self.shared for part in self.parts])
        shared = ends[-1] + np.arange(self.shared)
        return [np.append(np.arange(*ends[i : i + 2]), shared) for i in range(len(self.parts))]

    def diagonal(self) -> Floats:
        places = np.concatenate(self.places())
        return np.bincount(places, np.concatenate([part.diagonal() for part in self.parts]))

    def block(self, first: int, size: int) -> Floats:
        """Return a diagonal block that lies within one population, or within the shared entries."""
        total = np.zeros((size, size))
        for part, places in zip(self.parts, self.places(), strict=True):
            for start in np.flatnonzero(places == first):
                total += part[start : start + size, start : start + size]
        return total

    def factor(self) -> Factor | None:
        """Return the Cholesky factor, or None if the matrix is not positive definite."""
        blocks, bands, corner = [], [], np.zeros((self.shared, self.shared))
        for part in self.parts:
            own = len(part) - self.shared
            block, failed = lapack.dpotrf(part[:own, :own].T, lower=True)
            if failed:
                return None
            blocks.append(block)
            bands.append(_solve(block, part[:own, own:]).T)
            corner += part[own:, own:] - bands[-1] @ bands[-1].T
        if self.shared:
            corner, failed = lapack.dpotrf(corner, lower=True)
        return None if failed else Factor(blocks, bands, corner)
