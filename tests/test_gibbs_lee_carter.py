"""The models of Pedroza and of Czado."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import mortality_pp as mpp
from mortality_pp._core.spec import to_json
from mortality_pp._numerics import linear
from mortality_pp._numerics.conjugate import truncated_normal
from mortality_pp._zoo.czado.step import Hyperparameters
from mortality_pp._zoo.pedroza import kernel as pedroza

from proofs import assert_agrees_with_nuts, assert_same_density, bound, geweke_passes
from support import QUIET, danes, point, population, reference, shared, thinned

SMALL = danes((70, 77), (1998, 2012))
TINY = danes((80, 82), (2006, 2011))
P = mpp.Prior
KINDS = [mpp.BayesianLeeCarter, mpp.CzadoLeeCarter]
FAST = {"mode": "FAST_COMPILE"}
SHORT = {"method": "laplace", "draws": 100, "chains": 2, **QUIET}
OVER = ("chain", "draw")


def _untidy():
    """Return data with a missing year, an empty cell and weights."""
    data = SMALL.drop_sel(year=2003).where(lambda d: (d["age"] != 72) | (d["year"] != 2010))
    return data.assign(weight=data["age"] / 70)


@pytest.mark.parametrize(
    "model",
    [
        mpp.BayesianLeeCarter(),
        mpp.BayesianLeeCarter("common", priors={"drift": P("Normal", mu=-1, sigma=0.1)}),
        mpp.CzadoLeeCarter(),
        mpp.CzadoLeeCarter([[4, 0], [0, 1e-4]], priors={"rho": P("Normal", mu=0.5, sigma=0.2)}),
    ],
)
def test_log_density_is_the_graphs_with_weights_and_gaps(model):
    assert_same_density(model, _untidy(), scatter=0.01)


@pytest.mark.parametrize(
    ("name", "model"), [("pedroza", mpp.BayesianLeeCarter()), ("czado", mpp.CzadoLeeCarter())]
)
def test_draws_agree_with_nuts(name, model):
    assert_agrees_with_nuts(name, model, danes((70, 77), (1990, 2012)))


def _conditioned(draw, log_height, count, rng):
    """Draw from a joint prior that is restricted to constraints: weigh by their density."""
    candidates = [draw() for _ in range(20 * count)]
    weights = special.softmax([log_height(*each) for each in candidates])
    return [candidates[i] for i in rng.choice(len(weights), count, p=weights)]


def _normal_height(gap, variance):
    return -0.5 * (gap**2 / variance + np.log(variance))


def test_geweke_pedroza():
    priors = {
        "alpha": P("Normal", mu=-2, sigma=0.1),
        "beta": P("Normal", mu=0.3, sigma=0.2),
        "drift": P("Normal", mu=-0.1, sigma=0.05),
        "innovation_variance": P("InverseGamma", alpha=4, beta=0.03),
        "observation_variance": P("InverseGamma", alpha=4, beta=0.03),
    }
    _, _, step, _ = bound(mpp.BayesianLeeCarter(priors=priors), TINY)
    target = step._target
    rng = np.random.default_rng(0)
    # The walk with its level removed, and then conditioned on its scale.
    centring = np.eye(6) - 1 / 6
    walk = centring @ np.tri(6)[:, 1:]
    trend = centring @ np.arange(6)
    rule, wanted = target.rules[1], target.wanted[1]
    pull = walk @ walk.T @ rule

    def draw():
        return rng.normal(-0.1, 0.05), 0.03 / rng.gamma(4)

    def log_height(drift, variance):
        return _normal_height(wanted - drift * rule @ trend, variance * rule @ pull)

    def states():
        for drift, variance in _conditioned(draw, log_height, 3000, rng):
            kappa = drift * trend + variance**0.5 * walk @ rng.standard_normal(5)
            kappa += pull * (wanted - rule @ kappa) / (rule @ pull)
            alpha = rng.normal(-2, 0.1, 3)
            beta = rng.normal(0.3, 0.2, 3)
            noise = 0.03 / rng.gamma(4, size=3)
            yield np.r_[alpha, beta, kappa, drift, np.log(variance), np.log(noise)]

    def mean_and_variance(state):
        alpha, beta, kappa = np.split(state[:12], [3, 6])
        return alpha[:, None] + np.outer(beta, kappa), np.exp(state[-3:, None])

    def simulate(state):
        mean, variance = mean_and_variance(state)
        return rng.normal(mean, variance**0.5)

    def advance(state, y):
        return pedroza.transitions(target._replace(y=y), state, 1, 2, rng)[0]

    def fit(state, y):
        mean, variance = mean_and_variance(state)
        return _normal_height(y - mean, variance).sum()

    assert geweke_passes(states(), simulate, advance, fit)


def test_geweke_czado():
    priors = {
        "exp_alpha": P("Gamma", alpha=50, beta=500),
        "gamma": P("Normal", mu=[20, -0.01], sigma=[0.1, 1e-4]),
        "sigma2_kappa": P("InverseGamma", alpha=5, beta=0.2),
        "sigma2_beta": P("InverseGamma", alpha=5, beta=0.5),
    }
    problem, _, step, _ = bound(mpp.CzadoLeeCarter(priors=priors), thinned(TINY, 10))
    target = step._target
    chart = step._space.chart
    estimated = problem.classical.design.free  # The kernel's values also hold constants.
    exposure = target.flat.cells.size
    lags = linalg.toeplitz(np.arange(6))
    step.rng = rng = np.random.default_rng(0)

    def draw():
        """Return the hyperparameters, and kappa's mean and root before its constraint."""
        hyper = Hyperparameters(
            rho=truncated_normal(0, 1.0, -1.0, 1.0, rng),
            standard_gamma=rng.standard_normal(2),
            sigma2_kappa=0.2 / rng.gamma(5),
            sigma2_beta=0.5 / rng.gamma(5),
        )
        root = hyper.sigma2_kappa**0.5 * np.tril(hyper.rho**lags)
        return hyper, np.r_[1, hyper.standard_gamma] @ target.trend, root

    def log_height(hyper, mean, root):
        of_kappa = _normal_height(mean.sum(), (root.sum(axis=0) ** 2).sum())
        return of_kappa + _normal_height(1, 3 * hyper.sigma2_beta)

    def positions():
        for hyper, mean, root in _conditioned(draw, log_height, 2000, rng):
            kappa = mean + root @ rng.standard_normal(6)
            pull = root @ root.sum(axis=0)
            kappa -= pull * kappa.sum() / pull.sum()
            beta = rng.normal(0, hyper.sigma2_beta**0.5, 3)
            beta += (1 - beta.sum()) / 3
            alpha = np.log(rng.gamma(50, 1 / 500, 3))
            values = chart.centre.copy()
            values[estimated] = np.r_[alpha, beta, kappa]
            yield np.r_[linear.to_coordinates(chart, values), hyper.coordinates()]

    def log_rates(position):
        alpha, beta, kappa = np.split(linear.to_values(chart, position[:-5])[estimated], [3, 6])
        return (alpha[:, None] + np.outer(beta, kappa)).ravel()

    def simulate(position):
        return 1.0 * rng.poisson(exposure * np.exp(log_rates(position)))

    def advance(position, deaths):
        cells = target.flat.cells._replace(response=deaths)
        step._target = target._replace(flat=target.flat._replace(cells=cells))
        step._warmup.step_size = 0.3
        return step.advance(position, 3)[0][-1]

    def fit(position, deaths):
        return stats.poisson.logpmf(deaths, exposure * np.exp(log_rates(position))).sum()

    assert geweke_passes(positions(), simulate, advance, fit)


