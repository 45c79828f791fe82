"""A forecast that breaks with the past says so."""

import warnings

import numpy as np
import pytest
import xarray as xr

import mortality_pp as mpp

from support import FALL, danes, made_up


def complaints(fit, horizon=30, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mpp.forecast(fit, horizon, paths=3, random_seed=1, **options)
    return [str(each.message) for each in caught if each.category is mpp.FitWarning]


def with_drift(fit, yearly_change):
    """Make a Lee-Carter fit, whose loadings sum to 1, forecast this change."""
    fit = fit.copy()
    fit.posterior["drift"].values[...] = yearly_change * fit.posterior.sizes["age"]
    return fit


@pytest.mark.parametrize("size", [2e3, 1e6])
@pytest.mark.parametrize(
    ("change", "count"), [(-FALL, 0), (-0.007, 0), (-0.03, 0), (0.015, 1), (-0.07, 1)]
)
def test_one_warning_comes_when_the_trend_is_far_from_the_past(change, count, size):
    fit = mpp.LeeCarter().fit(made_up(ages=(40, 89), size=size), "mle")
    assert len(complaints(with_drift(fit, change))) == count


def test_the_warning_gives_the_figures_and_what_to_try():
    fit = mpp.LeeCarter().fit(made_up(ages=(65, 79), noise=0), "mle")
    (message,) = complaints(with_drift(fit, 0.02))
    assert (
        f"ages 65-79 it changes mortality by {np.expm1(0.6):+.0%} between 2019 and 2049" in message
    )
    assert "(-1.5% a year)" in message
    assert "SmoothTrend" in message


def test_a_jump_at_the_start_is_a_break_and_the_advice_mends_it():
    fit = mpp.CBD().fit(made_up(), "mle")
    assert "ages 0-14" in complaints(fit, 5)[0]
    assert not complaints(fit, 5, jump_off="observed")


def test_a_rate_that_the_user_asks_for_is_no_break():
    fit = mpp.LeeCarter().fit(made_up(ages=(40, 89)), "mle")
    assert not complaints(fit, long_term_rate=-0.02, convergence_years=1)
    assert not complaints(with_drift(fit, 0.02), long_term_rate=FALL, convergence_years=1)


def test_rising_mortality_may_go_on_rising():
    data = made_up(ages=(40, 89))
    data["deaths"] *= np.exp(2 * FALL * (data["year"] - 2019))
    assert not complaints(mpp.LeeCarter().fit(data, "mle"))


def test_it_names_the_population_and_needs_only_rates():
    data = danes((60, 89), sex=None)
    fit = mpp.CommonAgeEffect(likelihood="lognormal").fit(
        xr.Dataset({"mx": data["deaths"] / data["exposure"]}), "mle"
    )
    assert not complaints(fit)
    fit.posterior["drift"].loc[{"sex": "male"}] = 1.0
    assert "for male at ages" in complaints(fit)[0]
