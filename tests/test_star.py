"""The spatial-temporal autoregression. Its agreement with demofit is in test_demofit.py."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mortality_pp as mpp
from mortality_pp._errors import listing
from mortality_pp._zoo.star import kernel

from proofs import assert_agrees_with_nuts, assert_same_density, geweke_passes
from support import QUIET, danes, point, short_fit

pytestmark = pytest.mark.filterwarnings("ignore:The estimate lies on a bound")
FAST = {"mode": "FAST_COMPILE"}


def _untidy():
    """Return data with an empty cell and weights."""
    data = danes((70, 75), (1995, 2012))
    data["deaths"][1, 5] = np.nan
    return data.assign(weight=data["year"] / 1000)


def test_log_density_is_the_graphs():
    assert_same_density(mpp.STAR(), _untidy())


def test_draws_agree_with_nuts():
    assert_agrees_with_nuts("star", mpp.STAR(), danes((70, 74), (1990, 2012)))


def test_geweke():
    rng = np.random.default_rng(0)
    years = 6
    # mu is Normal(0, 0.1), and sigma2 is InverseGamma(4, 0.03).
    priors = np.tile([0.0, 100, 4, 0.03], (3, 1))
    is_free = np.array([[1, 1, 1], [0, 1, 1], [0, 0, 1], [1, 1, 1]], bool)

    def from_prior():
        a, b, _ = rng.dirichlet([1, 1, 1])
        return np.r_[rng.normal(0, 0.1, 3), rng.random(), a, b, np.log(0.03 / rng.gamma(4, size=3))]

    def state_at(position):
        state = np.zeros(is_free.shape)
        state[is_free] = position
        return state

    def simulate(position):
        mu, a, b, log_variance = state_at(position)
        y = np.array([0, 0.2, 0.5])
        rows = []
        for _ in range(years):
            one_below = y[[0, 0, 1]] - y
            two_below = y[[0, 1, 0]] - y
            change = rng.normal(mu + a * one_below + b * two_below, np.exp(log_variance / 2))
            rows.append([np.ones(3), one_below, two_below, change])
            y = y + change
        return np.einsum("tix,tjx->xij", rows, rows).copy()

    def advance(position, moments):
        target = kernel.Target(moments=moments, priors=priors)
        (state,) = kernel.transitions(target, state_at(position), 1, 2, rng)
        return state[is_free]

    def fit(position, moments):
        mu, a, b, log_variance = state_at(position)
        weights = np.column_stack([-mu, -a, -b, np.ones(3)])
        squares = np.einsum("xi,xij,xj->x", weights, moments, weights)
        return -0.5 * (squares / np.exp(log_variance) + years * log_variance).sum()

    assert geweke_passes((from_prior() for _ in range(3000)), simulate, advance, fit)


def test_the_check_passes_on_the_samplers_own_fit():
    mpp.testing.check_model(mpp.STAR(), _untidy(), method="mcmc")


def test_pymcs_replicates_have_the_width_of_the_errors():
    data = danes((70, 77), (1998, 2012))
    fit = short_fit(mpp.STAR(), data, draws=200)
    graph = mpp.STAR().build(data)
    sampled = pm.sample_posterior_predictive(fit, model=graph, compile_kwargs=FAST, **QUIET)
    replicates = sampled.posterior_predictive["log_mx"].values.reshape(2, 200, 8, 14)
    errors = (np.log(mpp.rates(fit))[..., 1:] - replicates) / fit.posterior["sigma2"] ** 0.5
    assert_allclose([errors.mean(), errors.std()], [0, 1], atol=0.02)


def test_prior_draws_are_finite_and_uniform_on_the_simplex():
    graph = mpp.STAR().build(_untidy())
    a, b, sigma2 = pm.draw([graph["a"], graph["b"], graph["sigma2"]], 500, random_seed=1, **FAST)
    assert np.isfinite(sigma2).all()
    assert stats.kstest(a[:, 1], "uniform").pvalue > 1e-4
    for weight in (a, b, 1 - a - b):
        assert stats.kstest(weight[:, 2:].ravel(), stats.beta(1, 2).cdf).pvalue > 1e-4


def test_the_graphs_rates_are_the_fits_wherever_last_year_was_observed():
    data = _untidy()
    fit = mpp.STAR().fit(data, "mle")
    with pm.Model() as graph:
        log_mx = mpp.STAR().log_rates(data)
    values = {each: point(fit.posterior[each.name]).values for each in graph.free_RVs}
    expected = np.log(point(mpp.rates(fit)).values)
    expected[1:4, 6] = np.nan  # The three cells that follow the empty one.
    assert_allclose(log_mx.eval(values, **FAST), expected)


@pytest.mark.parametrize("method", ["log_rates", "observe"])
def test_a_changed_graph_is_refused(method):
    changed = type("Changed", (mpp.STAR,), {method: lambda *arguments: 0})()
    for use in (changed.fit, changed.build):
        with pytest.raises(TypeError, match=f"overrides {method}, but STAR cannot be extended"):
            use(_untidy())


def test_shocks_have_the_residuals_covariance():
    fit = mpp.STAR().fit(danes((70, 75)), method="mle")
    data = fit.constant_data
    errors = np.log(data["deaths"] / data["exposure"] / point(mpp.rates(fit)))
    paths = np.log(mpp.forecast(fit, 1, paths=40_000, random_seed=1))[0, :, :, 0]
    assert_allclose(np.cov(paths.T), np.cov(errors[:, 1:]), atol=6e-5)


def test_forecasts_go_past_a_zero_in_the_last_year():
    with pytest.warns(mpp.DataWarning, match="no deaths"):
        fit = mpp.STAR().fit(danes((0, 20), (1974, 2008)), **QUIET)
    assert np.isfinite(mpp.forecast(fit, 3, include_past=True, random_seed=1)).all()


def test_mle_refuses_a_misspelt_prior():
    with pytest.raises(ValueError, match="no prior named sigma"):
        mpp.STAR().fit(_untidy(), "mle", priors={"sigma": mpp.Prior("HalfNormal", sigma=1)})


def test_weights_on_the_simplexs_edge_are_named():
    with pytest.warns(mpp.FitWarning, match="lies on a bound") as caught:
        fit = mpp.STAR().fit(danes((60, 75)), "mle")
    a, b = (point(fit.posterior[name]).to_series() for name in ("a", "b"))
    gaps = {"a is 0": a.loc[61:], "b is 0": b.loc[62:], "a + b is 1": 1 - a - b}
    for finding, gap in gaps.items():
        ages = gap.index[gap.abs() < 1e-9]
        assert (f"{finding} at age {listing(ages)}" in str(caught[0].message)) == (ages.size > 0)
    assert "a + b" in fit.posterior.attrs["on_bounds"]


@pytest.mark.parametrize("weight", [0.01, 5.0])
def test_least_squares_depends_only_on_the_ratios_of_weights(weight):
    data = _untidy()
    plain = mpp.STAR().fit(data, "mle").posterior
    scaled = mpp.STAR().fit(data.assign(weight=weight * data["weight"]), "mle").posterior
    for name in ("mu", "a", "b", "sigma2"):
        assert_allclose(scaled[name], plain[name], atol=1e-9)
