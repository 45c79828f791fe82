"""The family on Danish data, against statsmodels, SciPy and its own formulas."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortality_pp as mpp

from support import QUIET, danes, point, thinned

DATA = danes((65, 84), (1990, 2012))


def mle(model, data=DATA):
    return model.fit(data, method="mle")


@pytest.mark.parametrize(
    "model",
    [
        mpp.LeeCarter(terms=2),
        mpp.RenshawHaberman(),
        mpp.APC(likelihood="negative_binomial"),
        mpp.CBD(likelihood="binomial"),
        mpp.M7(likelihood="lognormal"),
        mpp.APCI(clip=3),
    ],
    ids=lambda model: type(model).__name__,
)
def test_default_mcmc_converges_and_forecasts(model):
    fit = model.fit(danes((55, 89)), **QUIET)
    assert fit.posterior.attrs["converged"]
    future = mpp.forecast(fit, 10, paths=400, random_seed=1).median(("chain", "draw"))
    change = future.isel(year=0) / mpp.rates(fit).isel(year=-1).median(("chain", "draw"))
    assert abs(np.log(change)).max() < 0.2


def _apc_regressors(cells):
    cells = cells.assign(cohort=cells["year"] - cells["age"])
    dummies = pd.get_dummies(cells[["age", "year", "cohort"]].astype(str), dtype=float)
    left, sizes, _ = np.linalg.svd(dummies.values, full_matrices=False)
    return left[:, sizes > 1e-8]


@pytest.mark.parametrize("kind", ["poisson", "logit", "cloglog", "negative_binomial", "lognormal"])
def test_apc_is_statsmodels_glm_with_weights_and_an_offset(kind):
    data, rng = danes((80, 99), (1995, 2012)), np.random.default_rng(0)
    data["deaths"] *= rng.gamma(100, 0.01, data["deaths"].shape)
    data["weight"] = data["deaths"].copy(data=rng.integers(1, 4, data["deaths"].shape))
    data["offset"] = data["deaths"].copy(data=rng.normal(0, 0.05, data["deaths"].shape))
    binomial = kind in ("logit", "cloglog")
    fit = mle(
        mpp.APC(likelihood="binomial", link=kind) if binomial else mpp.APC(likelihood=kind), data
    )
    cells, mx = data.to_dataframe().reset_index(), point(mpp.rates(fit)).values.ravel()
    y, offset, families = cells["deaths"], cells["offset"], sm.families
    if binomial:
        link = families.links.Logit() if kind == "logit" else families.links.CLogLog()
        lives = cells["exposure"] + y / 2
        y, family, ours = np.column_stack([y, lives - y]), families.Binomial(link), -np.expm1(-mx)
    elif kind == "lognormal":
        y, family, ours = np.log(y / cells["exposure"]), families.Gaussian(), np.log(mx)
    else:
        family, ours = families.Poisson(), mx * cells["exposure"]
        offset = offset + np.log(cells["exposure"])
        if kind == "negative_binomial":
            family = families.NegativeBinomial(alpha=1 / fit.posterior["dispersion"].item())
    glm = sm.GLM(
        y, _apc_regressors(cells), family, offset=offset, freq_weights=cells["weight"]
    ).fit()
    assert_allclose(ours, glm.fittedvalues, rtol=1e-6)
    assert mpp.goodness_of_fit(fit)["deviance"] == pytest.approx(glm.deviance, rel=1e-6)


def test_least_squares_lee_carter_is_the_svd():
    logs = np.log(DATA["deaths"] / DATA["exposure"]).values
    left, sizes, right = np.linalg.svd(logs - logs.mean(axis=1, keepdims=True))
    fit = mle(mpp.LeeCarter(likelihood="lognormal")).posterior
    assert_allclose(point(fit["kappa"]), sizes[0] * right[0] * left[:, 0].sum(), atol=1e-6)


@given(
    static_age=st.booleans(),
    period=st.lists(
        st.sampled_from(["free", "constant", "x - xbar", "max(75 - x, 0)"]),
        min_size=1,
        max_size=3,
        unique=True,
    ),
    cohort=st.sampled_from([None, "constant", "100 - x"]),
)
def test_any_mix_of_terms_is_identified_without_restriction(static_age, period, cohort):
    model, data = mpp.GAPC(static_age=static_age, period=period, cohort=cohort)._bind(
        danes((70, 81), (2000, 2012)), None
    )
    problem, rng = model._problem(data), np.random.default_rng(0)
    design = problem.design

    def predictor(values):
        products, (ages, years) = design.surface.products[0], design.shape
        eta = sum(np.outer(values[a : a + ages], values[t : t + years]) for a, t in products)
        if cohort:
            loading = values[design.surface.cohort_loading :][:ages, None]
            eta = eta + loading * values[design.surface.cohort_index + design.surface.cohort]
        return eta.ravel()

    at = problem.values[: design.size].copy()
    at[design.free] += 0.1 * rng.standard_normal(design.free.size)
    jacobian = np.array(
        [predictor(at + unit) - predictor(at) for unit in np.eye(design.size)[design.free]]
    )
    rules = problem.identification.matrix(design.size)[:, design.free]
    assert np.linalg.matrix_rank(jacobian) == design.free.size - len(rules)
    assert np.linalg.matrix_rank(np.hstack([jacobian, rules.T])) == design.free.size


def test_other_constraints_change_the_parameters_but_not_the_rates():
    chosen = [mpp.Constraint("beta", at=65, value=1), mpp.Constraint("kappa", at="first")]
    usual, other = mle(mpp.LeeCarter()), mle(mpp.LeeCarter(constraints=chosen))
    assert_allclose(
        [other.posterior[name][0, 0, 0] for name in ("beta", "kappa")], [1, 0], atol=1e-9
    )
    assert_allclose(*(mpp.forecast(fit, 5, central=True) for fit in (usual, other)), rtol=1e-7)


def test_apci_follows_its_formula():
    fit = mle(mpp.APCI())
    p = fit.posterior
    born = p["year"] - p["age"]
    eta = p["alpha"] + p["beta"] * (p["year"] - 2001) + p["kappa"] + p["gamma"].sel(cohort=born)
    assert_allclose(mpp.rates(fit), np.exp(eta))


def test_renshaw_haberman_has_a_maximum_without_the_cohort_trend():
    data = danes((55, 89))
    fits = [mle(model, data) for model in (mpp.APC(), mpp.RenshawHaberman(zero_cohort_trend=True))]
    assert np.diff([mpp.goodness_of_fit(fit)["loglik"] for fit in fits]) > 0


def test_an_age_without_deaths_has_no_maximum_but_a_posterior():
    data = DATA.copy(deep=True)
    data["deaths"].loc[65], data["exposure"].loc[65] = 0, 30
    with pytest.warns(mpp.ConvergenceWarning, match="no finite maximum: rates at age 65"):
        mle(mpp.LeeCarter(), data)
    assert mpp.LeeCarter().fit(data, **QUIET).posterior.attrs["converged"]


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_drift_is_per_calendar_year(method):
    data = danes((60, 89)).sel(year=[1974, 1980, 1981, 1990, 1995, 2003, 2004, 2012])
    fit = mpp.LeeCarter().fit(data, method=method, **QUIET)
    kappa = fit.posterior["kappa"].mean(("chain", "draw"))
    assert fit.posterior["drift"].mean() == pytest.approx(
        float(kappa[-1] - kappa[0]) / 38, rel=0.03
    )
    assert list(mpp.forecast(fit, 2, central=True)["year"]) == [2013, 2014]


def test_age_groups_use_their_mean_age():
    data = mpp.group_ages(danes((60, 99)), range(60, 100, 5))
    fit = mle(mpp.CBD(), data)
    slopes = np.log(point(mpp.rates(fit))).diff("age") / 5
    assert_allclose(slopes, point(fit.posterior["kappa"]).sel(term=2).broadcast_like(slopes))
    with pytest.raises(mpp.DataError, match="5 wide and the years 1 apart"):
        mle(mpp.APC(), data)
    fit = mle(mpp.APC(), data.isel(year=slice(None, None, 5)))
    assert list(mpp.forecast(fit, 10, central=True)["year"]) == [2014, 2019]


def test_lookback_uses_the_latest_years():
    fit = mle(mpp.LeeCarter(period_process=mpp.RandomWalk(lookback=10))).posterior
    assert_allclose(fit["drift"], fit["kappa"][..., -10:].diff("year").mean("year"))


def test_arima_forecast_is_statsmodels():
    fit = mle(mpp.LeeCarter(period_process=mpp.ARIMA(1, 1, 1)), danes((30, 89)))
    p = point(fit.posterior)
    model = sm.tsa.ARIMA(p["kappa"].values, order=(1, 1, 1), trend="t")
    ours = model.filter([p["drift"], p["ar"][0], p["ma"][0], p["sigma"] ** 2])
    paths = mpp.forecast_indexes(fit, 8, paths=20_000, random_seed=1)["kappa"][0, :, -8:]
    assert_allclose(paths.std("draw"), ours.get_forecast(8).se_mean, rtol=0.03)
    central = point(mpp.forecast_indexes(fit, 8, central=True)["kappa"])[-8:]
    assert_allclose(central, ours.forecast(8), rtol=1e-4)


def test_automatic_arima_is_for_mle():
    model = mpp.APC(cohort_process=mpp.AutoARIMA(stationary=True))
    assert mle(model).posterior["cohort_sigma"].attrs["order"][1] == 0
    with pytest.raises(ValueError, match="needs method='mle'"):
        model.fit(DATA)


@pytest.mark.parametrize("formula", ["__import__('os')", "x.real", "y + 1", "x +"])
def test_a_formula_is_arithmetic_only(formula):
    with pytest.raises(ValueError, match="formula"):
        mpp.GAPC(period=[formula])


def test_loo_dic_and_predictive_checks_agree():
    fit = mpp.posterior_predictive(mpp.log_likelihood(mpp.CBD().fit(DATA, **QUIET)), random_seed=1)
    measures, loo = mpp.goodness_of_fit(fit), az.loo(fit)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert -2 * elpd == pytest.approx(measures["dic"], abs=25)
    assert 23 < measures["p_dic"] < measures["npar"]
    replicated, observed = fit.posterior_predictive["deaths"], fit.observed_data["deaths"]
    assert replicated.sum("cell").mean() == pytest.approx(float(observed.sum()), rel=1e-3)


def test_compare_refuses_other_cells():
    with pytest.raises(mpp.DataError, match="different cells"):
        mpp.compare([mle(mpp.CBD()), mle(mpp.M6(clip=3))])


@pytest.mark.parametrize(
    ("kind", "deaths"),
    [("semiparametric", "observed"), ("semiparametric", "fitted"), ("residual", "observed")],
)
def test_bootstrap_spread_is_the_poisson_error(kind, deaths):
    fit = mle(mpp.GAPC(static_age=False, period=["constant"]), DATA.isel(age=[0, 1]))
    scale = 1
    if kind == "residual":
        scale = (mpp.goodness_of_fit(fit)["deviance"] / 46) ** 0.5
    replicates = mpp.bootstrap(fit, 400, kind, deaths=deaths, **QUIET)
    expected = scale * fit.constant_data["deaths"].sum("age") ** -0.5
    assert (replicates.posterior["kappa"].std("draw") / expected).mean() == pytest.approx(
        1, abs=0.04
    )
    assert mpp.forecast(replicates, 1, central=True).std("draw").min() > 0


def test_bootstrap_is_the_same_in_parallel():
    one, two = (mpp.bootstrap(mle(mpp.CBD()), 45, cores=cores, **QUIET) for cores in (1, 2))
    assert one.posterior["kappa"].equals(two.posterior["kappa"])


def test_failed_replicates_are_counted():
    fit = mle(mpp.GAPC(static_age=False, period=["constant"]), thinned(DATA, 3000))
    with pytest.warns(mpp.ConvergenceWarning, match="of 40 replicates failed"):
        replicates = mpp.bootstrap(fit, 40, **QUIET).posterior
    assert replicates.attrs["failed_replicates"] + replicates.sizes["draw"] == 40
