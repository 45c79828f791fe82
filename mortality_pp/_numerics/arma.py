"""Exact one-step predictors of stationary ARMA series, and paths continued from them."""

import math

import numpy as np

from .jit import Floats, kernel


@kernel
def _raise_order(table: Floats, order: int, partial: float) -> None:
    for j in range(order - 1):
        table[order, j] = table[order - 1, j] - partial * table[order - 1, order - 2 - j]
    table[order, order - 1] = partial


@kernel
def _ar_predictors(partials: Floats) -> tuple[Floats, Floats]:
    order = partials.size
    table, variance = np.zeros((order + 1, order)), np.ones(order + 1)
    for k in range(order):
        _raise_order(table, k + 1, partials[k])
    for k in range(order - 1, -1, -1):
        variance[k] = variance[k + 1] / (1 - partials[k] ** 2)
    return table, variance


@kernel
def _autocovariance(ar_partials: Floats, ma_partials: Floats, lags: int) -> Floats:
    p, q = ar_partials.size, ma_partials.size
    table, variance = _ar_predictors(ar_partials)
    pure = np.zeros(lags + q)
    pure[0] = variance[0]
    for lag in range(1, pure.size):
        order = min(lag, p)
        for j in range(order):
            pure[lag] += table[order, j] * pure[lag - 1 - j]
    weights, ma_table = np.ones(q + 1), _ar_predictors(ma_partials)[0]
    for j in range(q):
        weights[j + 1] = -ma_table[q, j]
    result = np.zeros(lags)
    for lag in range(lags):
        for i in range(q + 1):
            for j in range(q + 1):
                result[lag] += weights[i] * weights[j] * pure[abs(lag + i - j)]
    return result


@kernel
def predictors(ar_partials: Floats, ma_partials: Floats, length: int) -> tuple[Floats, Floats]:
    """Return the best linear predictors of a series with unit shocks, and their error variances.

    Row k weighs the k latest values, latest first. The last row serves all later
    times. Both polynomials are given by their partial autocorrelations.
    """
    if ma_partials.size == 0:
        return _ar_predictors(ar_partials)
    covariance = _autocovariance(ar_partials, ma_partials, length)
    table, variance = np.zeros((length, length - 1)), np.empty(length)
    variance[0] = covariance[0]
    for k in range(1, length):  # Durbin-Levinson
        unexplained = covariance[k]
        for j in range(k - 1):
            unexplained -= table[k - 1, j] * covariance[k - 1 - j]
        partial = unexplained / variance[k - 1]
        _raise_order(table, k, partial)
        variance[k] = variance[k - 1] * (1 - partial**2)
    return table, variance


@kernel
def continue_series(
    past: Floats, ar_partials: Floats, ma_partials: Floats, shocks: Floats
) -> Floats:
    """Continue zero-mean series, one a row, given their past and their future shocks."""
    paths, known = past.shape
    length = known + shocks.shape[1]
    future, series = np.empty(shocks.shape), np.empty(length)
    for path in range(paths):
        table, variance = predictors(ar_partials[path], ma_partials[path], length)
        for t in range(known):
            series[t] = past[path, t]
        for t in range(known, length):
            order = min(t, variance.size - 1)
            series[t] = math.sqrt(variance[order]) * shocks[path, t - known]
            for j in range(order):
                series[t] += table[order, j] * series[t - 1 - j]
            future[path, t - known] = series[t]
    return future