@given(st.floats(-30, 30), st.floats(0.01, 10))
def test_truncated_normal_is_scipys(low, width):
    rng = np.random.default_rng(0)
    draws = [truncated_normal(0.0, 1.0, low, low + width, rng) for _ in range(1000)]
    assert stats.kstest(draws, stats.truncnorm(low, low + width).cdf).pvalue > 1e-5


def test_portugal_matches_the_independent_joint_gibbs():
    expected = reference("bayesmortalityplus")["cases"]["blc_portugal_v1.0.0"][
        "independent_joint_gibbs"
    ]
    data = mpp.read(shared("data/portugal_log_rates.csv"), values="log_mx")
    fit = mpp.BayesianLeeCarter().fit(data, **QUIET)
    draws = fit.posterior
    scale = (draws["kappa"].sel(year=2000) - draws["kappa"].sel(year=2015)) / 15
    powers = {"beta": 1, "kappa": -1, "drift": -1, "innovation_variance": -2}
    for name, entries in expected["parameters"].items():
        medians = (draws[name] * scale ** powers.get(name, 0)).median(("chain", "draw"))
        for label, (_, sd, _, median, _) in entries.items() if medians.ndim else [(None, entries)]:
            assert abs((medians.loc[int(label)] if label else medians) - median) < 0.2 * sd
    mx = mpp.rates(fit).sel(year=2015)
    for age, (median, lower, upper) in expected["life_expectancy_joint_curve_last_year"].items():
        ours = mpp.life_expectancy(mx, int(age), curtate=True, max_age=81).median()
        assert abs(ours - median) < 0.2 * (upper - lower) / 3.92
    yearly = mpp.improvement(mpp.rates(fit), average=True)
    assert_allclose(yearly, -np.expm1(-draws["beta"] * scale), atol=1e-12)


