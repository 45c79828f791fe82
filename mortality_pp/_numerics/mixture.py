"""Metropolis moves for a few parameters, guided by a mixture of Student t distributions."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .jit import Floats, Ints, generic, kernel

FREEDOM = 10.0
_REACH = 5.0  # In sds; further out a polynomial cannot be trusted.


class Bend(NamedTuple):
    """A shear that straightens curved ridges, and keeps volume.

    The coordinates along the ridge are `axes @ (point - centre)`. Each row of `powers` makes a
    monomial of them, which shifts the point by that row of `shifts`, across the ridge.
    """

    centre: Floats
    axes: Floats
    powers: Ints
    shifts: Floats

    @classmethod
    def none(cls, size: int) -> "Bend":
        return cls(
            np.zeros(size), np.zeros((0, size)), np.zeros((0, 0), np.int64), np.zeros((0, size))
        )


@kernel
def shear(bend: Bend, point: Floats, sign: float) -> Floats:
    """Bend a straightened point, or with `sign` -1 straighten one."""
    centre, axes, powers, shifts = bend
    result, along = point.copy(), np.zeros(len(axes))
    for a in range(along.size):
        for i in range(point.size):
            along[a] += axes[a, i] * (point[i] - centre[i])
        along[a] = min(max(along[a], -_REACH), _REACH)
    for term in range(len(powers)):
        size = sign
        for a in range(along.size):
            for _ in range(powers[term, a]):
                size *= along[a]
        for i in range(point.size):
            result[i] += size * shifts[term, i]
    return result


class Mixture(NamedTuple):
    """`roots` are lower Cholesky factors; `heights` the log weights less their log determinants."""

    weights: Floats
    means: Floats
    roots: Floats
    heights: Floats

    @classmethod
    def of(cls, weights: Floats, means: Floats, roots: Floats) -> "Mixture":
        weights = weights / weights.sum()
        heights = np.log(weights) - np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return cls(*(np.array(part, order="C") for part in (weights, means, roots, heights)))


@kernel
def _locate(mixture: Mixture, point: Floats, found: Floats) -> float:
    """Return the log density. Write each component's share and squared distance to `found`."""
    _, means, roots, heights = mixture
    top = -math.inf
    for k in range(heights.size):
        distance = 0.0
        for i in range(point.size):
            rest = point[i] - means[k, i]
            for j in range(i):
                rest -= roots[k, i, j] * found[2, j]
            found[2, i] = rest / roots[k, i, i]
            distance += found[2, i] ** 2
        found[0, k] = heights[k] - 0.5 * (FREEDOM + point.size) * math.log(1 + distance / FREEDOM)
        found[1, k], top = distance, max(top, found[0, k])
    whole = 0.0
    for k in range(heights.size):
        found[0, k] = math.exp(found[0, k] - top)
        whole += found[0, k]
    for k in range(heights.size):
        found[0, k] /= whole
    return top + math.log(whole)


@kernel
def _propose(
    mixture: Mixture,
    point: Floats,
    found: Floats,
    stride: float,
    trial: Floats,
    rng: np.random.Generator,
) -> None:
    """Make a move that is reversible for the mixture: a stride of 1 is an independent draw."""
    weights, means, roots, _ = mixture
    k, chance = -1, rng.random()
    while chance >= 0 and k < weights.size - 1:
        k += 1
        chance -= weights[k] if stride == 1 else found[0, k]
    # A t is a normal whose variance is inverse gamma; a short stride draws that given the point.
    shape, scale = (
        (FREEDOM, FREEDOM) if stride == 1 else (FREEDOM + point.size, FREEDOM + found[1, k])
    )
    spread = stride * math.sqrt(0.5 * scale / rng.standard_gamma(0.5 * shape))
    for i in range(point.size):
        found[2, i] = spread * rng.standard_normal()
        trial[i] = means[k, i] + math.sqrt(1 - stride**2) * (point[i] - means[k, i])
        for j in range(i + 1):
            trial[i] += roots[k, i, j] * found[2, j]


def moves_for(log_density: Callable[[Any, Floats], float]) -> Callable[..., tuple[Floats, Floats]]:
    """Build the sampler for ``log_density(target, point)``."""

    @generic
    def moves(
        target: Any,
        mixture: Mixture,
        bend: Bend,
        starts: Floats,
        count: int,
        sweeps: int,
        stride: float,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """Run a chain of `count` draws from each start. A sweep is a jump and then a short stride.

        Returns the draws, and for each the acceptance rates of the two and the log density.
        """
        size = starts.shape[1]
        draws, stats = np.empty((len(starts) * count, size)), np.zeros((len(starts) * count, 3))
        found, spare = np.empty((2, 3, max(size, mixture.weights.size)))
        trial = np.empty(size)
        for chain in range(len(starts)):
            point, actual = shear(bend, starts[chain], -1.0), starts[chain].copy()
            height, guide = log_density(target, actual), _locate(mixture, point, found)
            for row in range(chain * count, (chain + 1) * count):
                for move in range(2 * sweeps):
                    length = stride * 0.1 ** rng.random() if move % 2 else 1.0
                    _propose(mixture, point, found, length, trial, rng)
                    bent = shear(bend, trial, 1.0)
                    proposed = log_density(target, bent)
                    if not math.isfinite(proposed):
                        continue
                    new_guide = _locate(mixture, trial, spare)
                    if not rng.standard_exponential() < height - guide - proposed + new_guide:
                        point, trial, found, spare = trial, point, spare, found
                        actual, height, guide = bent, proposed, new_guide
                        stats[row, move % 2] += 1 / sweeps
                stats[row, 2] = height
                for i in range(size):
                    draws[row, i] = actual[i]
        return draws, stats

    return moves
