"""Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021) for many parameters at once.

The figures equal ArviZ's, which takes longer to compute them than a fit takes to sample.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from .jit import Floats, Ints, kernel
from .linear import dot, total

_PARAMETERS_AT_A_TIME = 16  # So that their copies stay in the processor's cache.


def _score_table(size: int) -> Floats:
    """Return Blom's normal scores of the ranks 1, 1.5, 2, ..., `size`. Ties give the halves."""
    ranks = np.arange(2 * size - 1) / 2 + 1
    return ndtri((ranks - 3 / 8) / (size + 1 / 4))


@kernel
def _normal_scores(values: Floats, order: Ints, table: Floats) -> Floats:
    """Replace values by the normal score of their rank, averaging the ranks of ties."""
    scores = np.empty(values.size)
    first = 0
    while first < values.size:
        last = first
        while last + 1 < values.size and values[order[last + 1]] == values[order[first]]:
            last += 1
        for i in range(first, last + 1):
            scores[order[i]] = table[first + last]
        first = last + 1
    return scores


@kernel
def _fold(values: Floats, order: Ints) -> tuple[Floats, Ints]:
    """Return distances from the median and their order, by merging the two sorted halves."""
    size = values.size
    below = size // 2 - 1
    above = size // 2
    median = 0.5 * (values[order[below]] + values[order[above]])
    distance = np.empty(size)
    for i in range(size):
        distance[i] = abs(values[i] - median)
    merged = np.empty(size, np.int64)
    for i in range(size):
        if above == size or (below >= 0 and distance[order[below]] <= distance[order[above]]):
            merged[i] = order[below]
            below -= 1
        else:
            merged[i] = order[above]
            above += 1
    return distance, merged


@kernel
def _centre_chains(chains: Floats) -> tuple[float, float]:
    """Centre each chain in place; return the within-chain and the pooled variance.

    pooled = within (length - 1) / length + the variance of the chains' means
    """
    count, length = chains.shape
    means = np.empty(count)
    within = 0.0
    for chain in range(count):
        means[chain] = total(chains[chain]) / length
        for i in range(length):
            chains[chain, i] -= means[chain]
        within += dot(chains[chain], chains[chain]) / (count * (length - 1))
    between = 0.0
    for chain in range(count):
        between += (means[chain] - total(means) / count) ** 2 / (count - 1)
    return within, within * (length - 1) / length + between


@kernel
def _autocorrelation(chains: Floats, lag: int, within: float, pooled: float) -> float:
    """Return 1 - (within - the mean autocovariance of the centred chains) / pooled."""
    covariance = 0.0
    for chain in range(chains.shape[0]):
        covariance += dot(chains[chain, lag:], chains[chain]) / chains.size
    return 1 - (within - covariance) / pooled


@kernel
def _effective_size(chains: Floats, within: float, pooled: float) -> float:
    """Return the number of draws over the autocorrelation time, -1 + 2 sum_k rho[k].

    The sum takes pairs of lags while they stay positive, and makes them fall (Geyer 1992).
    """
    even = 1.0
    odd = _autocorrelation(chains, 1, within, pooled)
    time = -1.0
    lowest_pair = math.inf
    lag = 1
    while lag < chains.shape[1] - 3 and even + odd > 0:
        lowest_pair = min(lowest_pair, even + odd)
        time += 2 * lowest_pair
        even = _autocorrelation(chains, lag + 1, within, pooled)
        odd = _autocorrelation(chains, lag + 2, within, pooled)
        lag += 2
    if even > 0 or even + odd >= 0:
        time += even
    shortest_time = 1 / math.log10(chains.size)
    return chains.size / max(time, shortest_time)


@kernel
def _diagnose(values: Floats, order: Ints, table: Floats, halves: int) -> tuple[float, float]:
    """Return one parameter's R-hat, the worse of its bulk's and its tails', and its bulk ESS."""
    shape = (halves, values.size // halves)
    bulk = _normal_scores(values, order, table).reshape(shape)
    within, pooled = _centre_chains(bulk)
    distance, distance_order = _fold(values, order)
    tails = _normal_scores(distance, distance_order, table).reshape(shape)
    tail_within, tail_pooled = _centre_chains(tails)
    rhat = math.sqrt(max(pooled / within, tail_pooled / tail_within))
    return rhat, _effective_size(bulk, within, pooled)


def _split_chains(draws: Floats) -> Iterator[Floats]:
    """Yield each parameter's draws: the first half of every chain, and then the last halves."""
    half = draws.shape[1] // 2
    for first in range(0, draws.shape[2], _PARAMETERS_AT_A_TIME):
        some = draws[..., first : first + _PARAMETERS_AT_A_TIME]
        split = np.concatenate([some[:, :half], some[:, -half:]])
        yield from np.ascontiguousarray(split.reshape(-1, some.shape[2]).T, dtype=float)


def rhat_and_ess(draws: Floats) -> tuple[Floats, Floats]:
    """Diagnose an array (chain, draw, parameter) of at least four draws a chain."""
    halves = 2 * len(draws)
    table = _score_table(halves * (draws.shape[1] // 2))
    found = [_diagnose(values, values.argsort(), table, halves) for values in _split_chains(draws)]
    rhat, ess = np.array(found).T
    return rhat, ess
