"""The graphs of the models of one year: PyMC can use them, and a subclass can change them."""

import itertools

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import mortality_pp as mpp
from mortality_pp._zoo.laws.catalogue import LAWS

from support import QUIET, danes

YEAR = danes((0, 95)).sel(year=1990)
OLD = YEAR.sel(age=slice(70, 85))
LIKELIHOODS = ("poisson", "binomial", "negative_binomial", "lognormal")
_AGES = {"oppermann": slice(0, 20), "weibull": slice(50, 95), "vandermaen": slice(80, 95)}


def uneven(data):
    """Give the ages unequal weights, and one of them none."""
    weight = 0.5 + data["age"] % 3
    return data.assign(weight=weight.where(data["age"] != data["age"][3], 0))


@pytest.mark.parametrize(("name", "likelihood"), list(zip(LAWS, itertools.cycle(LIKELIHOODS))))
def test_every_law_passes_the_check(name, likelihood):
    data = uneven(YEAR.sel(age=_AGES.get(name, slice(None))))
    mpp.testing.check_model(mpp.MortalityLaw(name, likelihood=likelihood), data)


@pytest.mark.parametrize(
    "model",
    [
        mpp.HeligmanPollard(),
        mpp.HeligmanPollard("lognormal"),
        mpp.DLMSmoother(),
        mpp.DLMSmoother(likelihood="poisson"),
        mpp.DLMSmoother(1, "poisson"),
        mpp.DLMSmoother(0.9, F=[1], G=[[1]]),
    ],
    ids=repr,
)
def test_the_other_models_pass_the_check(model):
    mpp.testing.check_model(model, uneven(YEAR))


@pytest.mark.parametrize(
    "model", [mpp.MortalityLaw("gompertz", likelihood="lognormal"), mpp.DLMSmoother()], ids=repr
)
def test_the_vague_prior_of_a_variance_gives_finite_draws(model):
    graph = model.build(OLD)
    draws = pm.draw(graph.basic_RVs, 500, random_seed=1, mode="FAST_COMPILE")
    assert all(np.isfinite(each).all() for each in draws)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_prior_draw_has_no_replicate_where_its_law_is_negative(likelihood):
    model = mpp.MortalityLaw("makeham", constrained=False, likelihood=likelihood)
    graph = model.build(YEAR.sel(age=slice(20, 30)))
    wanted = [graph["A"], graph["B"], graph["C"], *graph.observed_RVs]
    A, B, C, replicates = pm.draw(wanted, 50, random_seed=1, mode="FAST_COMPILE")
    is_negative = A + B * np.exp(C * 20) < 0
    assert is_negative.any()
    assert (np.isnan(replicates[:, 0]) == is_negative).all()


class _Doubled:
    def log_rates(self, data):
        return super().log_rates(data) + np.log(data["factor"].values)


class DoubledLaw(_Doubled, mpp.MortalityLaw):
    pass


class DoubledHeligmanPollard(_Doubled, mpp.HeligmanPollard):
    pass


class DoubledSmoother(_Doubled, mpp.DLMSmoother):
    pass


@pytest.mark.parametrize(
    ("model", "plain", "data"),
    [
        (DoubledLaw("gompertz"), mpp.MortalityLaw("gompertz"), OLD),
        (DoubledHeligmanPollard(K=1), mpp.HeligmanPollard(K=1), YEAR),
        (DoubledSmoother(0.85, "poisson"), mpp.DLMSmoother(0.85, "poisson"), OLD),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_changed_log_rates_is_honoured(model, plain, data):
    """A known factor on the rates is the same as that factor on the exposure."""
    factor = 1 + 0.2 * (data["age"] % 2)
    fit = model.fit(data.assign(factor=factor).expand_dims("year"), "laplace", 250, **QUIET)
    same = plain.fit(data.assign(exposure=data["exposure"] * factor), "laplace", 250, **QUIET)
    ours = np.log(mpp.rates(fit) / factor)
    theirs = np.log(mpp.rates(same))
    samples = ("chain", "draw")
    assert (abs(ours.mean(samples) - theirs.mean(samples)) < 0.5 * theirs.std(samples)).all()
    with pytest.raises(ValueError, match="method"):
        model.fit(data.assign(factor=factor), "mle")


class _Shifted:
    def observe(self, log_mx, data):
        super().observe(log_mx + np.log(2), data)


class ShiftedLaw(_Shifted, mpp.MortalityLaw):
    pass


class ShiftedSmoother(_Shifted, mpp.DLMSmoother):
    pass


@pytest.mark.parametrize("model", [ShiftedLaw("gompertz"), ShiftedSmoother()], ids=repr)
def test_a_changed_observe_is_honoured(model):
    mx = mpp.rates(model.fit(OLD, "laplace", 100, **QUIET))
    assert_allclose((2 * mx * OLD["exposure"] / OLD["deaths"]).mean(), 1, atol=0.02)


class Pinned(mpp.MortalityLaw):
    def prior(self, name, default, dims=()):
        pinned = mpp.Prior("LogNormal", mu=np.log(0.05), sigma=1e-4)
        return super().prior(name, pinned if name == "C" else default, dims)


def test_a_changed_prior_is_honoured():
    fit = Pinned("gompertz").fit(OLD, "laplace", 100, **QUIET)
    assert fit.posterior["C"].mean() == pytest.approx(0.05, rel=1e-3)


class Evaluated(mpp.MortalityLaw):
    def evaluate(self, ages, **parameters):
        return 2 * super().evaluate(ages, **parameters)


def test_what_cannot_honour_an_override_refuses_it():
    with pytest.raises(TypeError, match="overrides evaluate"):
        Evaluated("gompertz").fit(OLD, "mle")
    with pytest.raises(TypeError, match="overrides log_rates"):
        DoubledLaw("gompertz").evaluate(60, B=2e-5, C=0.1)
    with pytest.raises(TypeError, match="smooth does not use"):
        mpp.smooth(OLD["deaths"] / OLD["exposure"], DoubledLaw("gompertz"))
