"""The Gaussian approximation that shapes the moves of the surface sampler."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .._kernels import likelihood, process, surface
from .._kernels.arrow import Arrow, Factor, Groups
from .._kernels.collapsed import Collapse
from .._kernels.hmc import Root
from .._kernels.jit import Floats, Ints
from .._kernels.linear import Chart, make_chart, shift
from .._kernels.posterior import Target, information, log_dispersion, process_precision
from .._kernels.sampler import Metric

Piece = tuple[int, Floats]
# Where the data give less than this share of an index's information about its
# process, the hyperparameters mix slowly unless they move together with the index.
_WELL_OBSERVED = 0.75


def _positions(pieces: list[Piece]) -> Ints:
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
        *own, shared = map(_positions, self._by_member)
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


def _series_starts(row: Ints) -> list[int]:
    return [row[process.START] + i * row[process.LENGTH] for i in range(row[process.SERIES])]


def _collapse(
    target: Target, space: Space, points: Floats, hyper: Floats, hidden: list[bool]
) -> Collapse:
    bases = dict(space.pieces)
    members = dict(zip(bases, space.members or [0] * len(bases), strict=True))
    chosen, columns = [], []
    for number, row in enumerate(target.processes):
        starts = _series_starts(row)
        rules = [
            np.kron(linalg.null_space(bases[first].T), np.eye(len(starts))[:, [i]])
            for i, first in enumerate(starts)
        ]
        columns.append(np.hstack(rules))
        if hidden[number]:
            # Four populations share a test: more would save little and be rejected more often.
            member = members[starts[0]]
            alone = (
                sum(members[first] == member for first in target.processes[:, process.START]) > 1
            )
            chosen.append((number, -1 - number if member < 0 or alone else member // 4))
    packed = np.zeros((len(columns), *np.max([(1, 1), *(part.shape for part in columns)], axis=0)))
    for slot, part in zip(packed, columns, strict=True):
        slot[: part.shape[0], : part.shape[1]] = part
    eta = np.mean([surface.predictor(target.surface, point) for point in points], axis=0)
    score, dispersion = np.empty(eta.size), log_dispersion(target, hyper)
    likelihood.log_likelihood(target.cells, eta, dispersion, score)
    counts = np.array([part.shape[1] for part in columns], dtype=np.int64)
    curvature = likelihood.curvature(target.cells, eta, dispersion)
    return Collapse(
        np.array(chosen, dtype=np.int64).reshape(-1, 2), eta, score, curvature, packed, counts
    )


def _observed_share(
    target: Target, space: Space, precision: Arrow, hyper: Floats, first: int
) -> float:
    basis = dict(space.pieces)[first]
    prior = basis.T @ process_precision(target, hyper, first + np.arange(len(basis))) @ basis
    share = linalg.eigvalsh(prior, space.block(precision, (first, basis)))
    return float(np.mean((1 - share) ** 2))


def _directions(chart: Chart, rows: Floats, first: int) -> Floats:
    """Return rows of a root, which start at coordinate `first`, as changes of the values."""
    coordinates = np.zeros(chart.blocks[-1, 2] + chart.blocks[-1, 3])
    result = np.zeros((len(rows), chart.centre.size))
    for direction, row in zip(result, rows, strict=True):
        coordinates[first : first + row.size] = row
        shift(direction, chart.blocks, chart.basis, coordinates)
    return result


def aligned(root: Root, priors: list[tuple[Ints, Floats]]) -> tuple[Root, Floats]:
    """Turn a root so that each of its rows belongs mostly to one prior, or to the data.

    A prior is (positions, precision). Also returns each prior's share of each row's precision.
    """
    shares, weights = [], np.linspace(1, 2, len(priors))
    firsts = root.blocks.shape[1] * np.arange(len(root.blocks))
    for rows, first in zip([*root.blocks, root.band], [*firsts, 0], strict=True):
        directions = _directions(root.chart, rows, first)
        parts = {
            k: directions[:, at] @ matrix @ directions[:, at].T
            for k, (at, matrix) in enumerate(priors)
            if directions[:, at].any()
        }
        shares.append(np.zeros((len(rows), len(priors))))
        if parts:
            turn = np.linalg.eigh(sum(weights[k] * part for k, part in parts.items()))[1]
            rows[:] = turn.T @ rows
            for k, part in parts.items():
                shares[-1][:, k] = (turn * (part @ turn)).sum(axis=0)
    share = np.maximum(np.concatenate(shares), 0)
    return root, share / np.maximum(share.sum(axis=1, keepdims=True), 1)


def approximate(target: Target, space: Space, points: Floats, hyper: Floats) -> Metric:
    """Build a metric from the information averaged over `points`, one a row.

    Averaging keeps it valid along a curved ridge, where the information at any
    one point calls stiff directions soft.
    """
    precision = information(target, points[0], hyper, space.groups)
    for count, point in enumerate(points[1:], 2):
        for mean, part in zip(
            precision.parts, information(target, point, hyper, space.groups).parts, strict=True
        ):
            mean += (part - mean) / count
    centred, priors, hidden = Space(points.mean(axis=0), space.pieces, space.members), [], []
    for row in target.processes:
        at = _positions([(first, np.empty(row[process.LENGTH])) for first in _series_starts(row)])
        at = np.append(
            at,
            row[process.CONSTANT] + np.arange(row[process.SERIES] * (row[process.CONSTANT] >= 0)),
        )
        priors.append((at, process_precision(target, hyper, at)))
        least = min(
            _observed_share(target, space, precision, hyper, first) for first in _series_starts(row)
        )
        lone_sd = row[process.HYPER_END] - row[process.HYPER] == 1
        hidden.append(least < _WELL_OBSERVED ** (2 if lone_sd else 1))
    root, share = aligned(centred.root(precision), priors)
    return Metric(root, hyper.copy(), share, _collapse(target, space, points, hyper, hidden))
