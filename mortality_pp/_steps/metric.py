"""The Gaussian approximation that shapes the moves of the surface sampler."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .._kernels import process
from .._kernels.jit import Floats, Ints
from .._kernels.linear import Chart, make_chart, project
from .._kernels.posterior import Target, information, process_gradient, process_precision
from .._kernels.sampler import Metric


@dataclass(frozen=True)
class Space:
    """The values that satisfy the constraints: `centre` plus any mix of each piece's columns.

    A piece is (first value, basis), and pieces come in the order of their values.
    """

    centre: Floats
    pieces: list[tuple[int, Floats]]

    @cached_property
    def chart(self) -> Chart:
        return make_chart(self.centre, self.pieces)

    @cached_property
    def free(self) -> Ints:
        return np.concatenate([first + np.arange(len(basis)) for first, basis in self.pieces])

    @cached_property
    def basis(self) -> Floats:
        """All directions, with one row for each entry of `free`."""
        return linalg.block_diag(*(basis for _, basis in self.pieces))


def _owners(target: Target) -> dict[int, int]:
    """Map the first value of each index to the position of its log sd."""
    return {
        row[process.START] + i * row[process.LENGTH]: row[process.HYPER] + i
        for row in target.processes
        for i in range(row[process.SERIES])
    }


def approximate(target: Target, space: Space, points: Floats, hyper: Floats) -> Metric:
    """Build a metric from the information averaged over `points`, one a row.

    Averaging keeps it valid along a curved ridge, where the information at any
    one point calls stiff directions soft.
    """
    free = space.free
    precision = sum(information(target, point, hyper, free) for point in points) / len(points)
    prior, owners = process_precision(target, hyper, free), _owners(target)
    pieces, owner, share, row = [], [], [], 0
    for first, basis in space.pieces:
        block = np.s_[row : row + len(basis), row : row + len(basis)]
        row += len(basis)
        shares = np.zeros(basis.shape[1])
        if first in owners:
            shares, turn = linalg.eigh(
                basis.T @ prior[block] @ basis, basis.T @ precision[block] @ basis
            )
            basis = basis @ turn
        pieces.append((first, basis))
        share.append(np.clip(shares, 0, 1 - 1e-9))
        owner.append(np.full(shares.size, owners.get(first, -1)))
    turned = Space(points.mean(axis=0), pieces)
    factor = linalg.cholesky(turned.basis.T @ precision @ turned.basis, lower=True)
    # Any kick and drift keep the sampler exact, so single precision costs nothing.
    root = np.ascontiguousarray(linalg.lapack.dtrtri(factor, lower=True)[0], dtype=np.float32)
    chart = turned.chart
    pull = project(process_gradient(target, chart.centre, hyper), chart.blocks, chart.basis)
    return Metric(chart, root, hyper.copy(), np.concatenate(owner), np.concatenate(share), pull)


def joint_jumps(metric: Metric) -> Floats:
    """Size the joint move of each log sd; 0 where the index pins its sd well enough."""
    jumps = np.zeros(metric.reference.size)
    for k in np.unique(metric.owner[metric.owner >= 0]):
        from_data = (1 - metric.share[metric.owner == k]) ** 2
        if from_data.mean() < 0.7:
            jumps[k] = 1.5 / np.sqrt(1 + 2 * from_data.sum())
    return jumps