def test_czados_intervals_hold_the_french_maximum_likelihood_estimate():
    data = population("france_male.csv").sel(age=slice(0, 89), year=slice(1950, 2000))
    draws = mpp.CzadoLeeCarter().fit(data, **QUIET).posterior
    for ours, theirs in (("alpha", "a"), ("beta", "b1"), ("kappa", "k1")):
        lower, upper = draws[ours].quantile([0.025, 0.975], ("chain", "draw")).values
        estimate = reference("stmomo")["cases"]["france_LC"]["params"][theirs]
        assert ((lower < estimate) & (estimate < upper)).all()


def test_pedrozas_forecasts_are_paths_of_a_random_walk():
    fit = mpp.BayesianLeeCarter().fit(SMALL, **QUIET)
    steps = mpp.forecast_indexes(fit, 10, random_seed=1)["kappa"].diff("year")[..., -10:]
    shocks = (steps - fit.posterior["drift"]) / fit.posterior["innovation_variance"] ** 0.5
    assert_allclose([shocks.mean(), shocks.std()], [0, 1], atol=0.02)


def test_czados_forecasts_are_paths_of_an_autoregression():
    fit = mpp.CzadoLeeCarter().fit(SMALL, **QUIET)
    draws = fit.posterior
    kappa = mpp.forecast_indexes(fit, 10, random_seed=1)["kappa"]
    gaps = kappa - draws["gamma"][..., 0] - draws["gamma"][..., 1] * kappa["year"]
    shocks = ((gaps - draws["rho"] * gaps.shift(year=1)) / draws["sigma2_kappa"] ** 0.5)[..., -10:]
    assert_allclose([shocks.mean(), shocks.std()], [0, 1], atol=0.02)
    expected = np.exp(draws["alpha"] + draws["beta"] * kappa[..., -10:])
    assert_allclose(mpp.forecast(fit, 10, random_seed=1), expected)


@pytest.mark.parametrize("model", [mpp.BayesianLeeCarter("common"), mpp.CzadoLeeCarter()])
def test_the_other_methods_are_near_the_posterior(model):
    data = danes((60, 79))
    exact, rough, best = (
        model.fit(data, method, **QUIET).posterior["beta"] for method in ("mcmc", "laplace", "mle")
    )
    assert_allclose(rough.std(OVER), exact.std(OVER), rtol=0.15)
    assert abs((best.mean(OVER) - exact.mean(OVER)) / exact.std(OVER)).max() < 0.5


@pytest.mark.parametrize("model", [mpp.BayesianLeeCarter("common"), *(kind() for kind in KINDS)])
def test_the_check_passes_on_the_samplers_own_fit(model):
    mpp.testing.check_model(model, _untidy(), method="mcmc")


