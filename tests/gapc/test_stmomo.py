"""Maximum likelihood reproduces the R package StMoMo 0.4.1."""

from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortality_pp as mpp

from support import QUIET, danes, point, population, reference

PRESETS = {
    "LC": mpp.LeeCarter,
    "LC2": partial(mpp.LeeCarter, terms=2),
    "CBD": mpp.CBD,
    "APC": mpp.APC,
    "RH": mpp.RenshawHaberman,
    "RHNP": partial(mpp.RenshawHaberman, cohort_age="free"),
    "M6": mpp.M6,
    "M7": mpp.M7,
    "M8": partial(mpp.M8, 110),
    "PLAT": partial(mpp.Plat, reduced=True),
    "PLATfull": mpp.Plat,
}
CASES = [
    f"paper_{name}"
    for name in ["LC", "CBD", "APC", "RH", "RH_approxConst", "M6", "M7", "M8", "PLAT"]
]
CASES += [f"full_{name}" for name in ("LC", "LC2", "APC", "PLAT", "RH_NP")]
CASES += ["france_LC", "denmark_LC"]
AGES = [65, 75, 85]


def _data(case):
    data = population(case["data"]).sel(
        age=slice(*case["age_range"]), year=slice(*case["year_range"])
    )
    return data.sel(sex=case["sex"]) if "sex" in case else data


@cache
def _fitted(name):
    case = reference("stmomo")["cases"][name]
    options = {
        "clip": case["clip"],
        "likelihood": {"log": "poisson", "logit": "binomial"}[case["link"]],
    }
    if "cohort" in case["forecast"]:
        options["cohort_process"] = mpp.ARIMA(*case["forecast"]["cohort"]["order_pdq"])
    if name.endswith("approxConst"):
        options["zero_cohort_trend"] = True
    fit = PRESETS[case["model"]](**options).fit(_data(case), method="mle")
    return case, fit, (lambda mx: point(mpp.qx(mx) if case["link"] == "logit" else mx))


@pytest.mark.filterwarnings("ignore:.*no usable observed rate")
@pytest.mark.parametrize("name", CASES)
def test_matches_stmomo(name):
    case, fit, scale = _fitted(name)
    measures = mpp.goodness_of_fit(fit)
    assert (measures["npar"], measures["nobs"]) == (case["npar"], case["nobs"])
    # The reference stops short of the restricted maximum, and gives that separately.
    best = case.get("loglik_exact_constrained_optimum_independent")
    assert measures["loglik"] == pytest.approx(best or case["loglik"], abs=0.01)
    if best:
        return
    deviance = case.get("deviance_including_zero_death_cells", case["deviance"])
    assert_allclose(
        measures[["deviance", "aic", "bic"]], [deviance, case["AIC"], case["BIC"]], atol=0.02
    )
    rates, residuals = scale(mpp.rates(fit)), mpp.residuals(fit)
    for cell in (cell for cell in case["cells"] if cell["rate"] is not None):
        at = {"age": cell["age"], "year": cell["year"]}
        assert rates.sel(at) == pytest.approx(cell["rate"], rel=1e-5)
        if cell["scaled_deviance_residual"] is not None:
            assert residuals.sel(at) == pytest.approx(cell["scaled_deviance_residual"], abs=1e-3)
    for ours, theirs in (("fitted", "jumpoff_fitted"), ("observed", "jumpoff_actual")):
        future = scale(mpp.forecast(fit, 50, central=True, jump_off=ours).sel(age=AGES))
        for step in (1, 10, 50):
            assert_allclose(future[:, step - 1], case["forecast"][theirs][f"h{step}"], rtol=1e-3)


def test_cohort_of_1950_matches_stmomo():
    case, fit, scale = _fitted("paper_M7")
    path = mpp.cohort(mpp.forecast(fit, 50, central=True, include_past=True), 1950)
    assert_allclose(scale(path), np.concatenate(list(case["cohort_1950"].values())), rtol=1e-3)


