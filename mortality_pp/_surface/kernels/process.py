"""Log density of period and cohort indexes: correlated random walks, or one ARIMA series.

A process is a row of integers, with the columns named below. Its series lie end
to end in the parameter vector. Its hyperparameters are the log sd of each series,
then the Fisher z of the partial correlations between series, of the AR partial
autocorrelations and of the MA ones.
"""

import math

import numpy as np

from ..._numerics.arma import predictors
from ..._numerics.jit import Floats, Ints, kernel
from ..._numerics.linear import dot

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


@kernel
def _inverse_root(root: Floats) -> Floats:
    result = np.zeros(root.shape)
    for i in range(root.shape[0]):
        result[i, i] = 1 / root[i, i]
        for j in range(i):
            for k in range(j, i):
                result[i, j] -= root[i, k] * result[k, j] / root[i, i]
    return result


@kernel
def bandwidth(process: Ints) -> int:
    lags = process[LENGTH] - 1 if process[Q] else process[P] + process[D]
    return process[SERIES] * (lags + 1)


@kernel
def fill_precision(process: Ints, gaps: Floats, hyper: Floats, band: Floats) -> None:
    """Write the series' precision as a lower band, with the series running fastest."""
    series, length, d = process[SERIES], process[LENGTH], process[D]
    ma_start, width = process[HYPER_END] - process[Q], band.shape[1] // series
    table, variance = predictors(
        _tanh(hyper, ma_start - process[P], process[P]),
        _tanh(hyper, ma_start, process[Q]),
        length - d,
    )
    in_time, weights = np.zeros((length, width)), np.empty(width)
    for t in range(length - d):
        order = min(t, variance.size - 1)
        for j in range(order + d + 1):
            weights[j] = 1.0 if j == 0 else -table[order, j - 1] if j <= order else 0.0
        for _ in range(d):
            for j in range(order + d, 0, -1):
                weights[j] -= weights[j - 1]
        precision = 1 / (variance[order] * gaps[t])
        for j in range(order + d + 1):
            for k in range(j, order + d + 1):
                in_time[t + d - j, k - j] += precision * weights[j] * weights[k]
    inverse = _inverse_root(_covariance_root(hyper, process[HYPER], series))
    band[:] = 0.0
    for i in range(series):
        for j in range(series):
            across = 0.0
            for k in range(series):
                across += inverse[k, i] * inverse[k, j]
            for lag in range(0 if j <= i else 1, width):
                for t in range(lag, length):
                    band[t * series + i, lag * series + i - j] = across * in_time[t, lag]


@kernel
def stiffness(process: Ints, reference: Floats, hyper: Floats) -> float:
    """Estimate the largest factor by which the precision exceeds that at `reference`."""
    series, first = process[SERIES], process[HYPER]
    inverse, root = (
        _inverse_root(_covariance_root(hyper, first, series)),
        _covariance_root(reference, first, series),
    )
    ratio = np.zeros((series, series))
    for i in range(series):
        for k in range(series):
            for j in range(series):
                ratio[i, j] += inverse[i, k] * root[k, j]
    # The Schatten 4-norm is a close upper bound of the largest singular value.
    result = 0.0
    for i in range(series):
        for j in range(series):
            result += dot(ratio[i], ratio[j]) ** 2
    result = math.sqrt(result) / series**0.35
    for k in range(process[HYPER_END] - process[P] - process[Q], process[HYPER_END]):
        now, then = math.tanh(hyper[k]), math.tanh(reference[k])
        rough, smooth = (1 + now) / (1 + then), (1 - now) / (1 - then)
        result *= (
            max(rough, smooth) if k < process[HYPER_END] - process[Q] else 1 / min(rough, smooth)
        ) ** 2
    return result
