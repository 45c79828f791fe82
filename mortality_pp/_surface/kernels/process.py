"""Log density of period and cohort indexes: correlated random walks, or one ARIMA series.

    w[t] = (difference^d index)[t] - constant gap[t]
    e[t] = w[t] - sum_j phi[t, j] w[t-j]
    e[t] ~ Normal(0, v[t] gap[t] L L')

phi and v are the exact one-step predictors and their variances, L L' is the shocks' covariance
between series, and gap[t] is the number of years that a step spans.

A process is a row of integers, with the columns named below. Its series lie end
to end in the parameter vector. Its hyperparameters are the log sd of each series,
then the Fisher z of the partial correlations between series, of the AR partial
autocorrelations and of the MA ones.
"""

import math

import numpy as np

from ..._numerics.arma import predictors
from ..._numerics.jit import Floats, Ints, inlined, kernel
from ..._numerics.linear import dot

# CONSTANT is the position of the series' drifts or means, or -1.
START, SERIES, LENGTH, P, D, Q, CONSTANT, HYPER, HYPER_END = range(9)

# For n series that all stiffen alike, the bound in `stiffness` is n^0.5 too high, and if only one
# does it is exact. Dividing by this power of n lies between.
_OVERSTATEMENT = 0.35


@kernel
def _partials(hyper: Floats, start: int, count: int) -> Floats:
    """Undo Fisher's z."""
    result = np.empty(count)
    for i in range(count):
        result[i] = math.tanh(hyper[start + i])
    return result


@inlined
def _predictors(process: Ints, hyper: Floats) -> tuple[Floats, Floats]:
    """Return phi and v. Their last rows serve all later times."""
    ma_start = process[HYPER_END] - process[Q]
    ar_partials = _partials(hyper, ma_start - process[P], process[P])
    ma_partials = _partials(hyper, ma_start, process[Q])
    return predictors(ar_partials, ma_partials, process[LENGTH] - process[D])


@kernel
def _covariance_root(hyper: Floats, start: int, series: int) -> Floats:
    """Return L: each partial correlation takes its share of what remains of a series' sd."""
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
    """Return w, one series a row. The last d entries of a row are spare."""
    length = process[LENGTH]
    d = process[D]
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


@inlined
def _whiten(rows: Floats, count: int, phi: Floats, root: Floats) -> None:
    """Turn w into z = L^-1 e, in place."""
    last = len(phi) - 1
    for i in range(len(rows)):
        for t in range(count - 1, 0, -1):
            order = min(t, last)
            for j in range(order):
                rows[i, t] -= phi[order, j] * rows[i, t - 1 - j]
        for k in range(i):
            for t in range(count):
                rows[i, t] -= root[i, k] * rows[k, t]
        for t in range(count):
            rows[i, t] /= root[i, i]


@inlined
def _whiten_transposed(rows: Floats, count: int, phi: Floats, root: Floats) -> None:
    """Turn derivatives with respect to z into those with respect to w, in place."""
    series = len(rows)
    for i in range(series - 1, -1, -1):
        for k in range(i + 1, series):
            for t in range(count):
                rows[i, t] -= root[k, i] * rows[k, t]
        for t in range(count):
            rows[i, t] /= root[i, i]
    last = len(phi) - 1
    for i in range(series):
        for t in range(1, count):
            order = min(t, last)
            for j in range(order):
                rows[i, t - 1 - j] -= phi[order, j] * rows[i, t]


@kernel
def _add_gradient(process: Ints, gaps: Floats, slopes: Floats, gradient: Floats) -> None:
    """Carry derivatives with respect to w back to the index and the constant."""
    length = process[LENGTH]
    d = process[D]
    for i in range(process[SERIES]):
        row = slopes[i]
        if process[CONSTANT] >= 0:
            for t in range(length - d):
                gradient[process[CONSTANT] + i] -= row[t] * gaps[t]
        for size in range(length - d, length):  # Each transposed difference adds one entry.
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
    """Return the log density up to a constant, and add its gradient unless `gradient` is empty.

    It is the sum over t of -log(v[t]) / 2 - |z[t]|^2 / (2 v[t] gap[t]) - log |L|. Only a process
    of one series has any v[t] other than 1.
    """
    series = process[SERIES]
    count = process[LENGTH] - process[D]
    root = _covariance_root(hyper, process[HYPER], series)
    phi, variance = _predictors(process, hyper)
    last = variance.size - 1
    z = _centred_differences(process, gaps, values)
    _whiten(z, count, phi, root)

    result = 0.0
    for t in range(min(last, count)):
        result -= 0.5 * math.log(variance[t])
    result -= 0.5 * max(count - last, 0) * math.log(variance[last])
    for i in range(series):
        for t in range(count):
            result -= 0.5 * z[i, t] ** 2 / (variance[min(t, last)] * gaps[t])
        result -= count * math.log(root[i, i])
    if gradient.size == 0:
        return result

    slopes = z  # Overwritten, to spare an allocation.
    for i in range(series):
        for t in range(count):
            slopes[i, t] /= -variance[min(t, last)] * gaps[t]
    _whiten_transposed(slopes, count, phi, root)
    _add_gradient(process, gaps, slopes, gradient)
    return result


