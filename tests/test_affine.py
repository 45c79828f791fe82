"""Affine models, against first principles, brute force and simulation."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mortality_pp as mpp
from mortality_pp._numerics import scalar_priors
from mortality_pp._zoo.affine import kalman
from mortality_pp._zoo.affine import kernel as affine
from mortality_pp._zoo.affine.loadings import observation

from proofs import assert_agrees_with_nuts, assert_same_density, bound, geweke_passes
from support import QUIET, danes, point, reference, shared

pytestmark = pytest.mark.filterwarnings("ignore::mortality_pp.FitWarning")
VARIANTS = {f"BS_independent_{n}": mpp.BlackburnSherris(n) for n in (3, 4)}
VARIANTS |= {f"BS_dependent_{n}": mpp.BlackburnSherris(n, True) for n in (2, 3)} | {
    "CIR_3": mpp.CIR()
}
for _name in ("AFNS", "AFGNS", "AFRNS", "AFUNS", "GMk"):
    _kind = getattr(mpp, _name, mpp.AffineGompertzMakeham)
    VARIANTS |= {f"{_name}_independent": _kind(), f"{_name}_dependent": _kind(dependent=True)}
TAUS = [0, 9, 24, 49]
DANES = danes((65, 84), (1995, 2012))
TRUTH = {"delta": -0.09, "sigma": [4e-4, -1e-4, 3e-4], "kappa": [0.03, 0.01], "x0": [0.003, 0.012]}
TRUTH |= {"r1": 1e-10, "r2": 0.4, "rc": 1e-7}


@cache
def usa():
    file = shared("data/usa_male_cohort_average_force.csv")
    return mpp.read(file, values="average_force", columns="cohort")


def _given(case):
    return {k: v for k, v in case["parameters"].items() if k not in ("rho1", "theta_Q", "base_age")}


@pytest.mark.parametrize("name", VARIANTS)
def test_matches_first_principles(name):
    variant, model = reference("affinemortality")["variants"][name], VARIANTS[name]
    for case in (variant[key] for key in ("default", "probe") if key in variant):
        ours, expected = model.evaluate(usa(), **_given(case)), case["first_principles"]
        for part in ("A", "B"):
            assert_allclose(ours[part][TAUS], expected[part], rtol=1e-8)
        # The package's default start for Gompertz-Makeham is so wild that it has no likelihood.
        if exact := expected.get("exact"):
            assert ours["loglik"] == pytest.approx(exact["loglik"], abs=1e-4)
            assert_allclose(
                ours["filtered"][-1], exact["last_filtered_state"], rtol=1e-6, atol=1e-12
            )
            assert_allclose(ours["smoothed"][0], exact["smoothed_state_1883"], rtol=1e-6, atol=1e-9)
    layout = model._structure.layout()
    assert sum(int(np.prod(layout.shape(each))) for each in layout.dims) == variant["k"]


def test_what_follows_from_an_estimate_matches_the_reference():
    case = reference("affinemortality")["package_fits"]["AFNS_independent"]["at_estimate"]
    model, exact = mpp.AFNS(), case["first_principles"]["exact"]
    fit = model.fit(usa(), method="mle", start=_given(case))
    assert mpp.goodness_of_fit(fit)["loglik"] == pytest.approx(9744.30, abs=0.01)
    given = model._structure.checked(_given(case)) | {
        "X": model.evaluate(usa(), **_given(case))["filtered"].values.T
    }
    for name, values in given.items():
        fit.posterior[name].values[:] = values
    assert mpp.goodness_of_fit(fit)["rmse"] == pytest.approx(exact["rmse"], rel=1e-6)
    assert_allclose(
        mpp.residuals(fit, "standardised")[TAUS, -1], exact["std_residuals_1915"], rtol=1e-5
    )
    assert_allclose(
        mpp.probability_negative(fit, 25)[TAUS], exact["prob_negative_25_ahead"], rtol=1e-5
    )
    survival = point(mpp.survival(mpp.forecast(fit, 10, central=True)))
    assert_allclose(survival[1:][TAUS, -1], exact["survival_10_ahead"], rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("BS_independent_3", 9986.0),
        ("AFNS_independent", 9852.4),
        ("BS_dependent_3", 10032.7),
        ("CIR_3", 10003.3),
    ],
)
@pytest.mark.filterwarnings("ignore:The optimiser was still climbing")
def test_the_search_reaches_the_best_known_likelihood(name, least):
    fit = VARIANTS[name].fit(usa(), method="mle")
    heights = [optimum["loglik"] for optimum in json.loads(fit.posterior.attrs["optima"])]
    assert mpp.goodness_of_fit(fit)["loglik"] == pytest.approx(max(heights), abs=1e-3)
    assert heights[0] >= least
    assert len(heights) > 1


def test_default_mcmc_converges_on_the_us_cohorts():
    fit = mpp.AFNS().fit(usa(), **QUIET)
    assert mpp.goodness_of_fit(fit)["rmse"] < 0.003


def _joint(system, x0, cohorts, ages, averaged=True):
    """Return the mean and covariance of all states, and the observation equation for all cells."""
    rates = system.kappa[:, None] + system.kappa
    step = system.Sigma @ system.Sigma.T * -np.expm1(-rates) / rates
    lags = np.arange(1, cohorts + 1)[:, None] - np.arange(cohorts + 1)
    carry = np.block(
        [[np.diag(np.exp(-system.kappa * lag) * (lag >= 0)) for lag in row] for row in lags]
    )
    shocks = linalg.block_diag(1e-10 * np.eye(x0.size), *[step] * cohorts)
    a, b, noise = observation(system, ages, averaged)
    return (
        carry[:, : x0.size] @ x0,
        carry @ shocks @ carry.T,
        np.tile(a, cohorts),
        np.kron(np.eye(cohorts), b),
        np.tile(noise, cohorts),
    )


@pytest.mark.parametrize("observe", ["average_force", "rates"])
def test_filter_smoother_and_ffbs_match_a_joint_gaussian(observe):
    data, model = danes((65, 72), (2005, 2012)), mpp.AFRNS(True, observe=observe)
    data["weight"] = xr.ones_like(data["deaths"])
    data["weight"][2, 1], data["weight"][:, 3], data["deaths"][5:, 7] = 2.5, 0, np.nan
    rates = data["deaths"] / data["exposure"]
    y, weight = (
        (mpp.average_force(rates) if observe != "rates" else rates).values.T.ravel(),
        data["weight"].values.T.ravel(),
    )
    system, seen = (
        model._structure.system(model._structure.checked(TRUTH), 65),
        np.isfinite(y) & (weight > 0),
    )
    mean, covariance, a, b, noise = _joint(system, np.array(TRUTH["x0"]), 8, 8, observe != "rates")
    b, spread = b[seen], b[seen] @ covariance @ b[seen].T + np.diag(noise[seen] / weight[seen])
    errors, gain = y[seen] - a[seen] - b @ mean, np.linalg.solve(spread, b @ covariance).T
    ours, posterior = model.evaluate(data, **TRUTH), covariance - gain @ b @ covariance
    assert ours["loglik"] == pytest.approx(
        stats.multivariate_normal.logpdf(errors, cov=spread), abs=1e-6
    )
    assert_allclose(ours["smoothed"].values.ravel(), mean + gain @ errors, rtol=1e-7)
    assert_allclose(ours["smoothed_covariance"][3], posterior[6:8, 6:8], rtol=1e-6)
    filtered = kalman.from_known(system, bound(model, data)[0].target.panel, np.array(TRUTH["x0"]))
    many = kalman.Filtered(*(np.repeat(np.asarray(part)[None], 20_000, 0) for part in filtered))
    draws = kalman.backward(system.kappa, system.theta, many, -np.inf, np.random.default_rng(0))[0][
        :, 1:
    ]
    scale = np.outer(*[np.sqrt(posterior.diagonal())] * 2)
    assert_allclose(np.cov(draws.reshape(20_000, -1).T) / scale, posterior / scale, atol=0.04)


@pytest.mark.parametrize(
    "model",
    [
        mpp.BlackburnSherris(2, True),
        mpp.AFNS(observe="rates"),
        mpp.AffineGompertzMakeham(True),
        mpp.CIR(2),
    ],
)
def test_log_density_is_the_graphs(model):
    data = danes((65, 74), (2005, 2012))
    data["deaths"][7:, -1] = np.nan
    weighted = data.assign(weight=1 + (data["year"] == 2007))
    assert_same_density(model, weighted, scatter=0.003, drawn_afterwards=("x0", "X"))


def test_draws_agree_with_nuts():
    assert_agrees_with_nuts(
        mpp.AFRNS(observe="rates"), danes((70, 84), (2005, 2012)), tune=400, draws=1000
    )


def _simulated(system, x0, cohorts, ages, rng):
    mean, covariance, a, b, noise = _joint(system, x0, cohorts, ages)
    states = mean + np.linalg.cholesky(covariance) @ rng.standard_normal(mean.size)
    return rng.normal(a + b @ states, np.sqrt(noise)).reshape(cohorts, ages)


def test_geweke():
    priors = {
        "delta": mpp.Prior("Normal", mu=-0.09, sigma=0.01),
        "kappa": mpp.Prior("Normal", mu=0.02, sigma=0.01),
    }
    medians = {"sigma": 1e-3, "r_pivot": 1e-5, "r2": 0.3, "rc": 1e-5}
    priors |= {
        name: mpp.Prior("LogNormal", mu=np.log(median), sigma=0.3)
        for name, median in medians.items()
    }
    problem, _, step, _ = bound(mpp.AFRNS(priors=priors), danes((65, 70), (2008, 2012)))
    target, step.rng = problem.target, np.random.default_rng(0)

    def system_at(position):
        return affine.system_of(target, scalar_priors.to_bounded(target.priors, position[None])[0])[
            0
        ]

    def simulate(position):
        return _simulated(
            system_at(position),
            step.rng.normal(target.initial[0], target.initial[1] ** 0.5),
            5,
            6,
            step.rng,
        )

    def advance(position, y):
        step._density = problem.density._replace(
            target=target._replace(panel=target.panel._replace(y=y))
        )
        return step.advance(position, 2)[0][-1]

    def fit(position, y):
        mean, covariance, a, b, noise = _joint(system_at(position), target.initial[0], 5, 6)
        errors = y.ravel() - a - b @ mean
        covariance = b @ covariance @ b.T + np.diag(noise)
        return (
            -(errors @ np.linalg.solve(covariance, errors) + np.linalg.slogdet(covariance)[1]) / 2
        )

    assert geweke_passes(
        step.rng.normal(*target.priors[:, 1:3].T, (1500, 8)), simulate, advance, fit
    )


@cache
def _recovered():
    model = mpp.AFRNS(dependent=True)
    y = _simulated(
        model._structure.system(model._structure.checked(TRUTH), 60),
        np.array(TRUTH["x0"]),
        40,
        30,
        np.random.default_rng(0),
    )
    data = mpp.rates_from_average_force(
        xr.DataArray(y.T, {"age": range(60, 90), "cohort": range(1880, 1920)})
    ).to_dataset()
    return model.fit(data, **QUIET), model.fit(data, method="mle")


def test_simulated_data_give_back_their_parameters():
    draws = _recovered()[0].posterior
    for name, truth in TRUTH.items():
        lower, upper = draws[name].quantile([0.002, 0.998], ("chain", "draw")).values
        assert ((lower < truth) & (truth < upper)).all(), name


@pytest.mark.parametrize("kind", ["innovations", "imputation"])
def test_resampling_has_about_the_posteriors_spread_and_resumes(kind):
    exact, best = _recovered()
    replicates = mpp.bootstrap(best, 60, kind, checkpoint="kept", cores=1, **QUIET).posterior
    # Imputed states fix delta almost exactly, so only the noise keeps its true spread there.
    for name in ("rc", "r2", "delta")[: 3 if kind == "innovations" else 2]:
        assert 0.6 < replicates[name].std() / exact.posterior[name].std() < 1.6
    next(Path("kept").glob("replicates_20*")).unlink()
    assert (
        mpp.bootstrap(best, 60, kind, checkpoint="kept", cores=1, **QUIET)
        .posterior["X"]
        .equals(replicates["X"])
    )
    with pytest.raises(mpp.DataError, match="other settings"):
        mpp.bootstrap(best, 61, kind, checkpoint="kept", **QUIET)


@pytest.mark.parametrize("model", [mpp.AFRNS(), mpp.RenshawHaberman(zero_cohort_trend=True)])
def test_a_search_resumes_from_its_checkpoint(model):
    first = model.fit(DANES, method="mle", checkpoint="kept")
    Path("kept/start_0.npz").write_bytes(b"cut off")
    assert mpp.rates(model.fit(DANES, method="mle", checkpoint="kept")).equals(mpp.rates(first))
    with pytest.raises(mpp.DataError, match="other data"):
        model.fit(DANES.isel(age=slice(1, None)), method="mle", checkpoint="kept")


def test_negative_forecasts_are_reported_and_as_frequent_as_the_closed_form_says():
    fit = _recovered()[1]
    with pytest.warns(mpp.FitWarning, match="% of these rates are negative"):
        mx = mpp.forecast(fit, 150, paths=10_000, random_seed=1).isel(cohort=-1)
    assert_allclose(
        (mx < 0).mean(("chain", "draw")), mpp.probability_negative(fit, 150, "rates"), atol=0.015
    )
    assert np.isfinite(mpp.life_expectancy(mx, 60, max_age=90)).all()


def test_cir_forecasts_stay_positive_around_their_mean():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mpp.ConvergenceWarning)
        fit = mpp.CIR(1).fit(DANES, method="mle")
    paths = mpp.forecast_indexes(fit, 20, paths=20_000, random_seed=1)["X"]
    assert paths.min() > 0
    assert_allclose(
        paths.mean("draw"), mpp.forecast_indexes(fit, 20, central=True)["X"][:, 0], rtol=0.01
    )


def test_incomplete_cohorts_are_missing_cells():
    data = mpp.by_cohort(danes((70, 84), (1990, 2012)))
    with pytest.warns(mpp.DataWarning, match="no average force"):
        averaged = mpp.AFRNS().fit(data, method="mle")
    single = mpp.AFRNS(observe="rates").fit(data, method="mle")
    assert [mpp.goodness_of_fit(fit)["nobs"] for fit in (averaged, single)] == [
        15 * 23 - 105,
        15 * 23,
    ]
    assert np.isfinite(mpp.rates(averaged, [70, 90], predictive=True, random_seed=1)).all()
