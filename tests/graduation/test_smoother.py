"""The dynamic linear model, against its closed form."""

import dataclasses

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import mortality_pp as mpp
from mortality_pp._zoo.dlm.lognormal import LognormalProblem

from proofs import (
    assert_agrees_with_nuts,
    assert_same_density,
    bound,
    geweke_passes,
)
from support import QUIET, danes, point, population, reference, thinned

YEAR = danes((40, 65)).sel(year=2012)
THIN = thinned(danes((60, 84)).sel(year=2012), 200)
QUADRATIC = {"F": [1, 0, 0], "G": [[1, 1, 0], [0, 1, 1], [0, 0, 1]]}


def _usa(year):
    return population("usa.csv").sel(sex="total", year=year, age=slice(0, 80))


@pytest.mark.parametrize(
    ("case", "year", "discount"),
    [
        ("usa1980", 1980, 0.85),
        ("usa2019", 2019, 0.85),
        ("age_varying_discount_usa2019", 2019, [0.8] * 36 + [0.9] * 45),
    ],
)
def test_matches_the_closed_form(case, year, discount):
    exact = reference("bayesmortalityplus")["cases"][f"dlm_{case}_v1.0.0"][
        "independent_closed_form"
    ]
    model = mpp.DLMSmoother(discount)
    best, draws = model.fit(_usa(year), method="mle"), model.fit(_usa(year), **QUIET).posterior
    scale = exact["V_inverse_gamma_scale"]
    assert best.posterior["V"].item() == pytest.approx(scale / 40.5, rel=1e-5)
    assert mpp.goodness_of_fit(best)["npar"] - 1 == pytest.approx(exact["effective_df"], rel=1e-4)
    assert (
        stats.kstest(draws["V"].values.ravel(), stats.invgamma(40.5, scale=scale).cdf).pvalue > 1e-4
    )
    for name in ("level", "slope"):
        for age, (location, spread) in exact[f"{name}_location_and_scale"].items():
            assert best.posterior[name].sel(age=int(age)).item() == pytest.approx(
                location, rel=1e-5
            )
            sample = draws[name].sel(age=int(age)).values.ravel()
            assert stats.kstest(sample, stats.t(81, location, spread).cdf).pvalue > 1e-5
    pair = draws["level"].sel(age=[40, 41]).values.reshape(-1, 2).T
    assert np.corrcoef(pair)[0, 1] == pytest.approx(
        exact["correlation_of_level_ages_40_41"], abs=0.02
    )


def test_extrapolation_matches_the_closed_form():
    case = reference("bayesmortalityplus")["cases"]["dlm_predict_usa2019_v1.0.0"]
    expected = case["independent_closed_form"]["qx_predictive"]
    fit = mpp.DLMSmoother().fit(_usa(2019), draws=4000, **QUIET)
    q = mpp.qx(mpp.rates(fit, list(map(int, expected)), predictive=True, random_seed=1))
    assert_allclose(
        q.quantile([0.5, 0.025, 0.975], ("chain", "draw")).T, list(expected.values()), rtol=0.025
    )
    assert mpp.rates(fit, [90]).equals(mpp.rates(fit, [85, 90, 95]).sel(age=[90]))


@pytest.mark.parametrize(
    "model",
    [
        mpp.DLMSmoother(priors={"V": mpp.Prior("InverseGamma", alpha=3, beta=0.1)}),
        mpp.DLMSmoother(0.9, **QUADRATIC, initial_mean=[-6, 0, 0], initial_covariance=100),
        mpp.DLMSmoother([0.8] * 5 + [1] * 5 + [0.9] * 14),
        mpp.DLMSmoother(likelihood="poisson"),
        mpp.DLMSmoother([0.8] * 10 + [1] * 14, "poisson"),
    ],
)
def test_log_density_is_the_graphs_with_weights_and_missing_ages(model):
    data = YEAR.drop_sel(age=[50, 51])
    assert_same_density(model, data.assign(weight=0.5 + data["age"] / 50), scatter=0.3)


@pytest.mark.parametrize(("likelihood", "data"), [("lognormal", YEAR), ("poisson", THIN)])
def test_draws_agree_with_nuts(likelihood, data):
    assert_agrees_with_nuts(
        f"dlm_{likelihood}", mpp.DLMSmoother(0.7, likelihood), data.isel(age=slice(12))
    )


def _by_the_card(discounts, V):
    """Return the mean and covariance of all the states, from a start of N((-5, 0.1), 4 V I)."""
    G = np.array([[1.0, 1], [0, 1]])
    filtered = 4 * np.eye(2)
    mean = np.array([-5, 0.1])
    roots = [np.linalg.cholesky(filtered)]
    means, rows = [], []
    row = np.eye(2, 2 + 2 * len(discounts))
    for x, discount in enumerate(discounts):
        roots.append(np.linalg.cholesky(filtered) * np.sqrt((1 - discount) / discount))
        predicted = G @ filtered @ G.T + roots[-1] @ roots[-1].T
        filtered = predicted - np.outer(predicted[0], predicted[0]) / (predicted[0, 0] + 1)
        mean = G @ mean
        row = G @ row + np.eye(*row.shape, k=2 + 2 * x)
        means.append(mean)
        rows.append(row)
    root = np.vstack(rows) @ linalg.block_diag(*roots)
    return np.concatenate(means), V * root @ root.T