@kernel
def _inverse_root(root: Floats) -> Floats:
    """Invert a lower triangular matrix."""
    result = np.zeros(root.shape)
    for i in range(root.shape[0]):
        result[i, i] = 1 / root[i, i]
        for j in range(i):
            for k in range(j, i):
                result[i, j] -= root[i, k] * result[k, j] / root[i, i]
    return result


@kernel
def bandwidth(process: Ints) -> int:
    """Return the width of the precision's band. An MA part links all times."""
    lags = process[LENGTH] - 1 if process[Q] else process[P] + process[D]
    return process[SERIES] * (lags + 1)


@inlined
def _precision_in_time(process: Ints, gaps: Floats, hyper: Floats, width: int) -> Floats:
    """Return the band of sum_t a[t] a[t]' / (v[t] gap[t]), where e[t] = a[t]' index."""
    length = process[LENGTH]
    d = process[D]
    phi, variance = _predictors(process, hyper)
    band = np.zeros((length, width))
    weights = np.empty(width)  # a[t], latest first: the lag polynomial (1 - phi(B)) (1 - B)^d.
    for t in range(length - d):
        order = min(t, variance.size - 1)
        lags = order + d
        weights[0] = 1.0
        for j in range(1, lags + 1):
            weights[j] = -phi[order, j - 1] if j <= order else 0.0
        for _ in range(d):
            for j in range(lags, 0, -1):
                weights[j] -= weights[j - 1]
        precision = 1 / (variance[order] * gaps[t])
        for j in range(lags + 1):
            for k in range(j, lags + 1):
                band[t + d - j, k - j] += precision * weights[j] * weights[k]
    return band


@kernel
def fill_precision(process: Ints, gaps: Floats, hyper: Floats, band: Floats) -> None:
    """Write the series' precision as a lower band, with the series running fastest.

    It is the Kronecker product of the precision in time and (L L')^-1.
    """
    series = process[SERIES]
    width = band.shape[1] // series
    in_time = _precision_in_time(process, gaps, hyper, width)
    inverse = _inverse_root(_covariance_root(hyper, process[HYPER], series))
    band[:] = 0.0
    for i in range(series):
        for j in range(series):
            across = 0.0
            for k in range(series):
                across += inverse[k, i] * inverse[k, j]
            first_lag = 0 if j <= i else 1  # Else the entry lies above the diagonal.
            for lag in range(first_lag, width):
                for t in range(lag, process[LENGTH]):
                    band[t * series + i, lag * series + i - j] = across * in_time[t, lag]


@kernel
def stiffness(process: Ints, reference: Floats, hyper: Floats) -> float:
    """Estimate the largest factor by which the precision exceeds that at `reference`."""
    series = process[SERIES]
    inverse = _inverse_root(_covariance_root(hyper, process[HYPER], series))
    reference_root = _covariance_root(reference, process[HYPER], series)
    ratio = np.zeros((series, series))
    for i in range(series):
        for k in range(series):
            for j in range(series):
                ratio[i, j] += inverse[i, k] * reference_root[k, j]

    # The Schatten 4-norm is a close upper bound of the ratio's largest singular value.
    fourth_power = 0.0
    for i in range(series):
        for j in range(series):
            fourth_power += dot(ratio[i], ratio[j]) ** 2
    result = math.sqrt(fourth_power) / series**_OVERSTATEMENT

    # An AR term scales the roughest wave by 1 + partial and the smoothest by 1 - partial.
    # An MA term divides by these.
    ma_start = process[HYPER_END] - process[Q]
    for k in range(ma_start - process[P], process[HYPER_END]):
        partial = math.tanh(hyper[k])
        reference_partial = math.tanh(reference[k])
        rough = (1 + partial) / (1 + reference_partial)
        smooth = (1 - partial) / (1 - reference_partial)
        worst = max(rough, smooth) if k < ma_start else 1 / min(rough, smooth)
        result *= worst**2
    return result
