"""Whittaker-Henderson graduation."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mortality_pp as mpp
from mortality_pp._zoo.whittaker.classical import Graduation
from mortality_pp._zoo.whittaker.proposal import Histogram, Peak, Proposal
from mortality_pp._zoo.whittaker.step import Target, move_scores, move_smoothing

from proofs import assert_agrees_with_nuts, assert_same_density, geweke_passes
from support import QUIET, danes, point, reference, short_fit, thinned

pytestmark = pytest.mark.filterwarnings("ignore::mortality_pp.FitWarning")
WH = mpp.WhittakerHenderson
CURVE = danes((40, 94)).sel(year=2012)
SURFACE = thinned(danes((70, 75), (2008, 2012)), 10)


def _reference_data(name, times=1):
    source = reference(name)
    coords = {dim: source[dim] for dim in ("year", "age") if dim in source}
    shape = [len(labels) for labels in coords.values()]
    deaths = np.reshape(source["deaths" if times == 1 else "deaths_x20"], shape)
    exposure = times * np.reshape(source["exposure"], shape)
    return xr.Dataset(
        {"deaths": (list(coords), deaths), "exposure": (list(coords), exposure)}, coords
    )


# Where the smoothing is estimated, the R package's search stops short of these digits.
@pytest.mark.parametrize(
    ("name", "number", "times", "model", "tolerance"),
    [
        ("wh_1d", 0, 1, WH(), 3e-4),
        ("wh_1d", 1, 1, WH(smoothing=1000), 1e-6),
        ("wh_1d", 2, 1, WH(3, 1e5), 1e-6),
        ("wh_1d", 3, 20, WH(), 1e-5),
        ("wh_2d", 0, 1, WH(), 3e-4),
        ("wh_2d", 1, 1, WH(smoothing=(500, 200)), 1e-6),
    ],
)
def test_mle_matches_the_r_package_wh(name, number, times, model, tolerance):
    theirs = reference(name)["fits"][number]
    fit = model.fit(_reference_data(name, times), "mle")
    assert_allclose(
        np.log(point(mpp.rates(fit))).T.values.ravel(), theirs["log_rate"], atol=tolerance
    )
    assert mpp.goodness_of_fit(fit)["npar"] == pytest.approx(theirs["edf"], rel=tolerance)
    compared = [(WH.predict(fit), theirs)]
    if beyond := theirs.get("extrapolated"):
        at = beyond["at"].values() if name == "wh_2d" else [beyond["at"]]
        compared.append((WH.predict(fit, *at), beyond))
    for ours, expected in compared:
        for column in ("log_rate", "se"):
            assert_allclose(ours[column].T.values.ravel(), expected[column], 0, tolerance)


def test_our_smoothing_is_at_least_as_likely_as_the_r_packages():
    model, data = WH()._bind(_reference_data("wh_2d"), None)
    found = point(model.fit(data, "mle").posterior)
    height = model._graduation(data).log_marginal
    theirs = np.log(reference("wh_2d")["fits"][0]["lambda"])
    ours = np.log([found["smoothing_age"], found["smoothing_year"]])
    assert_allclose(ours, theirs, atol=1e-3)
    assert height(ours) >= height(theirs)


def test_the_estimate_solves_the_penalised_score_equations():
    data = danes((60, 79), (2005, 2012))
    data["weight"] = xr.where(data.age == 70, 0, 0.5 + 0 * data.deaths).transpose("age", ...)
    fit = WH((3, 1), (2000, 50)).fit(data, "mle")
    log_rate = point(fit.posterior["log_rate"]).values.ravel()
    by_age = np.kron(np.diff(np.eye(20), 3, axis=0), np.eye(8))
    by_year = np.kron(np.eye(20), np.diff(np.eye(8), 1, axis=0))
    penalty = 2000 * by_age.T @ by_age + 50 * by_year.T @ by_year
    expected = (data.weight * data.exposure).values.ravel() * np.exp(log_rate)
    deaths = (data.weight * data.deaths).values.ravel()
    assert_allclose(deaths - expected, penalty @ log_rate, atol=1e-4)
    variances = np.linalg.inv(np.diag(expected) + penalty).diagonal()
    assert_allclose(WH.predict(fit)["se"].values.ravel() ** 2, variances, rtol=1e-6)


def test_a_straight_line_in_age_is_not_rough_in_unequal_groups():
    ages = np.array([40, 41, 45, 50, 55, 65, 75])
    widths = np.array([1, 4, 5, 5, 10, 10, 10.0])
    mx = np.exp(-10 + 0.09 * (ages + (widths - 1) / 2))
    data = xr.Dataset(
        {"deaths": ("age", 1e4 * mx), "exposure": ("age", np.full(7, 1e4))},
        {"age": ages, "age_width": ("age", widths)},
    )
    with pytest.warns(mpp.FitWarning, match="follow a polynomial"):
        fit = WH().fit(data, "mle")
    assert_allclose(point(mpp.rates(fit, [*ages, 85])), [*mx, mx[-1] * np.exp(0.9)], rtol=1e-6)
    with pytest.raises(mpp.DataError, match="not at 80"):
        mpp.rates(fit, [80])


@pytest.mark.parametrize("along", ["age", "year"])
def test_draws_beyond_the_data_have_the_classical_mean_and_error(along):
    model = WH(smoothing=(300, 800))
    fit = model.fit(SURFACE, "laplace", **QUIET)
    if along == "age":
        mx = mpp.rates(fit, range(67, 80))
    else:
        mx = mpp.forecast(fit, 4, include_past=True, random_seed=1)
    expected = WH.predict(model.fit(SURFACE, "mle"), mx.age.values, mx.year.values)
    scores = (np.log(mx) - expected["log_rate"]) / expected["se"]
    assert_allclose(scores.mean(("chain", "draw")), 0, atol=0.07)
    assert_allclose(scores.std(("chain", "draw")), 1, atol=0.05)


@pytest.mark.parametrize(
    "data",
    [danes().sel(year=2012), thinned(danes().sel(year=2012), 300), SURFACE.drop_sel(year=2010)],
    ids=["nation", "village", "surface"],
)
def test_the_default_converges_and_keeps_the_deaths(data):
    fit = WH().fit(data, **QUIET)
    assert fit.posterior.attrs["converged"]
    assert mpp.actual_to_expected(data, fit).ratio.item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("model", "data"), [(WH(), CURVE), (WH(), SURFACE), (WH(3, 1e4), CURVE)], ids=range(3)
)
def test_the_contract_holds(model, data):
    mpp.testing.check_model(model, data)


def test_a_surface_has_a_whole_report():
    mpp.report(WH().fit(danes((60, 89), (2005, 2012)), "mle"), "page.html", horizon=3)
    assert "cannot be shown" not in Path("page.html").read_text()


def test_thin_data_are_sent_to_relational():
    with pytest.warns(mpp.FitWarning, match="too thin for WhittakerHenderson.*Relational"):
        WH(smoothing=1000).fit(thinned(danes().sel(year=2012), 300), "mle")


def test_a_subclass_forecasts():
    class Shifted(WH):
        def log_rates(self, data):
            return super().log_rates(data) + pm.Normal("shift", 0, 0.01)

    mx = mpp.forecast(short_fit(Shifted(smoothing=1e4), SURFACE, method="laplace"), 2, central=True)
    plain = mpp.forecast(WH(smoothing=1e4).fit(SURFACE, "mle"), 2, central=True)
    assert_allclose(mx.median(("chain", "draw")), point(plain), rtol=0.06)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (WH(smoothing=(1, 2)), CURVE, "one year, so smoothing must be one number"),
        (WH(), SURFACE.isel(year=[0, 1]), "at least 3 years"),
        (WH(), CURVE.assign(deaths=CURVE.deaths * (CURVE.age == 90)), "too few"),
        (WH(), (CURVE.deaths / CURVE.exposure).to_dataset(name="mx"), "only rates"),
        (WH(smoothing=1e20), CURVE, "rounding"),
    ],
    ids=range(5),
)
def test_what_cannot_be_graduated_is_refused(model, data, message):
    with pytest.raises(mpp.DataError, match=message):
        model.fit(data, "mle")


@pytest.mark.parametrize(
    "options", [{"order": 0}, {"order": 1.5}, {"smoothing": -1}, {"smoothing": (1, 2, 3)}]
)
def test_wrong_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        WH(**options)


# The proofs of the step method

_PRIORS = {
    "smoothing_age": mpp.Prior("LogNormal", mu=5, sigma=1),
    "smoothing_year": mpp.Prior("Gamma", alpha=3, beta=0.02),
}


@pytest.mark.parametrize(
    ("model", "data"),
    [(WH(), CURVE), (WH(3, 1e4), CURVE), (WH((2, 1), priors=_PRIORS), SURFACE.drop_sel(age=72))],
    ids=range(3),
)
def test_the_step_has_the_graphs_density(model, data):
    assert_same_density(model, data)


def test_the_step_agrees_with_nuts():
    assert_agrees_with_nuts(
        "whittaker", WH(), thinned(SURFACE.isel(age=slice(5), year=slice(4)), 10)
    )


@dataclass(frozen=True, repr=False)
class _Narrow(WH):
    _polynomial_sd = 0.3


def test_the_step_passes_gewekes_test():
    data = SURFACE.isel(age=slice(4), year=slice(3))
    model, data = _Narrow(priors=_PRIORS)._bind(data, None)
    problem = model._problem(data)
    exposure = np.full(12, 200.0)
    peak = Peak(np.array([5.0, 4.5]), np.array([[1.0, 0.3], [0, 0.6]]))
    # It is well off the prior, so that a wrong correction for it would show.
    proposal = Proposal(peak, Histogram.around(peak, lambda point: -np.abs(point - 5.5).sum()))
    rng = np.random.default_rng(0)

    def from_prior():
        smoothing = np.array([rng.lognormal(5, 1), rng.gamma(3, 50)])
        return np.append(problem.prior.draw(smoothing, rng), np.log(smoothing))

    def advance(position, deaths):
        graduation = Graduation(deaths, exposure, problem.prior.penalty)
        mode = graduation.mode(np.exp(peak.centre))
        target = Target(graduation, problem.prior, problem.target.log_prior_of_smoothing, mode)
        state = target.state_at(position[:12], np.exp(position[12:]))
        for _ in range(3):
            state, _ = move_scores(target, move_smoothing(target, proposal, state, rng), 2, rng)
        return np.append(state.log_rate, np.log(state.frame.smoothing))

    assert geweke_passes(
        [from_prior() for _ in range(1500)],
        lambda position: 1.0 * rng.poisson(exposure * np.exp(position[:12])),
        advance,
        lambda position, deaths: stats.poisson.logpmf(
            deaths, exposure * np.exp(position[:12])
        ).sum(),
    )
