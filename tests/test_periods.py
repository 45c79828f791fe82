"""Periods of several years are dated at their middles."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mortality_pp as mpp

from support import QUIET, point

FALL = 0.025
FIVES = [(year, 5) for year in range(1960, 2020, 5)]
TENS = [(year, 10) for year in range(1940, 2020, 10)]
UNEVEN = [*((year, 10) for year in range(1960, 2010, 10)), (2010, 5), (2015, 4), (2019, 1)]


def truth(ages, dates):
    return np.exp(-10 + 0.095 * np.asarray(ages)[:, None] - FALL * (np.asarray(dates) - 2000))


def in_periods(periods, ages=range(60, 90)):
    firsts, widths = np.transpose(periods)
    exposure = np.full((len(ages), len(periods)), 1e8)
    deaths = np.random.default_rng(0).poisson(exposure * truth(ages, firsts + (widths - 1) / 2))
    return xr.Dataset(
        {"deaths": (("age", "year"), deaths), "exposure": (("age", "year"), exposure)},
        {"age": list(ages), "year": firsts, "year_width": ("year", widths)},
    )


def assert_dated(mx, rtol=0.005):
    assert_allclose(mx, truth(mx["age"], mx["year"] + (mx["year_width"] - 1) / 2), rtol=rtol)


@pytest.mark.parametrize("periods", [FIVES, TENS, UNEVEN])
@pytest.mark.parametrize("model", [mpp.LeeCarter(), mpp.CBD(likelihood="poisson")], ids=repr)
def test_a_random_walk_forecasts_the_calendar_years_after_the_data(model, periods):
    fit = model.fit(in_periods(periods), "mle")
    mx = point(mpp.forecast(fit, 6, central=True, include_past=True))
    assert mx["year"].values[-7:].tolist() == [periods[-1][0], *range(2020, 2026)]
    assert_dated(mx)
    assert_allclose(mpp.improvement(mx), -np.expm1(-FALL), rtol=0.05)
    assert (mpp.forecast_indexes(fit, 6, central=True)["year"] == mx["year"]).all()


@pytest.mark.parametrize("periods", [FIVES, TENS, UNEVEN])
def test_smooth_trend_starts_on_the_trend(periods):
    fit = mpp.SmoothTrend(lookback=None).fit(in_periods(periods), "mle")
    mx = point(mpp.forecast(fit, 1, central=True, include_past=True))
    assert mx["year"][-1] == 2020
    errors = np.log(mx / truth(mx["age"], mx["year"] + (mx["year_width"] - 1) / 2))
    assert_allclose(errors.mean("age"), 0, atol=FALL / 2)


def test_a_model_on_a_yearly_grid_is_dated_too():
    fit = mpp.BayesianLeeCarter().fit(in_periods(FIVES), "laplace", **QUIET)
    mx = mpp.forecast(fit, 5, central=True, include_past=True).median(("chain", "draw"))
    assert_dated(mx.sel(year=[*range(1960, 2020, 5), 2020, 2024]), rtol=0.01)


def test_a_model_that_moves_by_periods_forecasts_periods():
    model = mpp.LeeCarter(period_process=mpp.ARIMA(0, 1, 0))
    fit = model.fit(in_periods(FIVES), "mle")
    mx = point(mpp.forecast(fit, 14, central=True))
    assert (mx["year"].values.tolist(), mx["year_width"].values.tolist()) == ([2020, 2025], [5, 5])
    assert_dated(mx)
    with pytest.raises(mpp.DataError, match="at least 5"):
        mpp.forecast(fit, 4)
    with pytest.warns(mpp.DataWarning, match="not by their middles"):
        model.fit(in_periods(UNEVEN), "mle")


def test_a_future_offset_keeps_its_calendar_years():
    fit = mpp.LeeCarter().fit(in_periods(FIVES), "mle")
    offset = xr.DataArray([0.0, 0.3, 0.0], {"year": [2020, 2021, 2022]})
    ratio = mpp.forecast(fit, 3, central=True, offset=offset) / mpp.forecast(fit, 3, central=True)
    assert_allclose(np.log(point(ratio).sel(age=70)), offset, atol=1e-12)


def test_a_cohort_passes_through_periods_and_on_into_single_years():
    fit = mpp.LeeCarter().fit(in_periods(FIVES), "mle")
    path = point(mpp.cohort(mpp.forecast(fit, 20, central=True, include_past=True), 1945))
    assert_allclose(path, truth(range(60, 90), np.arange(2005, 2035)).diagonal(), rtol=0.005)


def test_a_backtest_compares_periods_with_periods():
    result = mpp.backtest(mpp.LeeCarter(), in_periods(FIVES), [2005], method="mle", **QUIET)
    errors = result.query("quantity == 'log_mx'").groupby("model")["mae"].mean()
    assert errors[["LeeCarter", "Random walk by age"]].max() < 0.005
