"""The Gaussian approximation that shapes the moves of the surface sampler."""

import numpy as np
from scipy import linalg

from .._numerics import likelihood
from .._numerics.arrow import Arrow
from .._numerics.hmc import Root
from .._numerics.jit import Floats, Ints
from .._numerics.linear import Chart, shift
from .._sampling.space import Space, positions_of
from .kernels import process, surface
from .kernels.collapsed import Collapse
from .kernels.posterior import Target, information, log_dispersion, process_precision
from .kernels.sampler import Metric

# Where the data give less than this share of an index's information about its
# process, the hyperparameters mix slowly unless they move together with the index.
_WELL_OBSERVED = 0.75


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
        at = positions_of([(first, np.empty(row[process.LENGTH])) for first in _series_starts(row)])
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
