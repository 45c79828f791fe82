"""Densities, replicates, predictions and scores all come from the likelihood that was fitted.

Each case writes its card's distribution out with SciPy.
"""

import multiprocessing
from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mortality_pp as mpp

from support import QUIET, danes, made_up, short_fit

pytestmark = pytest.mark.filterwarnings("ignore::mortality_pp.FitWarning")
SAMPLES = ("chain", "draw")


def weighted(data):
    weight = xr.ones_like(data["deaths"]) * (0.5 + data["age"] % 3)
    return data.assign(weight=weight)


DATA = weighted(danes((70, 81), (2001, 2012)))


def _like(values, mx):
    return values.broadcast_like(mx).transpose(*mx.dims)


def poisson(fit, mx, data):
    return stats.poisson(mx * data["exposure"])


def negative_binomial(fit, mx, data):
    size = _like(fit.posterior["dispersion"] / fit.constant_data.get("era_scale", 1) ** 2, mx)
    return stats.nbinom(size, size / (size + mx * data["exposure"]))


def normal(sd):
    return lambda fit, mx, data: stats.norm(np.log(mx), _like(sd(fit.posterior, data), mx))


CASES = {
    "poisson": (mpp.LeeCarter(), poisson),
    "negative binomial": (mpp.LeeCarter(likelihood="negative_binomial"), negative_binomial),
    "lognormal": (mpp.LeeCarter(likelihood="lognormal"), normal(lambda p, _: p["noise_sd"])),
    "czado": (mpp.CzadoLeeCarter(), poisson),
    "pedroza": (mpp.BayesianLeeCarter(), normal(lambda p, _: p["observation_variance"] ** 0.5)),
    "star": (mpp.STAR(), normal(lambda p, _: p["sigma2"] ** 0.5)),
    "trend": (mpp.SmoothTrend(), negative_binomial),
    "populations": (mpp.LiLee(), poisson),
    "law": (mpp.MortalityLaw("gompertz"), poisson),
    "dlm": (mpp.DLMSmoother(), normal(lambda p, data: (p["V"] / data["weight"]) ** 0.5)),
}


def _data(name):
    if name == "populations":
        return weighted(danes((70, 81), (2001, 2012), None)).transpose("age", "year", "sex")
    return DATA.sel(year=2012) if name in ("law", "dlm") else DATA


@cache
def _fit(name):
    return short_fit(CASES[name][0], _data(name), draws=200)


def _on_grid(fit, group, mx):
    """Return a group's one variable as (chain, draw, grid), with NaN in the unused cells."""
    (values,) = fit[group].data_vars.values()
    grid = np.full(mx.shape, np.nan)
    grid[:, :, fit.constant_data["weight"].values > 0] = values
    return grid


def _assert_drawn_from(distribution, values):
    ranks = distribution.cdf(values)
    if hasattr(distribution.dist, "pmf"):
        ranks -= np.random.default_rng(0).random(ranks.shape) * distribution.pmf(values)
    assert stats.kstest(ranks[np.isfinite(ranks)], "uniform").pvalue > 1e-4


@pytest.mark.parametrize("name", CASES)
def test_every_use_of_a_fit_has_the_cards_distribution(name):
    fit, data = _fit(name).copy(), _data(name)
    mx = mpp.rates(fit)
    distribution = CASES[name][1](fit, mx, data)
    counts = hasattr(distribution.dist, "pmf")

    deaths, exposure = data["deaths"].values, data["exposure"].values
    density = (
        distribution.logpmf(deaths) if counts else distribution.logpdf(np.log(deaths / exposure))
    )
    expected = density if name == "dlm" else density * data["weight"].values
    stored = _on_grid(mpp.log_likelihood(fit), "log_likelihood", mx)
    assert_allclose(stored[np.isfinite(stored)], expected[np.isfinite(stored)], atol=1e-6)

    replicates = _on_grid(mpp.posterior_predictive(fit, 1), "posterior_predictive", mx)
    _assert_drawn_from(distribution, replicates)
    crude = mpp.rates(fit, predictive=True, random_seed=1).values
    _assert_drawn_from(distribution, (crude * exposure).round() if counts else np.log(crude))