@pytest.mark.parametrize("kind", KINDS)
def test_prior_draws_are_finite_and_keep_the_constraints(kind):
    graph = kind().build(SMALL)
    options = {"model": graph, "random_seed": 1, "compile_kwargs": FAST}
    sampled = pm.sample_prior_predictive(100, **options)
    for name, values in (*sampled.prior.items(), *sampled.prior_predictive.items()):
        assert np.isfinite(values).all(), name
    beta, kappa = sampled.prior["beta"], sampled.prior["kappa"]
    assert_allclose(beta.sum("age"), 1)
    assert_allclose(kappa.sum("year") / abs(kappa).sum("year"), 0, atol=1e-12)


def _draws_given(graph, name, **given):
    fixed = pm.do(graph, given)
    return pm.draw(fixed[name], 1000, random_seed=1, **FAST)


def _assert_conditioned_normal(draws, mean, covariance, rules, wanted):
    """Compare with the textbook normal, given rules @ x = wanted."""
    gain = covariance @ rules.T @ np.linalg.inv(rules @ covariance @ rules.T)
    mean = mean + gain @ (wanted - rules @ mean)
    variances, directions = linalg.eigh(covariance - gain @ rules @ covariance)
    free = slice(len(rules), None)
    standard = (draws - mean) @ directions[:, free] / variances[free] ** 0.5
    error = len(draws) ** -0.5
    assert_allclose(draws @ rules.T - wanted, 0, atol=1e-9)
    assert_allclose(standard.mean(axis=0), 0, atol=4.5 * error)
    assert_allclose(np.cov(standard.T), np.eye(standard.shape[1]), atol=4.5 * 2**0.5 * error)


def test_czados_vectors_are_drawn_from_their_conditioned_normals():
    graph = mpp.CzadoLeeCarter().build(TINY)
    beta = _draws_given(graph, "beta", sigma2_beta=0.25)
    _assert_conditioned_normal(beta, np.zeros(3), 0.25 * np.eye(3), np.ones((1, 3)), 1)
    kappa = _draws_given(graph, "kappa", gamma=np.array([1005, -0.5]), rho=0.75, sigma2_kappa=4.0)
    root = 2 * linalg.toeplitz(0.75 ** np.arange(6), np.zeros(6))
    trend = 1005 - 0.5 * TINY["year"].values
    _assert_conditioned_normal(kappa, trend, root @ root.T, np.ones((1, 6)), 0)


def test_pedrozas_index_is_drawn_from_its_conditioned_walk():
    model = mpp.BayesianLeeCarter()
    estimate = point(model.fit(TINY, "mle").posterior["kappa"]).values
    given = {"drift_raw": -2.0, "innovation_variance_raw": 0.25}
    kappa = _draws_given(model.build(TINY), "kappa_raw", **given)
    time = np.arange(6)
    covariance = 1e5 + 0.25 * np.minimum.outer(time, time)  # The walk's start is flat.
    rules = np.array([np.ones(6), estimate])
    _assert_conditioned_normal(kappa, -2.0 * time, covariance, rules, rules @ estimate)


