"""Each proof fails when a step is broken."""

import numpy as np
import pytest
import xarray as xr

import mortality_pp as mpp
from mortality_pp._surface.problem import SurfaceProblem
from mortality_pp._surface.step import SurfaceStep

from proofs import assert_agrees_with_nuts, assert_same_density, assert_same_draws, geweke_passes
from support import danes, thinned

SMALL = danes((70, 75), (2003, 2012))


def test_the_density_proof_notices_a_missing_jacobian(monkeypatch):
    exact = SurfaceStep.log_density
    monkeypatch.setattr(SurfaceStep, "log_density", lambda step, at: exact(step, at) - at[-1])
    with pytest.raises(AssertionError, match="densities differ"):
        assert_same_density(mpp.LeeCarter(), SMALL)


def test_the_density_proof_notices_a_misreported_parameter(monkeypatch):
    exact = SurfaceProblem.parameters

    def with_variance(problem, draws, rng):
        found = exact(problem, draws, rng)
        return found | {"sigma": found["sigma"] ** 2}

    monkeypatch.setattr(SurfaceProblem, "parameters", with_variance)
    with pytest.raises(AssertionError, match="sigma"):
        assert_same_density(mpp.LeeCarter(), SMALL)


def _normal(seed, draws=2000, shift=0.0, scale=1.0):
    values = np.random.default_rng(seed).normal(size=(4, draws, 20))
    values[..., 7] = shift + scale * values[..., 7]
    return xr.Dataset({"x": (("chain", "draw", "entry"), values)})


@pytest.mark.parametrize("fault", [{"shift": 0.2}, {"scale": 1.25}, {"scale": 0.8}])
def test_the_comparison_of_draws_notices_one_wrong_entry(fault):
    assert_same_draws(_normal(0), _normal(1))
    with pytest.raises(AssertionError, match="draws of x differ"):
        assert_same_draws(_normal(0, **fault), _normal(1))


def test_the_comparison_of_draws_refuses_too_few():
    with pytest.raises(AssertionError, match="too few effective draws"):
        assert_same_draws(_normal(0), _normal(1, draws=25))


@pytest.fixture
def _recorded_run(monkeypatch):
    monkeypatch.delenv("MORTALITY_PP_RUN_NUTS", raising=False)


@pytest.mark.usefixtures("_recorded_run")
@pytest.mark.parametrize(
    ("priors", "factor"), [({"sigma": mpp.Prior("HalfNormal", sigma=2)}, 200), ({}, 201)]
)
def test_a_recorded_run_of_nuts_serves_no_other_prior_or_data(priors, factor):
    data = thinned(danes((55, 95)), factor)
    with pytest.raises(AssertionError, match="another graph"):
        assert_agrees_with_nuts("lee_carter", mpp.LeeCarter(priors=priors), data)


@pytest.mark.usefixtures("_recorded_run")
def test_a_recorded_run_of_nuts_exposes_a_step_that_trusts_its_data_too_much(monkeypatch):
    exact = SurfaceProblem.step

    def overweighted(problem, *arguments):
        problem.target.cells.weight[:] *= 1.5
        return exact(problem, *arguments)

    monkeypatch.setattr(SurfaceProblem, "step", overweighted)
    with pytest.raises(AssertionError, match=r"the draws of \w+ differ"):
        assert_agrees_with_nuts("lee_carter", mpp.LeeCarter(), thinned(danes((55, 95)), 200))


@pytest.mark.parametrize(
    ("mean", "variance", "passes"),
    [(0.5, 0.5, True), (0.0, 1.0, False), (0.5, 0.7, False), (0.65, 0.5, False)],
    ids=["right", "ignores the data", "too wide", "trusts the data too much"],
)
def test_gewekes_test_on_a_normal_mean(mean, variance, passes):
    """With x ~ N(0, 1) and y ~ N(x, 1), the posterior is N(y / 2, 1 / 2)."""
    rng = np.random.default_rng(0)
    assert passes == geweke_passes(
        rng.normal(size=(4000, 1)),
        simulate=rng.normal,
        advance=lambda x, y: rng.normal(mean * y, variance**0.5),
        fit=lambda x, y: -((y - x) ** 2),
    )