def test_the_binomial_counts_deaths_among_the_initial_lives():
    data = DATA.assign(exposure=DATA["exposure"].round() - DATA["deaths"] / 2)
    fit = short_fit(mpp.CBD(likelihood="binomial"), data, draws=200)
    mx = mpp.rates(fit)
    distribution = stats.binom(DATA["exposure"].values.round().astype(int), 1 - np.exp(-mx))
    expected = data["weight"].values * distribution.logpmf(data["deaths"])
    assert_allclose(_on_grid(mpp.log_likelihood(fit), "log_likelihood", mx), expected, atol=1e-6)
    replicates = _on_grid(mpp.posterior_predictive(fit, 1), "posterior_predictive", mx)
    _assert_drawn_from(distribution, replicates)


@pytest.mark.parametrize("other", ["negative binomial", "star", "pedroza"])
def test_each_draw_of_an_ensemble_has_its_members_distribution(other):
    fit = short_fit(mpp.Ensemble([mpp.LeeCarter(), CASES[other][0]], [1, 3]), DATA, draws=200)
    mx = mpp.rates(fit)
    of_deaths = other == "negative binomial"
    used = np.ones(mx.shape[2:], bool)
    used[:, 0] = other != "star"  # Its first year has no year before it.
    deaths, exposure = DATA["deaths"].values, DATA["exposure"].values

    def on_grid(group):
        (values,) = fit[group].data_vars.values()
        grid = np.full(mx.shape, np.nan)
        grid[:, :, used] = values
        return grid

    mpp.posterior_predictive(mpp.log_likelihood(fit), 1)
    crude = mpp.rates(fit, predictive=True, random_seed=1).values
    members = mpp.ensemble_members(fit).values()
    for member, card in zip(members, (poisson, CASES[other][1]), strict=True):
        own = mpp.rates(member)
        is_own = (own == mx).all(("age", "year")).values[..., None, None] & used
        distribution = card(member, own, DATA)
        replicates = on_grid("posterior_predictive")
        if hasattr(distribution.dist, "pmf"):
            density = distribution.logpmf(deaths) + (0 if of_deaths else np.log(deaths))
            replicates = replicates if of_deaths else (np.exp(replicates) * exposure).round()
            predicted = (crude * exposure).round()
        else:
            density = distribution.logpdf(np.log(deaths / exposure))
            predicted = np.log(crude)
        expected = DATA["weight"].values * density
        assert_allclose(on_grid("log_likelihood")[is_own], expected[is_own], atol=1e-6)
        for values in (replicates, predicted):
            _assert_drawn_from(distribution, np.where(is_own, values, np.nan))
    measures = mpp.goodness_of_fit(fit)
    assert measures["nobs"] == used.sum()
    assert 0 < measures["p_dic"] < 2 * DATA["weight"].mean() * measures["npar"]


def test_an_ensemble_of_one_model_is_judged_as_that_model():
    fit = short_fit(mpp.Ensemble([CASES["negative binomial"][0]]), DATA)
    (member,) = mpp.ensemble_members(fit).values()
    assert_allclose(mpp.goodness_of_fit(fit), mpp.goodness_of_fit(member))
    assert_allclose(mpp.residuals(fit), mpp.residuals(member))


