"""Backtests and ensembles."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mortality_pp as mpp
from mortality_pp._workflow import scores
from mortality_pp._workflow.stacking import best_mixture

from support import QUIET, danes, point

DATA = danes((60, 79))
FAST = {"method": "mle", "paths": 200, **QUIET}


def test_crps_is_the_normals_closed_form():
    paths, y = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000), 0.7
    exact = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - np.pi**-0.5
    assert scores.crps(paths, y) == pytest.approx(exact, abs=1e-4)


def test_a_perfect_forecast_covers_as_it_should_and_has_the_poisson_log_score():
    rng, test = np.random.default_rng(0), danes((40, 89))
    mx = (test["deaths"] / test["exposure"]).values
    test["deaths"].values[:] = rng.poisson(test["deaths"])
    prediction = scores.with_poisson_noise(np.tile(mx, (1000, 1, 1)), test, rng)
    table = scores.score(prediction, test).query("quantity == 'log_mx'")
    assert_allclose(table[["cover80", "cover95"]].mean(), [0.81, 0.955], atol=0.025)
    assert_allclose(
        table["log_score"], -stats.poisson.logpmf(test["deaths"], mx * test["exposure"]).ravel()
    )


def test_forecasts_see_nothing_outside_their_window():
    changed = DATA.copy(deep=True)
    changed["deaths"].loc[{"year": [1985, *range(2001, 2013)]}] *= 2
    first, second = (
        mpp.backtest(mpp.LeeCarter(), data, 2000, 5, 15, **FAST) for data in (DATA, changed)
    )
    pd.testing.assert_frame_equal(
        first[["median", "lower", "upper"]], second[["median", "lower", "upper"]]
    )
    assert (second["observed"] != first["observed"]).all()
    assert first.groupby("quantity").size().to_dict() == {"ex": 3 * 2 * 5, "log_mx": 3 * 20 * 5}


def test_joint_and_single_models_share_a_table_and_a_failure_loses_no_other():
    models = {"single": mpp.CBD(), "joint": mpp.CommonAgeEffect(), "unfit": mpp.CBD(clip=50)}
    with pytest.warns(mpp.FitWarning, match="2 fits failed.*clip=50"):
        result = mpp.backtest(
            models, danes((60, 79), sex=None), [2005], baselines=False, checkpoint="kept", **FAST
        )
    observed = result.pivot(
        index=["sex", "quantity", "age", "year"], columns="model", values="observed"
    )
    assert_allclose(observed["single"], observed["joint"])
    with pytest.warns(mpp.FitWarning):
        again = mpp.backtest(
            models, danes((60, 79), sex=None), [2005], baselines=False, checkpoint="kept", **FAST
        )
    pd.testing.assert_frame_equal(result, again)


def test_an_ensemble_pools_whole_paths_in_proportion():
    fit = mpp.Ensemble([mpp.LeeCarter(), mpp.CBD()], [3, 1]).fit(DATA, **QUIET)
    mpp.save(fit, "fit.nc")
    pooled = mpp.forecast(mpp.load("fit.nc"), 5, central=True, include_past=True)
    for member, share in zip(mpp.ensemble_members(fit).values(), (0.75, 0.25), strict=True):
        same = np.isclose(
            pooled, mpp.forecast(member, 5, central=True, include_past=True), rtol=1e-12, atol=0
        )
        assert same.all(axis=(2, 3)).mean() == pytest.approx(share, abs=0.002)
    assert mpp.goodness_of_fit(fit)["rmse_log"] < 0.06
    assert np.isfinite(
        mpp.annuity(mpp.close(mpp.forecast(fit, 3, paths=20, random_seed=1)), 65, 0.02)
    ).all()


def test_demofits_point_forecast_and_interval_rules():
    weights = np.array([0.5, 0.3, 0.2])
    fit = mpp.Ensemble([mpp.LeeCarter(), mpp.CBD(), mpp.STAR()], weights).fit(DATA, "mle")
    members, rng = mpp.ensemble_members(fit).values(), np.random.default_rng(1)
    central = [point(mpp.forecast(each, 4, central=True, jump_off="observed")) for each in members]
    pooled = point(mpp.forecast(fit, 4, central=True, jump_off="observed"))
    assert_allclose(pooled, np.average(central, 0, weights))
    upper = np.sort(
        [
            mpp.forecast(each, 4, random_seed=rng).quantile(0.975, ("chain", "draw"))
            for each in members
        ],
        0,
    )
    for rule, expected in {
        "mean": upper.mean(0),
        "envelope": upper[2],
        "trimmed": upper[1:].mean(0),
    }.items():
        assert_allclose(mpp.ensemble_intervals(fit, 4, rule, random_seed=1)["upper"], expected)
    found = mpp.ensemble_intervals(fit, 4, jump_off="observed", random_seed=1)
    xr.testing.assert_allclose(
        found["point"].reset_coords(drop=True), pooled.reset_coords(drop=True)
    )


def test_stacking_finds_a_known_mixture_and_the_better_model():
    # Of two certain forecasts, right 70% and 30% of the time, those are the best weights.
    assert_allclose(best_mixture(np.array([0.3, 0.7]), 1 - np.eye(2)), [0.7, 0.3], atol=1e-4)
    models = [mpp.GAPC(static_age=False, period=["constant"]), mpp.CBD()]
    fit = mpp.Ensemble(models, "stacking", by_horizon=True, horizon=4).fit(DATA, "mle", **QUIET)
    weights = np.array(json.loads(fit.posterior.attrs["weights"]))
    assert weights.shape == (4, 2)
    assert weights[:, 1].min() > 0.9
    assert mpp.forecast(fit, 8, random_seed=1).sizes["year"] == 8
