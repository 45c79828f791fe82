"""Log density of period and cohort indexes: correlated random walks, or one ARIMA series.

A process is a row of integers, with the columns named below. Its series lie end
to end in the parameter vector. Its hyperparameters are the log sd of each series,
then the Fisher z of the partial correlations between series, of the AR partial
autocorrelations and of the MA ones.
"""

import math

import numpy as np

from .arma import predictors
from .jit import Floats, Ints, kernel

# CONSTANT is the position of the series' drifts or means, or -1.
START, SERIES, LENGTH, P, D, Q, CONSTANT, HYPER, HYPER_END = range(9)


@kernel
def _tanh(values: Floats, start: int, count: int) -> Floats:
    result = np.empty(count)
    for i in range(count):
        result[i] = math.tanh(values[start + i])
    return result


@kernel
def _covariance_root(hyper: Floats, start: int, series: int) -> Floats:
    root = np.zeros((series, series))
    position = start + series
    for i in range(series):
        remaining = math.exp(hyper[start + i])
        for j in range(i):
            partial = math.tanh(hyper[position])
            root[i, j] = remaining * partial
            remaining *= math.sqrt(1 - partial**2)
            position += 1
        root[i, i] = remaining
    return root


@kernel
def _centred_differences(process: Ints, gaps: Floats, values: Floats) -> Floats:
    length, d = process[LENGTH], process[D]
    result = np.empty((process[SERIES], length))
    for i in range(process[SERIES]):
        row = result[i]
        for t in range(length):
            row[t] = values[process[START] + i * length + t]
        for done in range(d):
            for t in range(length - done - 1):
                row[t] = row[t + 1] - row[t]
        if process[CONSTANT] >= 0:
            for t in range(length - d):
                row[t] -= values[process[CONSTANT] + i] * gaps[t]
    return result


@kernel
def _add_gradient(process: Ints, gaps: Floats, slopes: Floats, gradient: Floats) -> None:
    """Carry derivatives with respect to the centred differences back to the parameters."""
    length, d = process[LENGTH], process[D]
    for i in range(process[SERIES]):
        row = slopes[i]
        if process[CONSTANT] >= 0:
            for t in range(length - d):
                gradient[process[CONSTANT] + i] -= row[t] * gaps[t]
        for size in range(length - d, length):
            row[size] = 0.0
            for t in range(size, 0, -1):
                row[t] = row[t - 1] - row[t]
            row[0] = -row[0]
        for t in range(length):
            gradient[process[START] + i * length + t] += row[t]


@kernel
def log_density(
    process: Ints, gaps: Floats, values: Floats, hyper: Floats, gradient: Floats
) -> float:
    """Return the log density up to a constant, and add its gradient unless `gradient` is empty."""
    series, count = process[SERIES], process[LENGTH] - process[D]
    root = _covariance_root(hyper, process[HYPER], series)
    ma_start = process[HYPER_END] - process[Q]
    table, variance = predictors(
        _tanh(hyper, ma_start - process[P], process[P]), _tanh(hyper, ma_start, process[Q]), count
    )
    last = variance.size - 1
    errors = _centred_differences(process, gaps, values)
    result = 0.0
    for t in range(min(last, count)):
        result -= 0.5 * math.log(variance[t])
    result -= 0.5 * max(count - last, 0) * math.log(variance[last])
    for i in range(series):
        row = errors[i]
        for t in range(count - 1, 0, -1):
            for j in range(min(t, last)):
                row[t] -= table[min(t, last), j] * row[t - 1 - j]
        for k in range(i):
            for t in range(count):
                row[t] -= root[i, k] * errors[k, t]
        for t in range(count):
            row[t] /= root[i, i]
            result -= 0.5 * row[t] ** 2 / (variance[min(t, last)] * gaps[t])
        result -= count * math.log(root[i, i])
    if gradient.size == 0:
        return result

    for i in range(series - 1, -1, -1):
        row = errors[i]
        for t in range(count):
            row[t] /= -variance[min(t, last)] * gaps[t]
        for k in range(i + 1, series):
            for t in range(count):
                row[t] -= root[k, i] * errors[k, t]
        for t in range(count):
            row[t] /= root[i, i]
    for i in range(series):
        row = errors[i]
        for t in range(1, count):
            for j in range(min(t, last)):
                row[t - 1 - j] -= table[min(t, last), j] * row[t]
    _add_gradient(process, gaps, errors, gradient)
    return result