@pytest.mark.parametrize(
    ("name", "prior", "law"),
    [
        ("rho", P("Normal", mu=0.5, sigma=1), stats.norm(0.5, 1)),
        ("rho", P("Laplace", mu=0.5, b=1), stats.laplace(0.5, 1)),
        ("rho", P("Beta", alpha=4, beta=2), stats.beta(4, 2)),
        ("rho", P("HalfNormal", sigma=1), stats.halfnorm()),
        ("exp_alpha", P("Gamma", alpha=0.5, beta=3), stats.gamma(0.5, scale=1 / 3)),
        ("exp_alpha", P("LogNormal", mu=-2, sigma=1), stats.lognorm(1, scale=np.exp(-2))),
        ("exp_alpha", P("Normal", mu=0.1, sigma=0.1), stats.norm(0.1, 0.1)),
    ],
)
def test_czados_priors_are_cut_to_what_the_parameter_can_be(name, prior, law):
    graph = mpp.CzadoLeeCarter(priors={name: prior}).build(TINY)
    variable = graph[name.removeprefix("exp_")]
    draws = pm.draw(variable, 300, random_seed=1, **FAST)
    value = variable.type()
    density = pm.logp(variable, value).sum()
    heights = np.array([density.eval({value: each}, **FAST) for each in draws[:3]])
    lower, upper = (-1, 1) if name == "rho" else (0, np.inf)
    if name == "exp_alpha":
        heights -= draws[:3].sum(axis=1)
        draws = np.exp(draws)
    assert np.ptp(heights - law.logpdf(draws[:3]).reshape(3, -1).sum(axis=1)) < 1e-9
    shares = (law.cdf(draws) - law.cdf(lower)) / (law.cdf(upper) - law.cdf(lower))
    assert stats.kstest(shares.ravel(), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("kind", KINDS)
def test_a_subclass_adds_a_covariate_to_its_parents_forecast(kind):
    class WithHeat(kind):
        def log_rates(self, data):
            return super().log_rates(data) + pm.Normal("effect", 0, 0.1) * data["heat"].values

    heat = xr.DataArray(np.random.default_rng(0).normal(size=20), {"year": np.arange(1998, 2018)})
    future = heat.sel(year=slice(2013, None))
    fit = WithHeat().fit(SMALL.assign(heat=heat), **SHORT)
    draws = fit.posterior
    options = {"covariates": future.to_dataset(name="heat"), "random_seed": 1}

    kappa = mpp.forecast_indexes(fit, 5, **options)["kappa"]
    expected = np.exp(draws["alpha"] + draws["beta"] * kappa + draws["effect"] * future)
    assert_allclose(mpp.forecast(fit, 5, **options), expected)
    as_parent = fit.copy()
    as_parent.posterior.attrs = draws.attrs | {"model": to_json(kind())}
    assert_allclose(kappa, mpp.forecast_indexes(as_parent, 5, random_seed=1)["kappa"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_subclass_can_change_the_likelihood(kind):
    class Robust(kind):
        def observe(self, log_mx, data):
            seen = np.log(data["deaths"] / data["exposure"]).values
            pm.StudentT("log_mx", nu=4, mu=log_mx, sigma=pm.HalfNormal("noise", 0.1), observed=seen)

    mpp.testing.check_model(Robust(), SMALL)


@pytest.mark.parametrize("kind", KINDS)
def test_mle_refuses_a_misspelt_prior(kind):
    with pytest.raises(ValueError, match="no prior named drfit"):
        kind().fit(SMALL, "mle", priors={"drfit": P("Normal", mu=0, sigma=1)})


def _exactly(kappa):
    """Return data that the model fits without error."""
    log_mx = -4 + np.outer([0.2, 0.3, 0.5], kappa)
    exposure = xr.DataArray(
        np.full(log_mx.shape, 1e5), {"age": [70, 71, 72], "year": 1990 + np.arange(len(kappa))}
    )
    return xr.Dataset({"deaths": exposure * np.exp(log_mx), "exposure": exposure})


@pytest.mark.parametrize(
    ("kind", "kappa", "message", "names"),
    [
        (mpp.CzadoLeeCarter, -0.05 * np.arange(20), "sigma2_kappa is 0", "sigma2_kappa"),
        (mpp.CzadoLeeCarter, -(1.2 ** np.arange(-40, 1)), "rho is held at 0.99", "rho"),
        (
            mpp.BayesianLeeCarter,
            -0.05 * np.arange(20),
            "innovation_variance is 0; observation_variance is 0 at age 70, 71, 72",
            "innovation_variance, observation_variance",
        ),
    ],
)
def test_an_estimate_on_a_bound_says_so(kind, kappa, message, names):
    with pytest.warns(mpp.FitWarning, match=message):
        fit = kind().fit(_exactly(kappa), "mle")
    assert names in fit.posterior.attrs["on_bounds"]
    assert "on_bounds" not in kind().fit(SMALL, "mle").posterior.attrs


@pytest.mark.parametrize("kind", KINDS)
def test_mle_takes_a_tiny_weight_as_nearly_none(kind):
    is_spoilt = (SMALL["age"] == 72) & (SMALL["year"] == 2005)
    data = SMALL.assign(deaths=SMALL["deaths"] * xr.where(is_spoilt, 3, 1))
    without, nearly, counted = (
        mpp.rates(kind().fit(data.assign(weight=xr.where(is_spoilt, weight, 1.0)), "mle"))
        for weight in (0.0, 1e-6, 1.0)
    )
    assert_allclose(nearly, without, rtol=1e-4)
    assert abs(counted / without - 1).max() > 0.1
