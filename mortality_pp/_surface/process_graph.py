"""The log density of a time series, in PyTensor.

Each series is turned into independent shocks by L^-1, where LL' is its covariance. Its log
density is that of the shocks, less log det L. AR and MA parts are given by their partials.
"""

import math
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._core.processes import coefficients_from_partials, correlation_root
from .._numerics.jit import Floats

Tensors = list[TensorVariable]


class _White(NamedTuple):
    shocks: TensorVariable
    log_determinant: TensorVariable


def _start_variances(partials: Tensors) -> Tensors:
    """Return the error variance of predicting an AR series from 0, 1, ... earlier values."""
    return [1 / math.prod(1 - r**2 for r in partials[k:]) for k in range(len(partials))]


def _whiten_ar(series: TensorVariable, count: int, partials: Tensors) -> _White:
    """Predict value k < p from the k before it, and each later one from the p before it."""

    def errors(order: int, end: int) -> TensorVariable:
        error = series[order:end]
        for lag, weight in enumerate(coefficients_from_partials(partials[:order]), 1):
            error = error - weight * series[order - lag : end - lag]
        return error

    variances = _start_variances(partials)
    first = [errors(k, k + 1) / pt.sqrt(variance) for k, variance in enumerate(variances)]
    return _White(
        shocks=pt.concatenate([*first, errors(len(partials), count)]),
        log_determinant=0.5 * sum(pt.log(variance) for variance in variances),
    )


def _ar_autocovariances(partials: Tensors, lags: int) -> TensorVariable:
    """Solve c[k] = sum_j phi[j] c[k - j], where phi is the predictor of order min(k, p)."""
    system = pt.as_tensor(np.eye(lags))
    for order in range(1, len(partials) + 1):
        rows = (np.minimum(np.arange(lags), len(partials)) == order)[:, None]
        for lag, weight in enumerate(coefficients_from_partials(partials[:order]), 1):
            system -= weight * (np.eye(lags, k=-lag) * rows)
    variance = _start_variances(partials)[0] if partials else 1.0
    return pt.linalg.solve_triangular(system, np.eye(lags)[0] * variance, lower=True)


def _whiten_arma(series: TensorVariable, count: int, ar: Tensors, ma: Tensors) -> _White:
    """The autocovariance at lag k is sum_ij theta[i] theta[j] c[k + i - j], with theta[0] = 1."""
    of_ar_part = _ar_autocovariances(ar, count + len(ma))
    theta = [1.0, *(-value for value in coefficients_from_partials(ma))]
    lags = np.arange(count)
    terms = [
        theta[i] * theta[j] * of_ar_part[np.abs(lags + i - j)]
        for i, j in np.ndindex(len(theta), len(theta))
    ]
    root = pt.linalg.cholesky(pt.add(*terms)[np.abs(lags[:, None] - lags)])
    return _White(
        shocks=pt.linalg.solve_triangular(root, series, lower=True),
        log_determinant=pt.log(pt.diag(root)).sum(),
    )


def log_density(
    differences: Tensors,
    *,
    gaps: Floats,
    sds: Tensors,
    correlations: Tensors,
    ar: Tensors,
    ma: Tensors,
) -> TensorVariable:
    """Return the log density of centred, differenced series.

    `correlations`, `ar` and `ma` are partial correlations. A step's variance is
    proportional to its gap.
    """
    count = gaps.size
    root = correlation_root(correlations, len(differences))
    total = -0.5 * len(differences) * np.log(2 * math.pi * gaps).sum()
    earlier: Tensors = []
    for series, sd, row in zip(differences, sds, root, strict=True):
        white = _whiten_arma(series, count, ar, ma) if ma else _whiten_ar(series, count, ar)
        own = white.shocks / (sd * np.sqrt(gaps))
        # Term by term, since subtracting an empty sum's 0 sends PyTensor 2's rewrites into a loop.
        for weight, shocks in zip(row, earlier, strict=False):
            own = own - weight * shocks
        own = own / row[-1]
        earlier.append(own)
        total -= 0.5 * (own**2).sum() + count * pt.log(sd * row[-1]) + white.log_determinant
    return total
