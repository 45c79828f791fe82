"""SmoothTrend, shock years and long-term rates."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mortality_pp as mpp
from mortality_pp._kernels import likelihood, trend
from mortality_pp._steps import trend_step
from mortality_pp._zoo.trend import bases

from proofs import assert_agrees_with_nuts, assert_same_density, bound, geweke_passes
from support import QUIET, danes, point, shared, thinned

SMALL = danes((70, 79), (1998, 2012))
OVER = ("chain", "draw")


@cache
def whole():
    return mpp.SmoothTrend().fit(danes(), **QUIET)


@pytest.mark.parametrize(
    "data",
    [
        SMALL.drop_sel(year=[2000, 2001]).assign(weight=SMALL["age"] / 70),
        mpp.group_ages(danes(years=(2000, 2012)), 10),
    ],
)
def test_log_density_gradient_and_information_are_the_graphs(data):
    model = mpp.SmoothTrend(priors={"sigma_trend": mpp.Prior("HalfNormal", sigma=0.03)})
    assert_same_density(model, data, scatter=0.002)
    problem, _, step, start = bound(model, data)
    target, at = problem.target, start + 1e-3
    expected = [
        (step.log_density(at + each) - step.log_density(at - each)) / 2e-5
        for each in 1e-5 * np.eye(at.size)
    ]
    assert_allclose(trend.log_density(target, at, at[:0])[1], expected, rtol=1e-4, atol=0.02)
    c = trend_step.coefficients(target, at)
    design = np.array(
        [trend.predictor(target, c + unit) - trend.predictor(target, c) for unit in np.eye(c.size)]
    )
    exact = design * likelihood.curvature(target.cells, trend.predictor(target, c), 7.0) @ design.T
    assert_allclose(
        np.tril(trend_step.information(target, c, 7.0)), np.tril(exact), atol=1e-8 * exact.max()
    )


def test_draws_agree_with_nuts():
    assert_agrees_with_nuts(mpp.SmoothTrend(), thinned(danes((70, 77), (2001, 2012)), 30))


def test_geweke():
    priors = {
        "dispersion": mpp.Prior("LogNormal", mu=3, sigma=0.5),
        "sigma_trend": mpp.Prior("LogNormal", mu=-2, sigma=0.4),
    }
    problem, _, step, _ = bound(
        mpp.SmoothTrend(priors=priors), thinned(danes((80, 82), (2007, 2012)), 50)
    )
    variances, rng = problem.target.variances.copy(), np.random.default_rng(0)
    variances[0] = np.minimum(variances[0], 0.01)  # The vague level would simulate absurd data.
    target, step.rng = problem.target._replace(variances=variances), rng

    def from_prior():
        hyper = rng.normal(*target.priors[:, 1:3].T)
        return np.append(
            rng.normal(0, trend_step.variances(target, hyper) ** ((1 - target.share) / 2)), hyper
        )

    def simulate(position):
        mean = target.cells.size * np.exp(
            trend.predictor(target, trend_step.coefficients(target, position))
        )
        return 1.0 * rng.negative_binomial(
            np.exp(position[-1]), 1 / (1 + mean * np.exp(-position[-1]))
        )

    def advance(position, deaths):
        cells = target.cells._replace(response=deaths)
        series = np.polynomial.Chebyshev.interpolate(
            lambda xs: [likelihood.log_normaliser(cells, x) for x in xs], 40, trend.TABULATED
        )
        step._target, step._warmup.step_size = (
            target._replace(cells=cells, normaliser=series.coef),
            0.3,
        )
        return step.advance(position, 3)[0][-1]

    assert geweke_passes((from_prior() for _ in range(1500)), simulate, advance)


def test_future_indexes_are_the_state_space_models():
    fit = mpp.SmoothTrend().fit(SMALL, method="mle")
    p = point(fit.posterior)
    # The model in its own words, with a diffuse level in place of centring.
    slope = np.tril(0.95 ** np.subtract.outer(np.arange(20.0), np.arange(20)))
    slope[:, 0] /= np.sqrt(1 - 0.95**2)
    level = np.tri(20) @ (np.eye(20) + 0.18**2 * slope @ slope.T) @ np.tri(20).T
    covariance = (
        float(p["sigma_trend"]) ** 2 * level + float(p["sigma_passing"]) ** 2 * np.eye(20) + 1e4
    )
    gain = np.linalg.solve(covariance[:15, :15], covariance[:15, 15:]).T
    central = point(mpp.forecast_indexes(fit, 5, central=True))["kappa"][:, 15:]
    assert_allclose(central, p["kappa"].values @ gain.T, atol=1e-5)
    paths = mpp.forecast_indexes(fit, 5, paths=20_000, random_seed=1)["kappa"][0, :, 0, 15:]
    assert_allclose(np.cov(paths.T), covariance[15:, 15:] - gain @ covariance[:15, 15:], rtol=0.05)
    assert_allclose(bases.trend_covariance(np.arange(20), 0.95, 0.18), level)


def test_parameters_give_the_rates():
    p, data = whole().posterior.isel(draw=slice(5)), whole().constant_data
    eta = (
        p["alpha"]
        + p["drift"] * data["drift_loading"] * (p["year"] - 1993)
        + xr.dot(p["kappa"], data["age_basis"], dim="basis")
    )
    eta = eta + p["gamma"].sel(cohort=p["year"] - p["age"])
    assert_allclose(mpp.rates(whole()).isel(draw=slice(5)), np.exp(eta))


def test_fifty_years_ahead_stays_plausible():
    mx = mpp.forecast(whole(), 50, paths=1000, random_seed=1).isel(year=-1)
    assert (mx.median(OVER).sel(age=slice(35, 98)).diff("age") > 0).all()
    lower, median, upper = mpp.life_expectancy(mpp.close(mx)).quantile([0.025, 0.5, 0.975])
    assert 76 < lower < median < upper < 100


def _pandemic():
    data = danes((55, 89))
    data["deaths"].loc[{"year": [2011, 2012]}] *= 1 + 0.4 * (data["age"] >= 70)
    return data


@pytest.mark.parametrize("kind", [mpp.SmoothTrend, mpp.LeeCarter, mpp.M6])
@pytest.mark.parametrize("method", ["mcmc", "mle"])
def test_shock_years_stay_out_of_the_trend(kind, method):
    data = _pandemic()
    marked = kind(shock_years=[2011, 2012]).fit(data, method, **QUIET)
    before = kind().fit(data.sel(year=slice(None, 2010)), method, **QUIET)
    ours, theirs = (
        mpp.forecast(fit, 2020 - last, central=True).isel(year=-1).median(OVER)
        for fit, last in ((marked, 2012), (before, 2010))
    )
    assert_allclose(ours, theirs, rtol=0.02)
    expected = (mpp.rates(marked).median(OVER) * data["exposure"]).sel(year=2012)
    for ages in (slice(55, 69), slice(70, 89)):
        assert_allclose(
            expected.sel(age=ages).sum(), data["deaths"].sel(year=2012, age=ages).sum(), rtol=0.005
        )


def test_the_excess_halves_and_survives_saving_and_the_bootstrap():
    fits = [
        mpp.LeeCarter(shock_years=range(2011, 2013), half_life=life).fit(_pandemic(), "mle")
        for life in (2, None)
    ]
    mpp.save(fits[0], "fit.nc")
    excess = np.log(
        mpp.forecast(mpp.load("fit.nc"), 4, central=True) / mpp.forecast(fits[1], 4, central=True)
    )
    assert_allclose(excess.sel(year=2016), fits[0].posterior["shock"].sel(shock_year=2012) / 4)
    assert mpp.bootstrap(fits[0], 3, **QUIET).posterior["shock"].sizes["draw"] == 3


def test_year_weights_are_cell_weights():
    weighted = SMALL.assign(weight=xr.where(SMALL["year"] == 2010, 0.25, 1.0))
    fits = mpp.CBD(year_weights={2010: 0.25}).fit(SMALL, "mle"), mpp.CBD().fit(weighted, "mle")
    mpp.save(fits[0], "fit.nc")
    assert_allclose(mpp.rates(mpp.load("fit.nc")), mpp.rates(fits[1]))


def test_covid_years_do_not_move_the_american_projection():
    data = mpp.read(*sorted(shared("data/files").glob("USA.*"))).sel(
        sex="total", age=slice(40, 99), year=slice(1990, 2023)
    )
    fits = (
        mpp.SmoothTrend(shock_years=range(2020, 2024)).fit(data, **QUIET),
        mpp.SmoothTrend().fit(data.sel(year=slice(None, 2019)), **QUIET),
    )
    ex = [
        mpp.life_expectancy(
            mpp.close(mpp.forecast(fit, 21, random_seed=1).sel(year=2040)), 65
        ).median()
        for fit in fits
    ]
    assert abs(ex[0] - ex[1]) < 0.3


def test_improvement_converges_to_the_long_term_rate_and_shocks_stay():
    rate, options = xr.DataArray([0.02, 0.0], {"age": [60, 100]}), {"paths": 50, "random_seed": 1}
    central = mpp.forecast(
        whole(), 15, central=True, long_term_rate=rate, convergence_years=10, **options
    )
    assert_allclose(
        mpp.improvement(central).sel(age=[30, 80], year=2022),
        np.broadcast_to([0.02, 0.01], (1, 50, 2)),
    )
    free, guided = (
        mpp.forecast(whole(), 15, long_term_rate=each, convergence_years=10, **options)
        for each in (None, rate)
    )
    assert_allclose(guided / central, free / mpp.forecast(whole(), 15, central=True, **options))
    assert_allclose(guided[..., 0], free[..., 0], rtol=0.005)
    with pytest.raises(ValueError, match="fraction"):
        mpp.forecast(whole(), 5, paths=2, long_term_rate=1.5)
