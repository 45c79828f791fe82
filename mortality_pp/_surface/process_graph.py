"""The log density of a time series, in PyTensor."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from .._core.processes import coefficients_from_partials, correlation_root
from .._numerics.jit import Floats


def _start_variances(partials: list) -> list:
    """Return the error variance of predicting an AR series from 0, 1, ... earlier values."""
    return [1 / math.prod(1 - r**2 for r in partials[k:]) for k in range(len(partials))]


def _whiten_ar(series: Any, count: int, partials: list) -> tuple[Any, Any]:
    order, variances = len(partials), _start_variances(partials)
    parts = []
    for k in range(order + 1):
        end = k + 1 if k < order else count
        weights = enumerate(coefficients_from_partials(partials[:k]), 1)
        error = series[k:end]
        for lag, weight in weights:
            error = error - weight * series[k - lag : end - lag]
        parts.append(error / pt.sqrt(variances[k]) if k < order else error)
    return pt.concatenate(parts), 0.5 * sum(pt.log(variance) for variance in variances)


def _whiten_arma(series: Any, count: int, ar: list, ma: list) -> tuple[Any, Any]:
    lags = count + len(ma)
    # The Yule-Walker recursion for the AR part's autocovariances, as a triangular system.
    system = pt.as_tensor(np.eye(lags))
    for order in range(1, len(ar) + 1):
        rows = (np.minimum(np.arange(lags), len(ar)) == order)[:, None]
        for lag, weight in enumerate(coefficients_from_partials(ar[:order]), 1):
            system -= weight * (np.eye(lags, k=-lag) * rows)
    first = np.eye(lags)[0] * (_start_variances(ar)[0] if ar else 1.0)
    pure = pt.linalg.solve_triangular(system, first, lower=True)
    weights = list(enumerate([1.0, *(-value for value in coefficients_from_partials(ma))]))
    steps = np.arange(count)
    covariance: Any = sum(
        a * b * pure[np.abs(steps + i - j)] for i, a in weights for j, b in weights
    )
    root = pt.linalg.cholesky(covariance[np.abs(steps[:, None] - steps)])
    return pt.linalg.solve_triangular(root, series, lower=True), pt.log(pt.diag(root)).sum()


def log_density(
    differences: list, gaps: Floats, sds: list, correlations: list, ar: list, ma: list
) -> Any:
    """Return the log density of centred, differenced series.

    `correlations`, `ar` and `ma` are partial correlations. A step's variance is
    proportional to its gap.
    """
    count, root = gaps.size, correlation_root(correlations, len(differences))
    total = 0.0
    shocks: list[Any] = []
    for series, sd, row in zip(differences, sds, root, strict=True):
        white, log_spread = (
            _whiten_arma(series, count, ar, ma) if ma else _whiten_ar(series, count, ar)
        )
        # Subtracting an empty sum's 0 here sends PyTensor 2's rewrites into a loop.
        own = white / (sd * np.sqrt(gaps))
        for weight, shock in zip(row, shocks, strict=False):
            own = own - weight * shock
        shocks.append(own / row[-1])
        total -= 0.5 * (shocks[-1] ** 2).sum() + count * pt.log(sd * row[-1]) + log_spread
    return total - 0.5 * len(differences) * np.log(2 * math.pi * gaps).sum()
