"""Several populations together."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mortality_pp as mpp

from proofs import assert_agrees_with_nuts, assert_same_density
from support import QUIET, danes, point, short_fit, thinned
from surface_proofs import assert_density_is, log_ar1, log_scale_prior, surface_geweke_passes

BOTH = danes((60, 89), sex=None)
SMALL = danes((70, 76), (2000, 2012), None)
FOUR = xr.concat(
    [SMALL, SMALL.assign(deaths=SMALL["deaths"].copy(data=SMALL["deaths"].values[:, ::-1]))],
    xr.DataArray(["a", "b"], dims="land", name="land"),
)
MODELS = [
    mpp.LiLee(),
    mpp.LiLee(True, likelihood="negative_binomial", specific_process=mpp.ARIMA(1, 0, 0)),
    mpp.CommonAgeEffect(likelihood="binomial"),
    mpp.CommonAgeEffect(False, likelihood="lognormal"),
]


@pytest.mark.parametrize("model", MODELS)
def test_log_density_is_the_graphs(model):
    assert_same_density(model, SMALL.where((SMALL["year"] < 2011) | (SMALL["sex"] == "male")))


@pytest.mark.parametrize(
    "model",
    [
        mpp.LiLee(specific_process=mpp.ARIMA(2, 0, 1)),
        mpp.LiLee(priors={"specific_sigma_3": mpp.Prior("InverseGamma", alpha=3, beta=0.5)}),
        mpp.CommonAgeEffect(),
    ],
)
def test_log_density_with_two_keys_and_an_offset(model):
    offset = np.random.default_rng(0).normal(0, 0.05, FOUR["deaths"].shape)
    assert_same_density(model, FOUR.assign(offset=FOUR["deaths"].copy(data=offset)))


def test_the_density_of_li_lee_is_the_cards():
    # The first estimates, which centre and scale the priors.
    engine, data = mpp.LiLee()._bind(SMALL, None)
    design, pilot, _, _ = engine._problem(data)._setup
    first_B = pilot.values[design.positions("B")]
    first_beta = pilot.values[design.positions("beta")].reshape(2, -1).T
    common_size = np.sqrt(np.mean(first_B**2))
    own_size = np.sqrt(np.mean(first_beta**2, axis=0))

    def card(alpha, B, drift, sigma, K, beta, specific_sigma, specific_ar, kappa):
        log_mx = alpha[:, None] + np.outer(B, K)[..., None] + beta[:, None] * kappa
        return [
            stats.poisson.logpmf(data["deaths"], data["exposure"] * np.exp(log_mx)),
            stats.norm.logpdf(alpha, pilot.level.T, 2),
            stats.norm.logpdf(B, first_B.mean(), common_size),
            stats.norm.logpdf(drift, 0, 0.05 / common_size),
            log_scale_prior(sigma, median=0.02 / common_size),
            stats.norm.logpdf(np.diff(K), drift, sigma),
            stats.norm.logpdf(K, 0, 30 / common_size),
            stats.norm.logpdf(beta, first_beta.mean(axis=0), own_size),
            log_scale_prior(specific_sigma, median=0.02 / own_size),
            stats.norm.logpdf(np.arctanh(specific_ar), 0, 1),
            list(map(log_ar1, kappa.T, specific_ar[0], specific_sigma)),
            stats.norm.logpdf(kappa, 0, 30 / own_size),
        ]

    assert_density_is(card, mpp.LiLee(), SMALL)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (mpp.LiLee(), SMALL),
        (mpp.LiLee(True, specific_process=mpp.ARIMA(2, 0, 0), likelihood="binomial"), FOUR),
        (mpp.CommonAgeEffect(), FOUR),
        (mpp.CommonAgeEffect(False, priors={"drift_2": pm.Normal.dist(0, 0.1)}), SMALL),
    ],
)
def test_the_check_passes(model, data):
    mpp.testing.check_model(model, data, method="mcmc")


def test_each_populations_index_is_drawn_from_its_own_process():
    priors = {
        "specific_sigma_1": mpp.Prior("LogNormal", mu=np.log(0.1), sigma=1e-6),
        "specific_sigma_2": mpp.Prior("LogNormal", mu=np.log(0.5), sigma=1e-6),
        "specific_ar": mpp.Prior("Normal", mu=0, sigma=1e-6),
    }
    graph = mpp.LiLee(priors=priors).build(SMALL)
    kappa = pm.draw(graph["kappa"], 100, random_seed=1, mode="FAST_COMPILE")
    assert_allclose(kappa.sum(axis=1), 0, atol=1e-9)
    assert_allclose(np.sqrt(kappa.var(axis=1, ddof=1).mean(axis=0)), [0.1, 0.5], rtol=0.1)


def test_a_subclass_adds_a_covariate_to_every_population():
    class WithHeat(mpp.LiLee):
        def log_rates(self, data):
            effect = pm.Normal("effect", 0, 0.1, dims="sex")
            return super().log_rates(data) + effect * data["heat"].values[:, None]

    years = np.arange(2000, 2018)
    heat = xr.DataArray(np.random.default_rng(0).normal(size=years.size), {"year": years})
    future = heat.sel(year=slice(2013, None)).to_dataset(name="heat")
    data = danes((70, 72), (2007, 2012), None).assign(heat=heat)
    mpp.testing.check_model(WithHeat(True), data, covariates=future)


def test_draws_agree_with_nuts():
    # With so few ages either sex can lead the common index. A tight prior joins those modes,
    # and NUTS still needs many draws to move along what is left of them.
    priors = {"specific_sigma": mpp.Prior("LogNormal", mu=-2, sigma=0.2)}
    data = danes((70, 75), (1990, 2012), None)
    assert_agrees_with_nuts("li_lee", mpp.LiLee(True, priors=priors), data, draws=3000)


@pytest.mark.parametrize("kind", [mpp.LiLee, mpp.CommonAgeEffect])
def test_geweke(kind):
    model = kind(priors={"alpha": mpp.Prior("Normal", mu=-2.5, sigma=0.2)})
    assert surface_geweke_passes(model, thinned(danes((80, 82), (2006, 2011), None), 20), 1000)


@pytest.mark.parametrize("model", MODELS)
def test_default_mcmc_converges_and_obeys_its_formula(model):
    fit = model.fit(BOTH, **QUIET)
    p = fit.posterior
    eta = p["alpha"] + p["beta"] * p["kappa"] + (p["B"] * p["K"] if "K" in p else 0)
    expected = np.log1p(np.exp(eta)) if model.likelihood == "binomial" else np.exp(eta)
    xr.testing.assert_allclose(
        mpp.rates(fit).reset_coords(drop=True),
        expected.transpose("chain", "draw", "age", "year", "sex"),
    )
    assert_allclose(p["kappa"].sum("year"), 0, atol=1e-8)


def test_li_lee_keeps_the_sexes_together_for_a_century():
    mx = mpp.forecast(mpp.LiLee().fit(BOTH, **QUIET), 100, paths=1000, random_seed=1)
    gap = np.log(mx.sel(sex="male") / mx.sel(sex="female"))
    width = gap.quantile([0.025, 0.975], ("chain", "draw")).diff("quantile").max("age").squeeze()
    assert width.sel(year=2112) < 1.3 * width.sel(year=2062)
    assert abs(gap.median(("chain", "draw"))).max() < 1
    assert np.corrcoef(np.log(mx[0, :, 10, -1].T))[0, 1] > 0.8


@pytest.mark.parametrize("model", [mpp.LiLee(), mpp.LiLee(True), mpp.CommonAgeEffect()])
def test_the_parameter_count_is_the_rank_of_the_jacobian(model):
    fit = model.fit(BOTH.isel(age=slice(0, None, 5), year=slice(0, None, 3)), method="mle")
    p, rows = point(fit.posterior), []

    def eta(p):
        return (
            p["alpha"] + p["beta"] * p["kappa"] + (p["B"] * p["K"] if "K" in p else 0)
        ).values.ravel()

    for name in {"alpha", "beta", "kappa", "B", "K"} & set(p):
        for unit in np.eye(p[name].size):
            rows.append(eta(p.assign({name: p[name] + unit.reshape(p[name].shape)})) - eta(p))
    assert mpp.goodness_of_fit(fit)["npar"] == np.linalg.matrix_rank(rows, 1e-9)


def test_two_keys_fit_save_and_bootstrap_in_their_own_labels():
    data = xr.concat(
        [BOTH, BOTH.assign(exposure=2 * BOTH["exposure"])],
        xr.DataArray(["a", "b"], dims="land", name="land"),
    )
    fit = mpp.LiLee(shared_age_effect=True).fit(data, method="mle")
    mpp.save(fit, "fit.nc")
    mx = mpp.forecast(mpp.load("fit.nc"), 5, central=True, include_past=True)
    assert_allclose(mx.sel(land="a"), 2 * mx.sel(land="b"), rtol=1e-4)
    replicates = mpp.bootstrap(fit, 5, **QUIET).posterior
    assert_allclose(
        replicates["alpha"].mean("draw"), fit.posterior["alpha"].mean("draw"), atol=0.05
    )
    assert set(replicates["specific_ar"].dims) >= {"land", "sex"}
    assert mpp.residuals(fit).dims == mx.dims[2:]


def test_one_prior_serves_every_populations_process():
    priors = {"specific_sigma": mpp.Prior("LogNormal", mu=0, sigma=0.001)}
    assert_allclose(
        short_fit(mpp.LiLee(priors=priors), SMALL).posterior["specific_sigma"], 1, atol=0.01
    )


def test_automatic_orders_may_differ_between_populations():
    model = mpp.LiLee(
        period_process=mpp.AutoARIMA(), specific_process=mpp.AutoARIMA(stationary=True)
    )
    assert np.isfinite(mpp.forecast(model.fit(BOTH, method="mle"), 10, random_seed=1)).all()


def test_laplace_is_near_the_posterior():
    exact, rough = (
        mpp.CommonAgeEffect().fit(BOTH, method, **QUIET).posterior["kappa"]
        for method in ("mcmc", "laplace")
    )
    assert_allclose(rough.std(("chain", "draw")), exact.std(("chain", "draw")), rtol=0.12)


def test_one_population_or_an_empty_one_is_refused():
    with pytest.raises(mpp.DataError, match="two or more"):
        mpp.LiLee().fit(danes())
    with pytest.raises(mpp.DataError, match="sex female"):
        mpp.LiLee().fit(BOTH.where(BOTH["sex"] == "male"))