@pytest.mark.parametrize(
    ("name", "variance"),
    [
        ("poisson", lambda posterior, mx: 1 / (1e4 * mx)),
        ("negative binomial", lambda posterior, mx: 1 / (1e4 * mx) + 1 / posterior["dispersion"]),
        ("pedroza", lambda posterior, mx: posterior["observation_variance"]),
        # These two hold some or all of the noise in their paths.
        ("trend", lambda posterior, mx: 1 / (1e4 * mx)),
        ("star", lambda posterior, mx: 0 * mx),
    ],
)
def test_a_predictive_forecast_adds_only_the_noise_that_its_paths_lack(name, variance):
    fit = _fit(name)
    mx = mpp.forecast(fit, 5, include_past=True, random_seed=1)
    crude = mpp.forecast(fit, 5, include_past=True, random_seed=1, predictive=True, exposure=1e4)
    xr.testing.assert_equal(crude.sel(year=slice(2012)), mx.sel(year=slice(2012)))
    ahead = {"year": slice(2013, None)}
    found = (np.log(crude / mx) ** 2).sel(ahead).mean()
    assert found == pytest.approx(float(variance(fit.posterior, mx.sel(ahead)).mean()), rel=0.05)


class Steady(mpp.Model):
    def log_rates(self, data):
        alpha = pm.Normal("alpha", -4, 3, dims="age")
        return alpha[:, None] + pm.Normal("drift", 0, 0.05) * (data["year"].values - 2000)

    def observe(self, log_mx, data):
        seen = np.log(data["deaths"] / data["exposure"]).values
        pm.StudentT("y", nu=30, mu=log_mx, sigma=pm.HalfNormal("noise", 0.2), observed=seen)


class Roots(Steady):
    def observe(self, log_mx, data):
        seen = np.sqrt(data["deaths"] / data["exposure"]).values
        pm.Normal("y", np.exp(log_mx / 2), pm.HalfNormal("noise", 0.1), observed=seen)


NOISY = made_up(ages=(60, 79), noise=0.0, cells=0.1)
OVERDISPERSED = pytest.mark.filterwarnings("ignore:.*The deaths vary from age to age")
BACKTEST = {"baselines": False, "method": "laplace", "draws": 100, "paths": 400, **QUIET}


@OVERDISPERSED
def test_backtests_of_true_models_cover_and_have_comparable_log_scores():
    counts = mpp.LeeCarter(likelihood="negative_binomial")
    models = {
        "counts": counts,
        "rates": mpp.LeeCarter(likelihood="lognormal"),
        "own": Steady(),
        "alike": mpp.Ensemble([counts, mpp.CBD(likelihood="negative_binomial")]),
        "mixed": mpp.Ensemble([counts, mpp.BayesianLeeCarter()]),
    }
    result = mpp.backtest(models, NOISY, [2009], cores=1, **BACKTEST)
    means = result.query("quantity == 'log_mx'").groupby("model")[["cover95", "log_score"]].mean()
    assert means["cover95"].between(0.9, 1).all(), means
    test = NOISY["deaths"].sel(year=slice(2010, None))
    entropy = float(stats.norm.entropy(scale=0.1) + np.log(test).mean())
    assert_allclose(means["log_score"], entropy, atol=0.25)


@OVERDISPERSED
def test_noise_of_an_unknown_quantity_is_refused_or_warned_of():
    with pytest.raises(mpp.DataError, match="y is not the deaths, the rates or the log rates"):
        mpp.rates(Roots().fit(NOISY, "laplace", draws=10, **QUIET), predictive=True)
    with pytest.warns(mpp.FitWarning, match="scored with Poisson noise, not the model's own"):
        mpp.backtest(Roots(), NOISY, [2009], cores=1, **BACKTEST)


def _drift(cores):
    return short_fit(mpp.LeeCarter(), DATA, cores=cores).posterior["drift"].values


def test_a_fit_in_a_daemon_runs_on_one_core(monkeypatch):
    alone = _drift(1)
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert_allclose(_drift(2), alone)


@pytest.mark.parametrize("method", ["mcmc", "laplace"])
def test_too_many_draws_are_refused(method):
    with pytest.raises(mpp.DataError, match="fewer draws"):
        mpp.LeeCarter().fit(DATA, method, draws=10**9)