@pytest.mark.parametrize("discounts", [[0.8, 0.6, 0.9, 0.7], [0.8, 0.6, 1, 0.7]])
def test_the_states_prior_has_the_cards_density_and_draws(discounts):
    model = mpp.DLMSmoother(discounts, initial_mean=[-5, 0.1], initial_covariance=4)
    graph = pm.do(model.build(YEAR.isel(age=slice(4))), {"V": 0.3})
    mean, covariance = _by_the_card(discounts, V=0.3)
    draws = pm.draw(graph["state"], 2000, random_seed=1, mode="FAST_COMPILE")

    free = np.repeat(np.array(discounts) < 1, 2)
    root = np.linalg.cholesky(covariance[np.ix_(free, free)])
    white = np.linalg.solve(root, (draws.reshape(2000, -1) - mean)[:, free].T)
    assert_allclose(white @ white.T / 2000, np.eye(free.sum()), atol=4.5 * (2 / 2000) ** 0.5)
    if not free.all():
        assert_allclose(draws[:, 2], draws[:, 1] @ [[1, 0], [1, 1]])

    expected = stats.multivariate_normal(mean[free], root @ root.T).logpdf(draws[0].ravel()[free])
    assert pm.logp(graph["state"], draws[0]).eval(mode="FAST_COMPILE") == pytest.approx(expected)


@pytest.mark.parametrize("method", ["mle", "laplace", "mcmc"])
def test_the_unit_of_the_weights_only_scales_v(method):
    fits = [
        mpp.DLMSmoother(1, initial_covariance=1e6 / weight).fit(
            YEAR.assign(weight=0 * YEAR["deaths"] + weight), method, **QUIET
        )
        for weight in (1, 1e6)
    ]
    assert_allclose(1e6 * fits[0].posterior["V"], fits[1].posterior["V"], rtol=1e-6)
    predicted = [mpp.rates(fit, [50, 70], predictive=True, random_seed=1) for fit in fits]
    assert_allclose(*predicted, rtol=1e-6)


@pytest.mark.parametrize("likelihood", ["lognormal", "poisson"])
def test_geweke(likelihood):
    prior = mpp.Prior("InverseGamma", alpha=4, beta=0.3)
    model = mpp.DLMSmoother(
        0.7,
        likelihood,
        initial_mean=[-4, 0.1],
        initial_covariance=np.diag([0.2, 0.01]),
        priors={"V": prior},
    )
    problem, graph, step, _ = bound(model, thinned(YEAR.isel(age=slice(-5, None)), 50))
    rng = np.random.default_rng(0)
    counts = likelihood == "poisson"
    evolution = problem.evolution

    # A position here is the states and log V, since the lognormal's scores depend on the data.
    def from_prior():
        v = 0.3 / rng.gamma(4)
        covariance = evolution.first_covariance * (1 if counts else v)
        states = [rng.multivariate_normal(evolution.first_mean, covariance)]
        for shock in evolution.W:
            states.append(rng.multivariate_normal(evolution.G @ states[-1], v * shock))
        return np.append(states, np.log(v))

    def simulate(position):
        level = position[:-1:2]
        if counts:
            return 1.0 * rng.poisson(problem.cells.size * np.exp(level))
        return rng.normal(level, np.exp(position[-1] / 2))

    def given(y):
        if counts:
            step._target = step._target._replace(cells=step._target.cells._replace(response=y))
            return step, problem.coordinates
        cells = dataclasses.replace(problem.cells, response=y)
        changed = LognormalProblem(problem.F, evolution, prior, cells, is_trend=True)
        return changed.step(graph, 0, 1), changed.coordinates

    def advance(position, y):
        sampler, coordinates = given(y)
        sampler.rng = rng
        values = (position[:-1] - coordinates.centre.ravel()) @ coordinates._dual
        start = np.append(coordinates.scores(values, np.exp(position[-1])), position[-1])
        end = sampler.advance(start, 3)[0][-1]
        return np.append(coordinates.states(end[:-1], np.exp(end[-1])), end[-1])

    def fit(position, y):
        level, log_v = position[:-1:2], position[-1]
        if counts:
            return -special.kl_div(y, problem.cells.size * np.exp(level)).sum()
        return -0.5 * ((y - level) ** 2 / np.exp(log_v) + log_v).sum()

    assert geweke_passes((from_prior() for _ in range(2000)), simulate, advance, fit)


def test_a_discount_of_one_is_a_straight_line():
    fit, logs = (
        mpp.DLMSmoother(1, initial_covariance=1e8).fit(YEAR, **QUIET),
        np.log(YEAR["deaths"] / YEAR["exposure"]),
    )
    slopes = fit.posterior["level"].diff("age")
    assert_allclose(slopes.std("age"), 0, atol=1e-9)
    assert slopes.mean() == pytest.approx(np.polyfit(YEAR["age"], logs, 1)[0], abs=2e-4)


def test_a_missing_row_is_an_empty_cell():
    empty = YEAR.where(YEAR["age"] != 50)
    frame = YEAR.drop_sel(age=50).reset_coords(drop=True).to_dataframe()
    fits = [mpp.DLMSmoother().fit(data, **QUIET) for data in (empty, frame)]
    assert_allclose(*map(mpp.rates, fits))


def test_zero_deaths_warn_in_the_lognormal_and_count_in_the_poisson():
    data = danes(sex="female").sel(year=2012)
    with pytest.warns(mpp.DataWarning, match="no deaths.*poisson"):
        biased = mpp.DLMSmoother().fit(data, **QUIET)
    fit = mpp.DLMSmoother(likelihood="poisson").fit(data, **QUIET)
    expected = (mpp.rates(fit) * data["exposure"]).sum("age")
    assert expected.mean() == pytest.approx(float(data["deaths"].sum()), rel=1e-3)
    assert (biased.constant_data["weight"].sum(), point(mpp.rates(fit)).size) == (98, 100)
