"""A bound that decides an estimate, or moves a start, is reported."""

import numpy as np
import pytest

import mortality_pp as mpp

from support import QUIET, danes

pytestmark = pytest.mark.filterwarnings("error::mortality_pp.FitWarning")

OLD = danes((50, 90)).sel(year=2012)
LOG_LINEAR = "exp(a + b * x)"
EXACT = OLD.assign(deaths=OLD["exposure"] * 2e-5 * np.exp(0.1 * OLD["age"]))


def test_a_law_that_needs_a_negative_parameter_says_so_and_its_advice_works():
    with pytest.warns(mpp.FitWarning, match="on a bound: .*a at 0.*constrained=False"):
        stuck = mpp.MortalityLaw(LOG_LINEAR).fit(OLD, "mle")
    assert "a" in stuck.posterior.attrs["on_bounds"].split(", ")

    freed = mpp.MortalityLaw(LOG_LINEAR, constrained=False).fit(OLD, "mle").posterior
    gompertz = mpp.MortalityLaw("gompertz").fit(OLD, "mle").posterior
    assert freed["a"].item() == pytest.approx(np.log(gompertz["B"].item()), rel=1e-5)
    assert "on_bounds" not in freed.attrs


@pytest.mark.filterwarnings("ignore::mortality_pp.ConvergenceWarning")
@pytest.mark.parametrize("constrained", [True, False])
@pytest.mark.parametrize("method", ["mcmc", "laplace"])
def test_a_posterior_that_is_pressed_against_zero_says_so(method, constrained):
    with pytest.warns(mpp.FitWarning, match="pressed against a bound.*a at 0.*'a': Prior"):
        mpp.MortalityLaw(LOG_LINEAR, constrained).fit(OLD, method, draws=100, **QUIET)


def test_a_signed_prior_frees_the_posterior():
    priors = {"a": mpp.Prior("Normal", mu=0, sigma=30)}
    fit = mpp.MortalityLaw(LOG_LINEAR, priors=priors).fit(OLD, **QUIET)
    assert fit.posterior["a"].mean() == pytest.approx(-10.675, abs=0.02)


@pytest.mark.parametrize(
    ("model", "data", "name"),
    [
        (mpp.MortalityLaw("makeham"), danes((40, 95)).sel(year=1990), "A"),
        (
            mpp.MortalityLaw("gompertz", priors={"C": mpp.Prior("Uniform", lower=0, upper=0.08)}),
            OLD,
            "C",
        ),
        (mpp.MortalityLaw("gompertz", likelihood="negative_binomial"), EXACT, "dispersion"),
        (mpp.MortalityLaw("gompertz", likelihood="lognormal"), EXACT, "sigma2"),
        (mpp.DLMSmoother(likelihood="poisson"), EXACT, "V"),
    ],
)
def test_any_estimate_on_a_bound_says_so(model, data, name):
    with pytest.warns(mpp.FitWarning, match=rf"{name} lies on its bound|bound: {name} at"):
        fit = model.fit(data, "mle")
    assert fit.posterior.attrs["on_bounds"] == name


@pytest.mark.parametrize(
    "model", [mpp.DLMSmoother(), mpp.DLMSmoother(0.85, "poisson"), mpp.DLMSmoother(1, "poisson")]
)
def test_a_smoother_within_its_bounds_says_nothing(model):
    assert "on_bounds" not in model.fit(OLD, "mle").posterior.attrs


def test_a_start_is_not_moved_in_silence():
    model = mpp.MortalityLaw("gompertz")
    with pytest.warns(mpp.FitWarning, match="start is out of bounds.*C from -0.1 to 0"):
        model.fit(OLD, "mle", start={"B": 2e-5, "C": -0.1})
    with pytest.raises(ValueError, match="start of C must be a finite number"):
        model.fit(OLD, "mle", start={"B": 2e-5, "C": np.nan})
    fit = model.fit(OLD, "mle", start={"B": 2e-5, "C": 0.1})
    assert fit.posterior["B"].item() == pytest.approx(np.exp(-10.675), rel=1e-3)


def test_smoothing_by_a_law_that_its_bounds_spoil_says_so():
    with pytest.warns(mpp.FitWarning, match="a is held at its bound.*constrained=False"):
        mpp.smooth(OLD["deaths"] / OLD["exposure"], LOG_LINEAR)


@pytest.mark.parametrize(
    "model", [mpp.MortalityLaw("gompertz"), mpp.HeligmanPollard(), mpp.DLMSmoother()]
)
def test_mle_refuses_a_misspelt_prior(model):
    with pytest.raises(ValueError, match="no prior named v"):
        model.fit(OLD, "mle", priors={"v": mpp.Prior("HalfNormal", sigma=1)})
