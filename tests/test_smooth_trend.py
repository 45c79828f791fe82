"""SmoothTrend, and long-term rates."""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import mortality_pp as mpp
from mortality_pp._zoo.trend import counts
from mortality_pp._zoo.trend import kernel as trend
from mortality_pp._zoo.trend import step as trend_step

from proofs import assert_agrees_with_nuts, assert_same_density, bound, geweke_passes
from support import FALL, QUIET, danes, made_up, point, thinned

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
        danes((0, 3)).sel(year=[1974, 1976, 1980, 1990, 2000, 2012]),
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
    curvature = counts.curvature(target.cells, target.steadiness, trend.predictor(target, c), 7.0)
    exact = design * curvature @ design.T
    assert_allclose(
        np.tril(trend_step.information(target, c, 7.0)), np.tril(exact), atol=1e-8 * exact.max()
    )


def test_draws_agree_with_nuts():
    assert_agrees_with_nuts(
        "smooth_trend", mpp.SmoothTrend(), thinned(danes((70, 77), (2001, 2012)), 30)
    )


def test_geweke():
    priors = {
        "dispersion": mpp.Prior("LogNormal", mu=3, sigma=0.5),
        "sigma_trend": mpp.Prior("LogNormal", mu=-2, sigma=0.4),
    }
    two_eras = danes((80, 82)).sel(year=[1974, 1975, 2009, 2010, 2011, 2012])
    problem, _, step, _ = bound(mpp.SmoothTrend(priors=priors), thinned(two_eras, 50))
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
        dispersion = np.exp(position[-1]) * target.steadiness
        return 1.0 * rng.negative_binomial(dispersion, 1 / (1 + mean / dispersion))

    def advance(position, deaths):
        cells = target.cells._replace(response=deaths)
        normaliser = counts.tabulated_normaliser(cells, target.steadiness)
        step._target = target._replace(cells=cells, normaliser=normaliser)
        step._warmup.step_size = 0.3
        return step.advance(position, 3)[0][-1]

    def fit(position, deaths):
        eta = trend.predictor(target, trend_step.coefficients(target, position))
        dispersion = np.exp(position[-1]) * target.steadiness
        chance = 1 / (1 + target.cells.size * np.exp(eta) / dispersion)
        return stats.nbinom.logpmf(deaths, dispersion, chance).sum()

    assert geweke_passes((from_prior() for _ in range(1500)), simulate, advance, fit)


def test_future_indexes_are_the_state_space_models():
    fit = mpp.SmoothTrend().fit(danes((70, 79)), method="mle")
    p, known, total = point(fit.posterior), 39, 44
    # The model in its own words, with a diffuse level in place of centring.
    scale = np.maximum((2012 - np.arange(1974, 1974 + total)) / 30, 1)
    slope = np.tril(0.9 ** np.subtract.outer(np.arange(1.0 * total), np.arange(total))) * scale
    slope[:, 0] /= np.sqrt(1 - 0.9**2)
    level = np.tri(total) @ (np.diag(scale**2) + 0.25**2 * slope @ slope.T) @ np.tri(total).T
    passing = np.diag(scale**2)
    covariance = float(p["sigma_trend"]) ** 2 * level + float(p["sigma_passing"]) ** 2 * passing
    covariance += 1e4
    gain = np.linalg.solve(covariance[:known, :known], covariance[:known, known:]).T
    central = point(mpp.forecast_indexes(fit, 5, central=True))["kappa"][:, known:]
    assert_allclose(central, p["kappa"].values @ gain.T, atol=1e-5)
    paths = mpp.forecast_indexes(fit, 5, paths=20_000, random_seed=1)["kappa"][0, :, 0, known:]
    expected = covariance[known:, known:] - gain @ covariance[:known, known:]
    assert_allclose(np.cov(paths.T), expected, rtol=0.05)


def test_forecasts_are_those_of_the_same_model_in_plain_pymc():
    fit = mpp.SmoothTrend(shock_years=()).fit(SMALL, "laplace", draws=3000, chains=1, **QUIET)
    basis, loading = (fit.constant_data[name].values for name in ("age_basis", "drift_loading"))
    scales = {"sigma_trend": 0.02, "sigma_passing": 0.015, "sigma_cohort": 0.03, "drift": -0.02}

    def stationary(name, rho, sd, dims):
        first = pm.Normal.dist(0, sd / np.sqrt(1 - rho**2))
        return pm.AR(name, [rho], sd, init_dist=first, dims=dims)

    class Plain(mpp.Model):
        def log_rates(self, data):
            pm.modelcontext(None).add_coord("basis", range(basis.shape[1]))
            dims = ("basis", "year")
            slope = stationary("slope", 0.9, 0.25 * scales["sigma_trend"], dims)
            steps = slope + pm.Normal("step", 0, scales["sigma_trend"], dims=dims)
            passing = pm.Normal("passing", 0, scales["sigma_passing"], dims=dims)
            kappa = pm.Deterministic("kappa", steps.cumsum(axis=1) + passing, dims=dims)
            gamma = stationary("gamma", 0.92, 0.03 * np.sqrt(1 - 0.92**2), "cohort")
            trend = scales["drift"] * np.outer(loading, data["year"] - 2005)
            return -3 + trend + basis @ kappa + self.by_cell(gamma, data)

    # Both continue the same pasts, which are drawn from the prior.
    plain = Plain().fit(SMALL, "laplace", draws=3000, chains=1, **QUIET)
    graph = Plain().build(SMALL)
    variables = [*graph.free_RVs, graph["kappa"]]
    for variable, values in zip(variables, pm.draw(variables, 3000, 1), strict=True):
        plain.posterior[variable.name].values[0] = values
    kappa = plain.posterior["kappa"].values
    level = kappa.mean(axis=-1)
    given = scales | {"dispersion": 1e12, "gamma": plain.posterior["gamma"].values}
    given |= {"alpha": -3 + level @ basis.T, "kappa": kappa - level[..., None]}
    for name, values in given.items():
        fit.posterior[name].values[:] = values
    assert_allclose(mpp.rates(fit), mpp.rates(plain))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mpp.FitWarning)  # These pasts are not the data's.
        paths = [mpp.forecast(each, 15, include_past=True, random_seed=1) for each in (fit, plain)]
    changes = (np.log(mx).sel(age=[70, 79], year=[2002, 2012, 2013, 2027]) for mx in paths)
    fast, generic = (each.diff("year").values.reshape(3000, -1) for each in changes)
    assert_allclose((fast - generic).mean(axis=0) / generic.std(axis=0), 0, atol=0.08)
    assert_allclose(fast.std(axis=0), generic.std(axis=0), rtol=0.06)
    assert_allclose(np.corrcoef(fast.T), np.corrcoef(generic.T), atol=0.07)


