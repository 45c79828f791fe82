"""PyMC can use the built-in graphs, alone and with the library's fits."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.graph.replace import graph_replace
from scipy import stats

import mortality_pp as mpp
from mortality_pp._surface.partials import Partials

from support import danes
from zoo import FAMILIES, MODELS, small_data

SMALL = danes((70, 75), (2001, 2012))


@pytest.mark.parametrize(
    "model",
    [
        mpp.SmoothTrend(),
        mpp.LeeCarter(likelihood="negative_binomial"),
        mpp.M7(likelihood="binomial", clip=2),
        mpp.RenshawHaberman(cohort_age="free", period_process=mpp.ARIMA(1, 1, 1)),
        mpp.APCI(likelihood="lognormal"),
        mpp.STAR(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_check_passes(model):
    mpp.testing.check_model(model, SMALL)


def test_a_law_passes_with_the_labels_that_a_selection_leaves():
    data = danes((60, 79)).sel(year=2012)
    mpp.testing.check_model(mpp.MortalityLaw("gompertz"), data)
    fit = mpp.MortalityLaw("gompertz").fit(data, "mle")
    assert fit.constant_data["sex"] == mpp.rates(fit)["sex"] == "male"


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "Ensemble"])
def test_no_graph_enters_the_callers(name):
    with pm.Model() as own:
        MODELS[name].build(small_data(name))
    assert not own.named_vars


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (mpp.SmoothTrend(), "kappa"),
        (mpp.SmoothTrend(), "gamma"),
        (mpp.M7(), "kappa"),
        (mpp.M7(cohort_process=mpp.ARIMA(2, 1, 1)), "gamma"),
        (mpp.LeeCarter(), "beta"),
    ],
)
def test_a_vector_is_drawn_from_its_own_density(model, name):
    """For any density p of n coordinates, the score has mean 0, and E[x' score] = -n."""
    graph = model.build(SMALL.drop_sel(year=2005) if name == "kappa" else SMALL)
    variable, mode = graph[name], "FAST_COMPILE"
    parents = [each for each in graph.free_RVs if each is not variable and each.ndim < 2]
    given = dict(zip(parents, pm.draw(parents, random_seed=1, mode=mode), strict=True))
    transform, inputs = graph.rvs_to_transforms[variable], variable.owner.inputs
    free = graph.rvs_to_values[variable].type()
    score = pt.grad(pm.logp(variable, transform.backward(free, *inputs)).sum(), free)
    drawn = transform.forward(variable, *inputs)
    score = graph_replace(score, {free: drawn})
    fixed = {each: pt.as_tensor(value) for each, value in given.items()}
    outputs = graph_replace([drawn.ravel(), score.ravel()], fixed, strict=False)
    x, scores = pm.draw(outputs, 600, random_seed=2, mode=mode)
    assert np.abs(scores.mean(axis=0) / scores.std(axis=0)).max() < 4.5 / 600**0.5
    products = ((x - x.mean(axis=0)) * scores).sum(axis=1)
    assert products.mean() == pytest.approx(-x.shape[1], abs=4.5 * products.std() / 600**0.5)


@pytest.mark.parametrize(("kind", "count"), [("ar", 4), ("ma", 3), ("correlation", 6)])
def test_partials_invert_and_have_their_jacobian(kind, count):
    transform, free = Partials(kind, count), pt.vector(shape=(count,))
    values = transform.backward(free)
    outputs = [values, transform.forward(values), transform.log_jac_det(free)]
    evaluate = pytensor.function([free], outputs, mode="FAST_COMPILE")

    @given(st.lists(st.floats(-1.5, 1.5), min_size=count, max_size=count))
    def check(z):
        _, back, volume = evaluate(z)
        assert_allclose(back, z, atol=1e-8)
        slopes = [(evaluate(z + h)[0] - evaluate(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(count)]
        assert np.linalg.slogdet(slopes)[1] == pytest.approx(volume, abs=1e-5)

    check()


@pytest.mark.parametrize(
    ("model", "name", "asked"),
    [
        (mpp.LeeCarter(period_process=mpp.ARIMA(2, 1, 0)), "ar", [0.6, 0.3]),
        (mpp.LeeCarter(period_process=mpp.ARIMA(0, 1, 2)), "ma", [0.6, 0.3]),
        (mpp.M7(), "correlation", [0.6, 0.5, 0.2]),
    ],
)
def test_a_prior_lies_on_the_parameter_that_it_names(model, name, asked):
    graph = model.build(SMALL, priors={name: mpp.Prior("Normal", mu=asked, sigma=0.005)})
    value = graph.rvs_to_values[graph[name]]
    (natural,) = graph.replace_rvs_by_values([graph[name]])
    density = graph.logp([graph[name]], jacobian=False)
    evaluate = pytensor.function([value], [natural, density], mode="FAST_COMPILE")
    found, height = evaluate(np.full(len(asked), 0.4))
    assert height == pytest.approx(stats.norm.logpdf(found, asked, 0.005).sum())
