"""Fitting processes to estimated indexes, as classical forecasts do."""

import warnings
from typing import NamedTuple

import numpy as np

from .._core.processes import AutoARIMA, Order, Process
from .._errors import DataError
from .._numerics.jit import Floats

_WALKS = (Order(0, 1, 0, True), Order(0, 1, 0, False))


class SeriesFit(NamedTuple):
    """Parameters by base name, and the series with expected values in its gaps."""

    order: Order
    parameters: dict[str, Floats]
    filled: Floats
    converged: bool = True


def _check_length(count: int, order: Order, name: str) -> None:
    least = order.d + order.p + order.q + order.constant + 1
    if count < least:
        raise DataError(
            f"ARIMA{tuple(order[:3])} needs at least {least} estimated values of {name}, but there "
            f"are {count}. Use more years, a longer lookback or a simpler process."
        )


def _fit_walk(series: Floats, times: Floats, window: np.ndarray, order: Order) -> SeriesFit:
    steps, gaps = np.diff(series[:, window]), np.diff(times[window])
    drift = steps.sum(axis=1) / gaps.sum() * order.constant
    errors = (steps - drift[:, None] * gaps) / np.sqrt(gaps)
    covariance = errors @ errors.T / (gaps.size - order.constant)
    sd = np.sqrt(covariance.diagonal())
    correlation = covariance / np.maximum(np.outer(sd, sd), 1e-300)
    parameters = {
        "drift": drift,
        "sigma": sd,
        "correlation": correlation[np.tril_indices(len(sd), -1)],
    }
    known, trend = ~np.isnan(series[0]), drift[:, None] * times
    around_trend = [np.interp(times, times[known], row[known]) for row in series - trend]
    return SeriesFit(order, parameters, np.where(known, series, around_trend + trend))


def _fit_arima(series: Floats, window: np.ndarray, order: Order, gap: float) -> SeriesFit:
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    first, last = np.flatnonzero(window)[[0, -1]]
    # The optimiser's tolerances suit a series of unit size.
    scale = np.diff(series[window], order.d).std() or 1.0
    trend = np.arange(series.size, dtype=float)[:, None] ** order.d

    def model(part: slice) -> SARIMAX:
        regressor = trend[part] if order.constant else None
        options = {"concentrate_scale": bool(order.p + order.q + order.constant)}
        return SARIMAX(
            series[part] / scale, regressor, order[:3], use_exact_diffuse=True, **options
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About starting values; convergence is checked below.
        inner = model(slice(first, last + 1))
        neutral = np.zeros(inner.k_params) if inner.concentrate_scale else np.ones(1)
        if order.constant:
            neutral[0] = np.nanmean(np.diff(series[first : last + 1], order.d)) / scale
        starts = [np.nan_to_num(neutral)] + [None] * (order.p + order.q > 1)
        options = {"disp": False, "cov_type": "none", "maxiter": 500, "pgtol": 1e-8, "factr": 1e3}
        best = max(
            (inner.fit(start, **options) for start in starts),
            key=lambda r: np.nan_to_num(r.llf, nan=-np.inf),
        )
        expected = model(slice(None)).smooth(best.params, cov_type="none").smoother_results
    count = window.sum() - order.d
    variance = best.scale if inner.concentrate_scale else best.params[-1]
    variance *= count / (count - order.p - order.q - order.constant)
    parameters = {
        order.constant_name: best.params[:1] * scale / gap,
        "sigma": np.sqrt([variance / gap]) * scale,
        "ar": best.params[order.constant :][: order.p],
        "ma": best.params[order.constant + order.p :][: order.q],
    }
    filled = np.where(np.isnan(series), expected.smoothed_forecasts[0] * scale, series)
    converged = best.mle_retvals["warnflag"] != 1 and np.isfinite(best.llf)
    return SeriesFit(order, parameters, filled[None], converged)


def _choose_order(series: Floats, stationary: bool) -> Order:
    import pmdarima

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        chosen = pmdarima.auto_arima(
            series / (np.diff(series).std() or 1.0),
            seasonal=False,
            stationary=stationary,
            information_criterion="aicc",
            error_action="ignore",
        )
    p, d, q = chosen.order
    return Order(p, d, q, bool(chosen.with_intercept) and d < 2)


def fit_series(
    process: Process, series: Floats, times: Floats, name: str, order: Order | None = None
) -> SeriesFit:
    """Fit (series, time), which is NaN where not estimated. `order` fixes an automatic choice."""
    window = ~np.isnan(series[0])
    if process.lookback is not None:
        window &= times > times[window][-1] - process.lookback
    order = order or process._order
    if order is None:
        assert isinstance(process, AutoARIMA)
        _check_length(window.sum(), Order(2, 2, 2, True), name)
        first, last = np.flatnonzero(window)[[0, -1]]
        joined = np.interp(times[first : last + 1], times[window], series[0, window])
        order = _choose_order(joined, process.stationary)
    _check_length(window.sum(), order, name)
    if order in _WALKS:
        return _fit_walk(series, times, window, order)
    return _fit_arima(series[0], window, order, times[1] - times[0] if order.d == 1 else 1.0)
