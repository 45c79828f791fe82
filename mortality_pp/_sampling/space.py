"""The values that satisfy a model's linear constraints, and coordinates for them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .._numerics.arrow import Arrow, Factor, Groups
from .._numerics.hmc import Root
from .._numerics.jit import Floats, Ints
from .._numerics.linear import Chart, make_chart

# A run of values: the first of them, and the directions in which they may move, one a column.
Piece = tuple[int, Floats]
SHARED = -1
# The shares by which a diagonal is raised, in turn, until the matrix can be factorised.
_RIDGES = (0, 1e-10, 1e-6)


def positions_of(pieces: list[Piece]) -> Ints:
    """Return the positions of these pieces' values, of which there may be none."""
    runs = [first + np.arange(len(basis)) for first, basis in pieces]
    return np.concatenate(runs) if runs else np.zeros(0, int)


@dataclass(frozen=True)
class Space:
    """The values that satisfy the constraints: `centre` plus any mix of each piece's columns.

    A piece is (first value, basis). With several populations, `members` gives each
    piece's population, or `SHARED`.
    """

    centre: Floats
    pieces: list[Piece]
    members: list[int] | None = None

    @cached_property
    def chart(self) -> Chart:
        return make_chart(self.centre, self.pieces)

    @property
    def populations(self) -> list[int]:
        """Each piece's population, even if there is only one."""
        return self.members or [0] * len(self.pieces)

    @cached_property
    def _by_population(self) -> list[list[Piece]]:
        """The pieces of each population, and last the shared ones."""
        labelled = list(zip(self.pieces, self.populations, strict=True))
        order = [*range(max(self.populations) + 1), SHARED]
        return [[piece for piece, label in labelled if label == wanted] for wanted in order]

    @cached_property
    def groups(self) -> Groups:
        *own, shared = map(positions_of, self._by_population)
        return Groups(own, shared)

    @property
    def ordered(self) -> list[Piece]:
        """The pieces in the order of `groups.flat`."""
        return [piece for pieces in self._by_population for piece in pieces]

    def block(self, matrix: Arrow, piece: Piece) -> Floats:
        """Return a matrix over `groups` in the coordinates of one piece."""
        first, basis = piece
        first_row = int(np.argmax(self.groups.flat == first))
        return basis.T @ matrix.block(first_row, len(basis)) @ basis

    def factor(self, matrix: Arrow) -> Factor:
        """Factorise a matrix over `groups` in the coordinates of the `ordered` pieces."""
        *own, shared = self._by_population
        bases = [linalg.block_diag(*(basis for _, basis in pieces + shared)) for pieces in own]
        parts = [basis.T @ part @ basis for basis, part in zip(bases, matrix.parts, strict=True)]
        shared_size = sum(basis.shape[1] for _, basis in shared)
        for ridge in _RIDGES:
            for part in parts:
                part[np.diag_indices(len(part))] *= 1 + ridge
            factor = Arrow(parts, shared_size).factor()
            if factor is not None:
                return factor
        raise ValueError(
            "The posterior has no curvature at its mode. Check the data and the priors."
        )

    def root(self, matrix: Arrow) -> Root:
        """Return a root of the covariance, given the precision over `groups`."""
        blocks, band = self.factor(matrix).inverse()
        return Root.full(make_chart(self.centre, self.ordered), blocks, band)

    def values(self, coordinates: Floats) -> Floats:
        """Turn coordinates of the pieces, one set a row, into values."""
        values = np.tile(self.centre, (len(coordinates), 1))
        used = 0
        for first, basis in self.pieces:
            size, count = basis.shape
            values[:, first : first + size] += coordinates[:, used : used + count] @ basis.T
            used += count
        return values
