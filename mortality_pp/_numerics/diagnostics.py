"""Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021) for many parameters at once.

The figures equal ArviZ's, which takes longer to compute them than a fit takes to sample.
"""

import math

import numpy as np
from scipy.special import ndtri

from .jit import Floats, Ints, kernel
from .linear import dot, total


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
    median = 0.5 * (values[order[size // 2 - 1]] + values[order[size // 2]])
    distance, merged = np.empty(size), np.empty(size, np.int64)
    for i in range(size):
        distance[i] = abs(values[i] - median)
    below, above = size // 2 - 1, size // 2
    for i in range(size):
        if above == size or (below >= 0 and distance[order[below]] <= distance[order[above]]):
            merged[i], below = order[below], below - 1
        else:
            merged[i], above = order[above], above + 1
    return distance, merged


@kernel
def _centre_chains(chains: Floats) -> tuple[float, float]:
    """Centre each chain in place; return the within-chain and the pooled variance."""
    count, length = chains.shape
    means, within, between = np.empty(count), 0.0, 0.0
    for c in range(count):
        means[c] = total(chains[c]) / length
        for i in range(length):
            chains[c, i] -= means[c]
        within += dot(chains[c], chains[c]) / (count * (length - 1))
    for c in range(count):
        between += (means[c] - total(means) / count) ** 2 / (count - 1)
    return within, within * (length - 1) / length + between


@kernel
def _autocorrelation(chains: Floats, lag: int, within: float, pooled: float) -> float:
    covariance = 0.0
    for c in range(chains.shape[0]):
        covariance += dot(chains[c, lag:], chains[c]) / chains.size
    return 1 - (within - covariance) / pooled


@kernel
def _effective_size(chains: Floats, within: float, pooled: float) -> float:
    """Sum autocorrelations in pairs while the pairs stay positive and falling (Geyer)."""
    even, odd = 1.0, _autocorrelation(chains, 1, within, pooled)
    time, ceiling, lag = -1.0, math.inf, 1
    while lag < chains.shape[1] - 3 and even + odd > 0:
        ceiling = min(ceiling, even + odd)
        time += 2 * ceiling
        even = _autocorrelation(chains, lag + 1, within, pooled)
        odd = _autocorrelation(chains, lag + 2, within, pooled)
        lag += 2
    if even > 0 or even + odd >= 0:
        time += even
    return chains.size / max(time, 1 / math.log10(chains.size))


@kernel
def _diagnose(values: Floats, order: Ints, table: Floats, halves: int) -> tuple[float, float]:
    shape = (halves, values.size // halves)
    bulk = _normal_scores(values, order, table).reshape(shape)
    within, pooled = _centre_chains(bulk)
    distance, merged = _fold(values, order)
    tails = _normal_scores(distance, merged, table).reshape(shape)
    tail_within, tail_pooled = _centre_chains(tails)
    rhat = math.sqrt(max(pooled / within, tail_pooled / tail_within))
    return rhat, _effective_size(bulk, within, pooled)


def rhat_and_ess(draws: Floats) -> tuple[Floats, Floats]:
    """Diagnose an array (chain, draw, parameter) of at least four draws a chain."""
    chains, length, count = draws.shape
    half = length // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    columns = np.ascontiguousarray(split.reshape(-1, count).T, dtype=float)
    size = columns.shape[1]
    table = ndtri((np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4))
    found = [_diagnose(column, column.argsort(), table, 2 * chains) for column in columns]
    rhat, ess = np.array(found).T
    return rhat, ess
