"""The models of Pedroza and of Czado."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import mortality_pp as mpp
from mortality_pp._numerics import linear
from mortality_pp._numerics.conjugate import truncated_normal
from mortality_pp._surface.kernels import surface
from mortality_pp._zoo.czado import kernel as czado
from mortality_pp._zoo.pedroza import kernel as pedroza

from proofs import assert_agrees_with_nuts, assert_same_density, bound, geweke_passes
from support import QUIET, danes, population, reference, shared, thinned

SMALL = danes((70, 77), (1998, 2012))
TINY = danes((80, 82), (2006, 2011))
P = mpp.Prior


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
    data = SMALL.drop_sel(year=2003).where(lambda d: (d["age"] != 72) | (d["year"] != 2010))
    assert_same_density(model, data.assign(weight=data["age"] / 70), scatter=0.01)


@pytest.mark.parametrize("model", [mpp.BayesianLeeCarter(), mpp.CzadoLeeCarter()])
def test_draws_agree_with_nuts(model):
    assert_agrees_with_nuts(model, danes((70, 77), (1990, 2012)))


def _conditioned(draw, height, count, rng):
    """Draw from a joint prior that is restricted to constraints: weigh by their density."""
    candidates = [draw() for _ in range(20 * count)]
    weights = special.softmax([height(*each) for each in candidates])
    return [candidates[i] for i in rng.choice(len(weights), count, p=weights)]


def test_geweke_pedroza():
    priors = {"alpha": P("Normal", mu=-2, sigma=0.1), "beta": P("Normal", mu=0.3, sigma=0.2)}
    priors |= {"drift": P("Normal", mu=-0.1, sigma=0.05)}
    priors |= dict.fromkeys(
        ("innovation_variance", "observation_variance"), P("InverseGamma", alpha=4, beta=0.03)
    )
    _, _, step, _ = bound(mpp.BayesianLeeCarter(priors=priors), TINY)
    target, rng, times = step._target, np.random.default_rng(0), np.arange(6)
    # The walk with its level removed, and then conditioned on its scale.
    centring = np.eye(6) - 1 / 6
    walk, trend, rule = centring @ np.tri(6)[:, 1:], centring @ times, target.rules[1]

    def height(drift, variance):
        return -0.5 * (
            (target.wanted[1] - drift * rule @ trend) ** 2 / (variance * ((rule @ walk) ** 2).sum())
            + np.log(variance)
        )

    def states():
        for drift, variance in _conditioned(
            lambda: (rng.normal(-0.1, 0.05), 0.03 / rng.gamma(4)), height, 3000, rng
        ):
            kappa, pull = (
                drift * trend + variance**0.5 * walk @ rng.standard_normal(5),
                walk @ walk.T @ rule,
            )
            kappa += pull * (target.wanted[1] - rule @ kappa) / (rule @ pull)
            yield np.r_[
                rng.normal(-2, 0.1, 3),
                rng.normal(0.3, 0.2, 3),
                kappa,
                drift,
                np.log(np.r_[variance, 0.03 / rng.gamma(4, size=3)]),
            ]

    def simulate(state):
        return rng.normal(
            state[:3, None] + np.outer(state[3:6], state[6:12]), np.exp(state[-3:, None] / 2)
        )

    def advance(state, y):
        return pedroza.transitions(target._replace(y=y), state, 1, 2, rng)[0]

    def fit(state, y):
        mean = state[:3, None] + np.outer(state[3:6], state[6:12])
        return (-0.5 * ((y - mean) ** 2 / np.exp(state[-3:, None]) + state[-3:, None])).sum()

    assert geweke_passes(states(), simulate, advance, fit)


def test_geweke_czado():
    priors = {
        "exp_alpha": P("Gamma", alpha=50, beta=500),
        "gamma": P("Normal", mu=[20, -0.01], sigma=[0.1, 1e-4]),
    }
    priors |= {
        "sigma2_kappa": P("InverseGamma", alpha=5, beta=0.2),
        "sigma2_beta": P("InverseGamma", alpha=5, beta=0.5),
    }
    _, _, step, _ = bound(mpp.CzadoLeeCarter(priors=priors), thinned(TINY, 10))
    target, chart, rng = step._target, step._space.chart, np.random.default_rng(0)
    step.rng, (alpha, beta, kappa) = rng, czado._places(target)

    def draw():
        rho = truncated_normal(0, 1.0, -1.0, 1.0, rng)
        z, variances = rng.standard_normal(2), np.array([0.2, 0.5]) / rng.gamma(5, size=2)
        root = variances[0] ** 0.5 * linalg.toeplitz(rho ** np.arange(6), np.zeros(6))
        return z, rho, variances, np.r_[1, z] @ target.trend, root

    def height(z, rho, variances, mean, root):
        spreads = np.array([(root.sum(axis=0) ** 2).sum(), 3 * variances[1]])
        return -0.5 * (np.array([mean.sum() ** 2, 1]) / spreads + np.log(spreads)).sum()

    def positions():
        for z, rho, variances, mean, root in _conditioned(draw, height, 2000, rng):
            values, path, pull = (
                chart.centre.copy(),
                mean + root @ rng.standard_normal(6),
                root @ root.sum(axis=0),
            )
            loadings = rng.normal(0, variances[1] ** 0.5, 3)
            values[alpha : alpha + 3] = np.log(rng.gamma(50, 1 / 500, 3))
            values[beta : beta + 3] = loadings + (1 - loadings.sum()) / 3
            values[kappa : kappa + 6] = path - pull * path.sum() / pull.sum()
            yield np.r_[
                linear.to_coordinates(chart, values), z, 2 * np.arctanh(rho), np.log(variances)
            ]

    def simulate(position):
        eta = surface.predictor(target.flat.surface, linear.to_values(chart, position[:-5]))
        return 1.0 * rng.poisson(target.flat.cells.size * np.exp(eta))

    def advance(position, deaths):
        step._target = target._replace(
            flat=target.flat._replace(cells=target.flat.cells._replace(response=deaths))
        )
        step._warmup.step_size = 0.3
        return step.advance(position, 3)[0][-1]

    def fit(position, deaths):
        eta = surface.predictor(target.flat.surface, linear.to_values(chart, position[:-5]))
        return deaths @ eta - target.flat.cells.size @ np.exp(eta)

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


def test_forecasts_are_paths_of_each_models_process():
    fit = mpp.BayesianLeeCarter().fit(SMALL, **QUIET)
    steps = mpp.forecast_indexes(fit, 10, random_seed=1)["kappa"].diff("year")[..., -10:]
    shocks = (steps - fit.posterior["drift"]) / fit.posterior["innovation_variance"] ** 0.5
    assert_allclose([shocks.mean(), shocks.std()], [0, 1], atol=0.02)
    fit = mpp.CzadoLeeCarter().fit(SMALL, **QUIET)
    p, kappa = fit.posterior, mpp.forecast_indexes(fit, 10, random_seed=1)["kappa"]
    gaps = kappa - p["gamma"][..., 0] - p["gamma"][..., 1] * kappa["year"]
    shocks = ((gaps - p["rho"] * gaps.shift(year=1)) / p["sigma2_kappa"] ** 0.5)[..., -10:]
    assert_allclose([shocks.mean(), shocks.std()], [0, 1], atol=0.02)
    assert_allclose(
        mpp.forecast(fit, 10, random_seed=1), np.exp(p["alpha"] + p["beta"] * kappa[..., -10:])
    )


@pytest.mark.parametrize("model", [mpp.BayesianLeeCarter("common"), mpp.CzadoLeeCarter()])
def test_the_other_methods_are_near_the_posterior(model):
    data = danes((60, 79))
    exact, rough, best = (
        model.fit(data, method, **QUIET).posterior["beta"] for method in ("mcmc", "laplace", "mle")
    )
    over = ("chain", "draw")
    assert_allclose(rough.std(over), exact.std(over), rtol=0.15)
    assert abs((best.mean(over) - exact.mean(over)) / exact.std(over)).max() < 0.5