def test_simulated_index_has_stmomos_spread():
    case, fit, _ = _fitted("paper_CBD")
    kappa = mpp.forecast_indexes(fit, 50, paths=20_000, random_seed=1)["kappa"]
    steps = kappa.sel(year=slice(2011, None)).diff("year").transpose("term", ...).values
    period = case["forecast"]["period"]
    assert_allclose(np.cov(steps.reshape(2, -1)), period["covariance"], rtol=0.02)
    assert_allclose(fit.posterior["drift"].values.ravel(), period["drift"], rtol=1e-5)


def test_bootstrap_spread_matches_stmomo():
    case, fit, _ = _fitted("denmark_LC")
    replicates = mpp.bootstrap(fit, 300, **QUIET).posterior
    for ours, theirs in (("alpha", "sd_a"), ("beta", "sd_b1"), ("kappa", "sd_k1")):
        expected = case["bootstrap"][theirs]
        spread = replicates[ours].std("draw").squeeze().loc[list(map(int, expected))]
        # Three standard errors of the ratio of sds from 100 and from 300 replicates.
        assert_allclose(spread, list(expected.values()), rtol=0.25)


def test_posterior_medians_are_near_stmomos_estimate():
    case = reference("stmomo")["cases"]["full_LC"]
    fit = mpp.LeeCarter().fit(_data(case), **QUIET)
    a, b, k = (np.array(case["params"][name]) for name in ("a", "b1", "k1"))
    mx = mpp.rates(fit)
    medians = mx.median(("chain", "draw"))
    for cell in case["cells"]:
        ours = medians.sel(age=cell["age"], year=cell["year"])
        assert ours == pytest.approx(cell["rate"], rel=0.005)
    # Where deaths are few the priors show, so the whole surface is measured in posterior sds.
    gaps = (medians - np.exp(a[:, None] + np.outer(b, k))) / mx.std(("chain", "draw"))
    assert abs(gaps).max() < 0.5


# StMoMo 0.4.1.9000 on Danish males aged 55-89: binomial, clip 3. The columns are the cohort
# ARIMA, loglik, npar, q in 1990 and the central forecast of q in 2022, both at AGES.
DANISH = {
    "LC": (
        (1, 1, 0),
        -6410.345,
        107,
        [0.02621555, 0.06455201, 0.14426785],
        [0.011724, 0.033736, 0.104707],
    ),
    "CBD": (
        (1, 1, 0),
        -6494.453,
        78,
        [0.02619361, 0.06392989, 0.14778129],
        [0.012112, 0.034966, 0.096721],
    ),
    "APC": (
        (1, 1, 0),
        -6329.851,
        138,
        [0.02622939, 0.06297112, 0.14810865],
        [0.014419, 0.031953, 0.082492],
    ),
    "M6": (
        (2, 0, 0),
        -6184.583,
        143,
        [0.02625855, 0.06303193, 0.14751612],
        [0.015128, 0.035759, 0.094439],
    ),
    "M7": (
        (2, 0, 0),
        -6147.299,
        181,
        [0.02638836, 0.06291959, 0.14754932],
        [0.012672, 0.032089, 0.096269],
    ),
    "M8": (
        (1, 1, 0),
        -6183.920,
        144,
        [0.02629789, 0.06299328, 0.14755991],
        [0.014684, 0.030448, 0.080759],
    ),
    "PLAT": (
        (2, 0, 0),
        -6154.816,
        175,
        [0.02637157, 0.06301857, 0.14617825],
        [0.015125, 0.034629, 0.090904],
    ),
}


@pytest.mark.parametrize("name", DANISH)
def test_matches_stmomo_on_denmark(name):
    order, loglik, npar, fitted, future = DANISH[name]
    model = PRESETS[name](likelihood="binomial", clip=3, cohort_process=mpp.ARIMA(*order))
    fit = model.fit(danes((55, 89)), method="mle")
    measures = mpp.goodness_of_fit(fit)
    assert_allclose(measures[["loglik", "npar", "nobs"]], [loglik, npar, 1353], atol=0.01, rtol=0)
    q = point(mpp.qx(mpp.forecast(fit, 10, central=True, include_past=True))).sel(age=AGES)
    assert_allclose(q.sel(year=1990), fitted, rtol=1e-5)
    assert_allclose(q.sel(year=2022), future, rtol=1e-3)