@pytest.mark.filterwarnings("error::mortality_pp.FitWarning")
def test_the_point_estimate_heeds_its_priors():
    pinned = {"drift": mpp.Prior("Normal", mu=-0.04, sigma=1e-4)}
    fit = mpp.SmoothTrend(priors=pinned).fit(SMALL, "mle")
    assert fit.posterior["drift"].item() == pytest.approx(-0.04, abs=1e-3)


def _fall_of_the_old(data):
    fit = mpp.SmoothTrend().fit(data, method="mle")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mpp.FitWarning)  # The young ages' own trend may fade.
        mx = mpp.forecast(fit, 30, central=True, include_past=True).sel(age=slice(65, 89))
    return float(np.log(mx.sel(year=2019) / mx.sel(year=2049)).mean() / 30)


@cache
def _undisturbed_fall():
    return _fall_of_the_old(made_up(years=(1975, 2019), noise=0))


@pytest.mark.parametrize("ages", [slice(0, 0), slice(1, 4), slice(18, 24)])
@pytest.mark.parametrize("fall", [0.0, 0.045])
def test_the_trend_of_a_few_young_ages_does_not_steer_the_old(ages, fall):
    data = made_up(years=(1975, 2019), noise=0)
    data["deaths"].loc[{"age": ages}] *= np.exp((FALL - fall) * (data["year"] - 2019))
    # All ages share the drift, so these few have a say in it, but a small one.
    assert abs(_fall_of_the_old(data) - _undisturbed_fall()) < abs(fall - FALL) / 10
    assert _undisturbed_fall() == pytest.approx(FALL, abs=0.003)


@pytest.mark.parametrize("open_age", [75, 85])
def test_an_open_group_is_forecast_as_its_ages_are(open_age):
    def central_expectancy(data):
        mx = mpp.forecast(mpp.SmoothTrend().fit(data, "mle"), 30, central=True)
        return mpp.life_expectancy(mx.sel(year=2042), 60).item()

    # A stationary population, whose rates fall by 1.5% a year in middle age and less in old age.
    ages = np.arange(60, 111)
    grid = xr.Dataset(coords={"age": ages, "year": np.arange(1983, 2013)})
    fall = 0.015 * (1 - 0.4 * special.expit((grid["age"] - 90) / 8))
    mx = special.expit(-11 + 0.105 * grid["age"]) * np.exp(fall * (1983 - grid["year"]))
    exposure = 1e5 * np.exp(mx - mx.cumsum("age")) * -np.expm1(-mx) / mx
    data = grid.assign(deaths=mx * exposure, exposure=exposure)
    single = central_expectancy(mpp.group_ages(data, 1, open_age=105))
    grouped = central_expectancy(mpp.group_ages(data, 1, open_age=open_age))
    # The group's shares are fixed, while the true ones shrink as mortality falls.
    assert 0 < grouped - single < 0.5


def test_a_volatile_early_era_hardly_widens_the_forecast():
    calm = made_up(years=(1950, 2019), ages=(50, 89))
    early = (calm["year"] < 1970) * np.random.default_rng(1).normal(0, 0.04, (40, 70)).mean(axis=0)
    cells = np.random.default_rng(2).normal(0, 0.03, (40, 70)) * (calm["year"].values < 1970)
    rough = calm.assign(deaths=calm["deaths"] * np.exp(6 * early) * np.exp(cells))

    def spread(data):
        fit = mpp.SmoothTrend(shock_years=()).fit(data, method="mle")
        return np.log(mpp.forecast(fit, 10, paths=4000, random_seed=1)).std("draw").mean()

    assert spread(rough) < 1.2 * spread(calm.sel(year=slice(1990, None)))


@pytest.mark.filterwarnings("ignore:The deaths vary from age to age")
def test_predictions_have_each_eras_dispersion():
    fit = mpp.SmoothTrend().fit(
        made_up((1950, 2019), (80, 84), size=1e9, cells=0.05), "laplace", **QUIET
    )
    noise = np.log(mpp.rates(fit, predictive=True, random_seed=1) / mpp.rates(fit))
    by_year = noise.std(("chain", "draw", "age"))
    assert_allclose(by_year / by_year[-1], fit.constant_data["era_scale"], rtol=0.05)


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
