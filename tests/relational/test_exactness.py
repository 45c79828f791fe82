"""The step method of Relational samples its graph's posterior."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import mortality_pp as mpp
from mortality_pp._zoo.relational import kernel

from proofs import assert_agrees_with_nuts, assert_same_density, bound, geweke_passes
from support import danes, districts, lee_carter, thinned


def _areas(count=3, sex=None, years=(2010, 2012)):
    return districts(mpp.group_ages(danes((50, 99), years, sex), [50, 65, 75, 85]), count, 100)[0]


CASES = {
    "one area": lambda: (mpp.Relational(), thinned(danes(years=(2012, 2012)), 100)),
    "areas, sexes and years": lambda: (mpp.Relational(), _areas()),
    "a fit as the standard": lambda: (
        mpp.Relational(lee_carter(), priors={"sigma_curve": mpp.Prior("HalfNormal", sigma=0.2)}),
        thinned(danes((70, 75), (2008, 2012)), 30).assign(
            weight=lambda data: 0.5 * (data.age > 70)
        ),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_density(case):
    assert_same_density(*CASES[case]())


@pytest.mark.parametrize("case", CASES)
def test_gradient(case):
    _, _, step, start = bound(*CASES[case]())
    rng = np.random.default_rng(0)
    position = start + 0.3 * rng.standard_normal(start.size)
    gradient = kernel.log_density(step._target.target, position, np.empty(0))[1]
    nudges = 1e-5 * np.eye(start.size)
    rises = [
        step.log_density(position + each) - step.log_density(position - each) for each in nudges
    ]
    np.testing.assert_allclose(gradient, np.array(rises) / 2e-5, atol=1e-4)


def test_agrees_with_nuts():
    assert_agrees_with_nuts("relational", mpp.Relational(), _areas(sex="male", years=(2011, 2012)))


def test_geweke():
    _, _, step, _ = bound(mpp.Relational(), _areas(2, years=(2011, 2012)))
    posterior, rng = step._target, np.random.default_rng(0)
    target, size, step.rng = posterior.target, posterior.size, rng

    def from_prior():
        log_scales = rng.normal(*target.priors[:, 1:3].T)
        weights = rng.normal(0, posterior.prior_precisions(log_scales) ** -0.5)
        variances = posterior.variances(log_scales)
        return np.append((weights - variances * target.evidence) / variances**0.5, log_scales)

    def expected(position):
        variances = posterior.variances(position[size:])
        weights = variances * target.evidence + variances**0.5 * position[:size]
        return target.cells.size * np.exp(kernel.predictor(target, weights))

    def advance(position, deaths):
        cells = target.cells._replace(response=deaths)
        step._target = dataclasses.replace(posterior, target=target._replace(cells=cells))
        step._warmup.step_size = 0.3
        return step.advance(position, 2)[0][-1]

    assert geweke_passes(
        (from_prior() for _ in range(1500)),
        simulate=lambda position: 1.0 * rng.poisson(expected(position)),
        advance=advance,
        fit=lambda position, deaths: stats.poisson.logpmf(deaths, expected(position)).sum(),
    )
