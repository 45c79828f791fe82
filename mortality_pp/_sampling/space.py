"""The values that satisfy a model's linear constraints, and coordinates for them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .._numerics.arrow import Arrow, Factor, Groups
from .._numerics.hmc import Root
from .._numerics.jit import Floats, Ints
from .._numerics.linear import Chart, make_chart

Piece = tuple[int, Floats]


def positions_of(pieces: list[Piece]) -> Ints:
    return np.concatenate(
        [np.zeros(0, int), *(first + np.arange(len(basis)) for first, basis in pieces)]
    )


@dataclass(frozen=True)
class Space:
    """The values that satisfy the constraints: `centre` plus any mix of each piece's columns.

    A piece is (first value, basis). With several populations, `members` gives each
    piece's population, or -1 if it is shared.
    """

    centre: Floats
    pieces: list[Piece]
    members: list[int] | None = None

    @cached_property
    def chart(self) -> Chart:
        return make_chart(self.centre, self.pieces)

    @cached_property
    def _by_member(self) -> list[list[Piece]]:
        members = self.members or [0] * len(self.pieces)
        order = [*range(max(members) + 1), -1]
        return [
            [piece for piece, m in zip(self.pieces, members, strict=True) if m == member]
            for member in order
        ]

    @cached_property
    def groups(self) -> Groups:
        *own, shared = map(positions_of, self._by_member)
        return Groups(own, shared)

    @property
    def ordered(self) -> list[Piece]:
        """The pieces in the order of `groups.flat`."""
        return [piece for pieces in self._by_member for piece in pieces]

    def block(self, matrix: Arrow, piece: Piece) -> Floats:
        """Return a matrix over `groups` in the coordinates of one piece."""
        first, basis = piece
        return basis.T @ matrix.block(int(np.argmax(self.groups.flat == first)), len(basis)) @ basis

    def factor(self, matrix: Arrow) -> Factor:
        """Factorise a matrix over `groups` in the coordinates of the `ordered` pieces."""
        *own, shared = self._by_member
        bases = [linalg.block_diag(*(basis for _, basis in pieces + shared)) for pieces in own]
        parts = [basis.T @ part @ basis for basis, part in zip(bases, matrix.parts, strict=True)]
        for ridge in (0, 1e-10, 1e-6):
            for part in parts:
                part[np.diag_indices(len(part))] *= 1 + ridge
            if found := Arrow(parts, sum(basis.shape[1] for _, basis in shared)).factor():
                return found
        raise ValueError(
            "The posterior has no curvature at its mode. Check the data and the priors."
        )

    def root(self, matrix: Arrow) -> Root:
        return Root.full(make_chart(self.centre, self.ordered), *self.factor(matrix).inverse())

    def values(self, coordinates: Floats) -> Floats:
        """Turn coordinates of the pieces, one set a row, into values."""
        values, used = np.tile(self.centre, (len(coordinates), 1)), 0
        for first, basis in self.pieces:
            values[:, first : first + len(basis)] += (
                coordinates[:, used : used + basis.shape[1]] @ basis.T
            )
            used += basis.shape[1]
        return values
