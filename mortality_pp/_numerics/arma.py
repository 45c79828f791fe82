"""Exact one-step predictors of stationary ARMA series, and paths continued from them.

A table of predictors has in row k the weights phi[k] of the k latest values, latest first.
The errors of that predictor have the variance v[k].
"""

import math

import numpy as np

from .jit import Floats, kernel


@kernel
def _raise_order(table: Floats, order: int, partial: float) -> None:
    """Fill row k = `order` by Levinson's recursion.

    phi[k, j] = phi[k-1, j] - partial phi[k-1, k-j],    phi[k, k] = partial
    """
    for j in range(order - 1):
        table[order, j] = table[order - 1, j] - partial * table[order - 1, order - 2 - j]
    table[order, order - 1] = partial


@kernel
def _ar_predictors(partials: Floats) -> tuple[Floats, Floats]:
    """Return the predictors of an AR(p): v[p] = 1, and v[k] = v[k+1] / (1 - partial[k]^2)."""
    order = partials.size
    table = np.zeros((order + 1, order))
    for k in range(order):
        _raise_order(table, k + 1, partials[k])
    variance = np.ones(order + 1)
    for k in range(order - 1, -1, -1):
        variance[k] = variance[k + 1] / (1 - partials[k] ** 2)
    return table, variance


@kernel
def _ar_autocovariance(partials: Floats, lags: int) -> Floats:
    """Solve the Yule-Walker equations c[k] = sum_j phi[j] c[k-j], from c[0] = v[0]."""
    table, variance = _ar_predictors(partials)
    covariance = np.zeros(lags)
    covariance[0] = variance[0]
    for lag in range(1, lags):
        order = min(lag, partials.size)
        for j in range(order):
            covariance[lag] += table[order, j] * covariance[lag - 1 - j]
    return covariance


@kernel
def _autocovariance(ar_partials: Floats, ma_partials: Floats, lags: int) -> Floats:
    """An ARMA series is a moving average of an AR one, whose autocovariance is c.

    covariance[k] = sum_ij theta[i] theta[j] c[k + i - j],    theta[0] = 1
    """
    q = ma_partials.size
    of_ar = _ar_autocovariance(ar_partials, lags + q)
    ma_table = _ar_predictors(ma_partials)[0]
    theta = np.ones(q + 1)
    for j in range(q):
        theta[j + 1] = -ma_table[q, j]
    covariance = np.zeros(lags)
    for lag in range(lags):
        for i in range(q + 1):
            for j in range(q + 1):
                covariance[lag] += theta[i] * theta[j] * of_ar[abs(lag + i - j)]
    return covariance


@kernel
def predictors(ar_partials: Floats, ma_partials: Floats, length: int) -> tuple[Floats, Floats]:
    """Return the best linear predictors of a series with unit shocks, and their error variances.

    The last row serves all later times. Both polynomials are given by their partial
    autocorrelations. With an MA part this is the Durbin-Levinson recursion:

        partial[k] = (c[k] - sum_j phi[k-1, j] c[k-j]) / v[k-1]
        v[k] = v[k-1] (1 - partial[k]^2)
    """
    if ma_partials.size == 0:
        return _ar_predictors(ar_partials)
    covariance = _autocovariance(ar_partials, ma_partials, length)
    table = np.zeros((length, length - 1))
    variance = np.empty(length)
    variance[0] = covariance[0]
    for k in range(1, length):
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
    """Continue zero-mean series, one a row, given their past and their future shocks.

    y[t] = sum_j phi[t, j] y[t-j] + sqrt(v[t]) shock[t]
    """
    paths, known = past.shape
    length = known + shocks.shape[1]
    future = np.empty(shocks.shape)
    series = np.empty(length)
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
