"""Laws, against demofit, independent posteriors and their own formulas."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import mortality_pp as mpp
from mortality_pp._core import formula
from mortality_pp._numerics import scalar_priors
from mortality_pp._numerics.bend import ONE, Bend
from mortality_pp._numerics.mixture import Mixture
from mortality_pp._zoo.laws import kernel as law
from mortality_pp._zoo.laws.catalogue import LAWS
from mortality_pp._zoo.laws.curve import curve_of
from mortality_pp._zoo.laws.fitting import slopes

from proofs import assert_agrees_with_nuts, assert_same_density, bound, geweke_passes
from support import QUIET, danes, point, population, reference, thinned

YEAR = danes().sel(year=1990)
ADULTS = YEAR.sel(age=slice(40, 95))


def usa(year, ages):
    return population("usa.csv").sel(sex="total", year=year, age=slice(*ages))


@pytest.mark.filterwarnings("ignore:The optimiser has not converged", "ignore:.* on a bound")
@pytest.mark.parametrize("suffix", ["", "2"])
@pytest.mark.parametrize("name", LAWS)
def test_least_squares_reaches_demofit(name, suffix):
    case = reference("demofit")["curves"][name + suffix]
    model = mpp.MortalityLaw(name, bool(suffix), "lognormal")
    data = usa(2019, case["ages"])
    found = point(model.fit(data, method="mle").posterior)
    curve = model.evaluate(data["age"], **{key: found[key].item() for key in case["params"]})
    sse = (np.log(data["deaths"] / data["exposure"] / curve) ** 2).sum()
    assert sse <= case["sse"] * (1 + 1e-8)
    if suffix:
        assert sse <= 1.01 * case.get("lower_sse_found", case)["sse"]
        assert all(found[key] >= 0 for key in set(case["params"]) - {"B"})
    stored = model.evaluate(list(map(int, case["fitted"])), **case["params"])
    assert_allclose(stored, list(case["fitted"].values()), rtol=1e-5)


@pytest.mark.parametrize("name", ["gompertz", "makeham", "thatcher", "siler"])
def test_weighted_least_squares_reaches_demofit(name):
    case = reference("demofit")["curves_weighted_by_deaths"][name]
    data = usa(2019, case["ages"])
    fit = mpp.MortalityLaw(name, False, "lognormal").fit(
        data.assign(weight=data["deaths"]), method="mle"
    )
    assert mpp.goodness_of_fit(fit)["deviance"] <= case["sse"] * (1 + 1e-8)


def _assert_matches(fit, case):
    expected = reference("bayesmortalityplus")["cases"][case]["independent_stated_priors"]
    for name, (_, sd, lower, median, upper) in expected["parameters"].items():
        ours = fit.posterior[name].quantile([0.025, 0.5, 0.975]).values
        assert abs(ours[1] - median) < 0.15 * sd
        assert ours[2] - ours[0] == pytest.approx(upper - lower, rel=0.1)
    return expected


@pytest.mark.parametrize(
    ("case", "model", "year", "first"),
    [
        ("hp_lognormal_usa1980", mpp.HeligmanPollard("lognormal"), 1980, 0),
        ("hp_lognormal_usa2019", mpp.HeligmanPollard("lognormal"), 2019, 0),
        ("hp_poisson_usa1980", mpp.HeligmanPollard(K=3.91254), 1980, 0),
        ("hp_reduced_lognormal_usa2010", mpp.HeligmanPollard("lognormal", True), 2010, 18),
    ],
)
def test_heligman_pollard_matches_the_independent_posterior(case, model, year, first):
    fit = model.fit(usa(year, (first, 80)), **QUIET)
    expected = _assert_matches(fit, case)["life_expectancy_joint_curve"]["20"]
    ex = mpp.life_expectancy(mpp.rates(fit, range(20, 110)), 20, curtate=True, max_age=110)
    assert_allclose(ex.quantile([0.5, 0.025, 0.975]), expected, atol=0.1 * np.ptp(expected))


def test_the_references_binomial_is_ours_with_h_as_q_and_central_exposure_as_lives():
    ours, data = mpp.HeligmanPollard(K=3.91254), usa(1980, (0, 80))
    model = mpp.MortalityLaw(
        f"-log(1 - ({ours._formula}))", likelihood="binomial", priors=ours._defaults
    )
    fit = model.fit(data.assign(exposure=data["exposure"] - data["deaths"] / 2), **QUIET)
    _assert_matches(fit, "hp_binomial_usa1980")


@pytest.mark.filterwarnings("ignore::mortality_pp.FitWarning")
@pytest.mark.parametrize("year", [1980, 2000, 2019])
def test_heligman_pollard_converges_on_the_usa(year):
    assert mpp.HeligmanPollard().fit(usa(year, (0, 90)), **QUIET).posterior.attrs["converged"]


def test_zero_deaths_converge_and_an_old_hump_is_reported():
    with pytest.warns(mpp.FitWarning, match="hump lies at age"):
        fit = mpp.HeligmanPollard().fit(danes(sex="female").sel(year=2012), **QUIET)
    assert fit.posterior.attrs["converged"]


def test_priors_from_means_and_variances():
    priors = mpp.HeligmanPollard(priors={"A": (0.2, 0.01), "E": (10, 4)}).priors
    assert_allclose(list(priors["A"].parameters.values()), [3, 12])
    assert_allclose(list(priors["E"].parameters.values()), [25, 2.5])
    with pytest.raises(ValueError, match="No Beta prior of A"):
        mpp.HeligmanPollard(priors={"A": (0.2, 1)})


GROUPS = mpp.group_ages(YEAR, [0, 1, *range(5, 95, 5)])
_P = mpp.Prior
OTHER_PRIORS = [
    {
        "A": _P("HalfCauchy", beta=1e-3),
        "B": _P("Weibull", alpha=2, beta=1e-4),
        "C": _P("Logistic", mu=0.1, s=0.01),
    },
    {
        "A": _P("HalfNormal", sigma=1e-3),
        "B": _P("Exponential", lam=1e4),
        "C": _P("StudentT", nu=3, mu=0.1, sigma=0.01),
    },
    {
        "A": _P("Uniform", lower=0, upper=0.01),
        "B": _P("HalfStudentT", nu=4, sigma=1e-4),
        "C": _P("Laplace", mu=0.1, b=0.01),
    },
    {
        "A": _P("TruncatedNormal", mu=0, sigma=1e-3, lower=1e-5),
        "C": _P("Cauchy", alpha=0.1, beta=0.01),
    },
]


@pytest.mark.filterwarnings("ignore:.*the open group")
@pytest.mark.parametrize(
    ("model", "data"),
    [
        *(
            (mpp.HeligmanPollard(kind), YEAR)
            for kind in ("binomial", "negative_binomial", "lognormal")
        ),
        (mpp.HeligmanPollard(reduced=True, K=2), ADULTS),
        (mpp.MortalityLaw("siler"), GROUPS),
        (mpp.MortalityLaw("weibull"), YEAR.assign(weight=(YEAR["age"] >= 50) * YEAR["age"] / 70)),
        (mpp.MortalityLaw("oppermann"), YEAR.sel(age=slice(0, 20))),
        *((mpp.MortalityLaw("makeham", priors=priors), ADULTS) for priors in OTHER_PRIORS),
    ],
)
def test_log_density_and_gradient_are_the_graphs(model, data):
    assert_same_density(model, data, scatter=1e-3 if "oppermann" in repr(model) else 0.01)
    problem, _, step, start = bound(model, data)
    at, steps = start + 1e-3, 1e-6 * np.eye(start.size)
    expected = [
        (step.log_density(at + each) - step.log_density(at - each)) / 2e-6 for each in steps
    ]
    assert_allclose(slopes(problem.target, at, 1.0)[0], expected, rtol=2e-3, atol=2e-3)


def test_draws_agree_with_nuts():
    assert_agrees_with_nuts(
        "thatcher", mpp.MortalityLaw("thatcher", likelihood="negative_binomial"), ADULTS
    )


def test_geweke():
    priors = {
        name: _P("LogNormal", mu=np.log(median), sigma=sd)
        for name, median, sd in (("A", 1e-3, 1), ("B", 4e-5, 0.3), ("C", 0.09, 0.05))
    }
    problem, _, step, _ = bound(mpp.MortalityLaw("makeham", priors=priors), thinned(ADULTS, 1000))
    target, step.rng = problem.target, np.random.default_rng(0)

    # Any bend must leave the target unchanged. This one curves and widens with the first entry.
    bend = Bend(
        centre=target.priors[:, 1].copy(),
        root=np.diag(target.priors[:, 2]),
        edges=np.array([0, 0, 1, 2]),
        factors=np.array([[0, 0, ONE], [0, ONE, ONE]]),
        coefficients=np.array([[0.2, 0.0], [0.1, 0.5]]),
    )
    standard = Mixture.of(np.ones(1), np.zeros((1, 3)), np.eye(3)[None])
    step._guide = step._guide._replace(bend=bend, mixture=standard, sweeps=20)

    def simulate(position):
        mx = law.rates(target.curve, scalar_priors.to_bounded(target.priors, position[None]))[0]
        return step.rng.poisson(mx * target.cells.size).astype(float)

    def advance(position, deaths):
        changed = target._replace(cells=target.cells._replace(response=deaths))
        step._density = problem.density._replace(target=changed)
        return step.advance(position, 3)[0][-1]

    def fit(position, deaths):
        mx = law.rates(target.curve, scalar_priors.to_bounded(target.priors, position[None]))[0]
        # Less the saturated log-likelihood, which would vary far more than a step changes this.
        return -special.kl_div(deaths, mx * target.cells.size).sum()

    assert geweke_passes(
        step.rng.normal(*target.priors[:, 1:3].T, (4000, 3)), simulate, advance, fit
    )


@given(
    st.sampled_from(
        [
            "sqrt(x)*a",
            "abs(a - x)**b",
            "(a - x)**3 + x**-2",
            "min(a*x, b) - max(x, -b)",
            "log(a*x)/exp(-b)",
            "a",
        ]
    ),
    st.floats(0.1, 5),
    st.floats(0.1, 3),
)
def test_the_kernel_evaluates_formulas_as_numpy_does(text, a, b):
    x = np.arange(1.0, 20)
    ours = law.rates(curve_of(text, ["a", "b"], x), np.array([[a, b]]))[0]
    assert_allclose(ours, formula.evaluate(text, {"x": x, "a": a, "b": b}), rtol=1e-12, atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*the open group")
def test_age_groups_use_the_whole_group():
    model, ages = mpp.MortalityLaw("gompertz"), np.arange(50, 111)
    table = mpp.life_table(
        model.evaluate(ages, B=2e-5, C=0.1).assign_coords(age_width=("age", [1] * 60 + [np.inf]))
    )
    data = mpp.group_ages(
        xr.Dataset({"deaths": table["dx"], "exposure": table["Lx"]}), [50, 60, 70, 75, 90]
    )
    found = point(model.fit(data, method="mle").posterior)
    assert_allclose([found["B"], found["C"]], [2e-5, 0.1], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.* on a bound")
def test_a_users_formula_fits_like_the_named_law():
    named, own = (
        mpp.MortalityLaw(text).fit(ADULTS, method="mle") for text in ("makeham", "c + a * b**x")
    )
    mpp.save(own, "own.nc")
    assert_allclose(
        mpp.rates(mpp.load("own.nc"), [20.5, 110]), mpp.rates(named, [20.5, 110]), rtol=1e-4
    )


def test_laplace_and_the_bootstrap_are_near_the_posterior():
    model = mpp.MortalityLaw("gompertz")
    exact = model.fit(ADULTS, **QUIET)
    for other in (model.fit(ADULTS, "laplace", **QUIET), mpp.bootstrap(exact, 500, **QUIET)):
        assert_allclose(other.posterior["C"].std(), exact.posterior["C"].std(), rtol=0.1)


def test_predictive_rates_have_the_poisson_spread_at_new_ages():
    fit = mpp.MortalityLaw("gompertz").fit(ADULTS, **QUIET)
    with pytest.raises(mpp.DataError, match="exposure at age 100"):
        mpp.rates(fit, [90, 100], predictive=True)
    noisy = mpp.rates(fit, [100], predictive=True, exposure=50, random_seed=1)
    assert noisy.var() == pytest.approx(float(mpp.rates(fit, [100]).mean()) / 50, rel=0.1)


def test_smoothing_fits_each_curve():
    model, ages = mpp.MortalityLaw("gompertz"), np.arange(60, 90)
    logs = np.log(model.evaluate(ages, B=2e-5, C=0.1).values) + np.random.default_rng(0).normal(
        0, 0.1, (3, 2, 30)
    )
    smooth = mpp.smooth(xr.DataArray(np.exp(logs), {"age": ages}, ("draw", "year", "age")), model)
    lines = [np.polyval(np.polyfit(ages, row, 1), ages) for row in logs.reshape(6, 30)]
    assert_allclose(np.log(smooth).values.reshape(6, 30), lines, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("weibull", YEAR, "no positive rate at age 0"),
        ("siler", danes(), r"sel\(year=2012\)"),
        ("siler", YEAR.isel(age=[5, 6]), "at least 5 ages"),
    ],
)
def test_unfit_data_are_refused(name, data, message):
    with pytest.raises(mpp.DataError, match=message):
        mpp.MortalityLaw(name).fit(data, **QUIET)
