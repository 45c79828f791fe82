"""CoherentTrend: its three proofs, and its approximation against brute force."""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mortality_pp as mpp
from mortality_pp._zoo.trend.coherent import elimination

from proofs import assert_agrees_with_nuts, assert_same_density, bound, geweke_passes
from support import danes, thinned


def sexes(ages, years):
    return danes(ages, years, None).sel(sex=["female", "male"])


def regions(data):
    """Three regions of very different sizes, whose histories start and end apart."""
    size = xr.DataArray([1, 0.2, 0.01], {"region": ["west", "east", "isle"]})
    parts = data * size
    parts["deaths"] = parts["deaths"].round()
    first, last = data["year"].values[[0, -1]]
    late = (parts["region"] == "east") & (parts["year"] <= first + 1)
    early = (parts["region"] == "isle") & (parts["year"] == last)
    return parts.where(~(late | early))


NESTED = regions(sexes((70, 74), (2005, 2012)))
CASES = [
    NESTED.assign(weight=NESTED["age"] / 70),
    mpp.group_ages(sexes((0, 99), (2005, 2012)), 20),
    danes((0, 3)).sel(year=[1974, 1976, 1980, 1990, 2000, 2012]),
]


@pytest.mark.parametrize("data", CASES)
def test_log_density_and_gradient_are_the_graphs(data):
    model = mpp.CoherentTrend(priors={"sigma_gap": mpp.Prior("HalfNormal", sigma=0.03)})
    assert_same_density(model, data, scatter=0.002)
    _, _, step, start = bound(model, data)
    at = start + 1e-3
    expected = [
        (step.log_density(at + each) - step.log_density(at - each)) / 2e-5
        for each in 1e-5 * np.eye(at.size)
    ]
    assert_allclose(step._density(at)[1], expected, rtol=1e-4, atol=0.02)


@pytest.mark.parametrize("data", CASES)
def test_the_tree_of_blocks_inverts_the_whole_precision(data):
    problem, _, step, start = bound(mpp.CoherentTrend(), data)
    target, share = problem.target, problem._shares
    c, hyper = target.coefficients(share, start), start[target.size :]
    eye = np.eye(target.size)
    design = np.array([(target.predictor(c + unit) - target.predictor(c)).ravel() for unit in eye])
    curvature, variance = target.curvature(c, hyper), target.variance(hyper)
    information = design * curvature.ravel() @ design.T
    diagonal = elimination.information_diagonal(target, curvature)
    # With few ages, a function of the rotated basis is zero but for rounding.
    assert_allclose(diagonal, information.diagonal(), atol=1e-15 * diagonal.max())

    factor = elimination.factorise(target, curvature, variance, share)
    root = factor.coloured(eye) * factor.stretch
    assert_allclose(root @ (information + np.diag(1 / variance)) @ root.T, eye, atol=1e-6)
    effective = np.trace(np.linalg.solve(information + np.diag(1 / variance), information))
    assert problem.attrs()["effective_parameters"] == pytest.approx(effective, rel=0.03)

    # HMC is exact only if its kicks are the transpose of its drifts.
    left, right = np.random.default_rng(0).standard_normal((2, start.size))
    kicked = left @ step._root.whitened(right)
    assert kicked == pytest.approx(step._root.coloured(left) @ right, rel=1e-4)


def test_draws_agree_with_nuts():
    data = regions(thinned(sexes((72, 75), (2007, 2012)), 30)).isel(region=[0, 1])
    assert_agrees_with_nuts("coherent_trend", mpp.CoherentTrend(), data)


def test_geweke():
    priors = {
        "dispersion": mpp.Prior("LogNormal", mu=3, sigma=0.5),
        "sigma_trend": mpp.Prior("LogNormal", mu=-2.5, sigma=0.4),
        "sigma_gap": mpp.Prior("LogNormal", mu=-2.5, sigma=0.4),
    }
    two_eras = sexes((80, 81), (1974, 2012)).sel(year=[1974, 1975, 2010, 2011, 2012])
    problem, _, step, _ = bound(mpp.CoherentTrend(priors=priors), thinned(two_eras, 50))
    variances, share = problem.target.variances.tolil(), problem._shares
    # The vague level would simulate absurd data.
    variances[:, [0]] = np.minimum(variances[:, [0]].toarray(), 0.01)
    target = replace(problem.target, variances=variances.tocsc())
    rng = step.rng = np.random.default_rng(0)

    def from_prior():
        hyper = rng.normal(*target.priors[:, 1:3].T)
        return np.append(rng.normal(0, target.variance(hyper) ** ((1 - share) / 2)), hyper)

    def distribution(position):
        eta = target.predictor(target.coefficients(share, position)).reshape(2, -1)
        dispersion = np.exp(position[-2:, None]) * target.steadiness
        return dispersion, 1 / (1 + target.cells.size * np.exp(eta) / dispersion)

    def advance(position, deaths):
        given = replace(target, cells=target.cells._replace(response=deaths))
        step._density = partial(given.log_density, share)
        step._pacing.step_size = 0.3
        return step.advance(position, 2)[0][-1]

    assert geweke_passes(
        (from_prior() for _ in range(1000)),
        lambda position: 1.0 * rng.negative_binomial(*distribution(position)),
        advance,
        lambda position, deaths: stats.nbinom.logpmf(deaths, *distribution(position)).sum(),
    )


def test_the_gaps_prior_is_a_stationary_series_centred_twice():
    graph = mpp.CoherentTrend(persistence=0.8).build(NESTED)
    graph = pm.do(graph, {"sigma_gap": np.array([0.3, 2.0]), "sigma_gap_passing": np.ones(2)})
    gaps = pm.draw(graph["gap_sex"], 1500, random_seed=1, mode="FAST_COMPILE")
    flat = gaps.reshape(-1, 8 * 3 * 2)
    series = 4 * linalg.toeplitz(0.8 ** np.arange(8)) / (1 - 0.8**2) + np.eye(8)
    over_years, over_sexes = np.eye(8) - 1 / 8, np.eye(2) - 1 / 2
    expected = np.kron(over_years @ series @ over_years, np.kron(np.eye(3), over_sexes))
    assert_allclose(np.cov(flat.T), expected, atol=0.07 * expected.max())
