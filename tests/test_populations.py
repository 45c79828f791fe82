"""Several populations together."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mortality_pp as mpp

from proofs import assert_agrees_with_nuts, assert_same_density
from support import QUIET, danes, point, short_fit, thinned
from surface_proofs import surface_geweke_passes

BOTH = danes((60, 89), sex=None)
SMALL = danes((70, 76), (2000, 2012), None)
MODELS = [
    mpp.LiLee(),
    mpp.LiLee(True, likelihood="negative_binomial", specific_process=mpp.ARIMA(1, 0, 0)),
    mpp.CommonAgeEffect(likelihood="binomial"),
    mpp.CommonAgeEffect(False, likelihood="lognormal"),
]


@pytest.mark.parametrize("model", MODELS)
def test_log_density_is_the_graphs(model):
    assert_same_density(model, SMALL.where((SMALL["year"] < 2011) | (SMALL["sex"] == "male")))


def test_draws_agree_with_nuts():
    # With so few ages either sex can lead the common index. A tight prior joins those modes,
    # and NUTS still needs many draws to move along what is left of them.
    priors = {"specific_sigma": mpp.Prior("LogNormal", mu=-2, sigma=0.2)}
    data = danes((70, 75), (1990, 2012), None)
    assert_agrees_with_nuts(mpp.LiLee(True, priors=priors), data, draws=3000)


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
