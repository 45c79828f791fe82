"""The surface sampler targets the graph's posterior."""

import numpy as np
import pytest

import mortality_pp as mpp

from proofs import assert_agrees_with_nuts, assert_same_density, bound
from support import danes, thinned
from surface_proofs import surface_geweke_passes

SMALL = {"ages": (70, 77), "years": (2000, 2011)}
MODELS = [
    mpp.LeeCarter(),
    mpp.LeeCarter(terms=2, likelihood="lognormal"),
    mpp.RenshawHaberman(cohort_age="free", likelihood="negative_binomial"),
    mpp.RenshawHaberman(zero_cohort_trend=True, period_process=mpp.ARIMA(1, 1, 2)),
    mpp.APC(clip=2, likelihood="binomial", link="cloglog", cohort_process=mpp.ARIMA(0, 2, 1)),
    mpp.CBD(period_process=[mpp.RandomWalk(drift=False), mpp.ARIMA(1, 0, 0)]),
    mpp.M7(likelihood="binomial", cohort_process=mpp.ARIMA(2, 0, 0)),
    mpp.M8(110, priors={"sigma": mpp.Prior("HalfNormal", sigma=[0.1, 0.01])}),
    mpp.Plat(priors={"cohort_sigma": mpp.Prior("InverseGamma", alpha=3, beta=0.1)}),
    mpp.APCI(priors={"drift": mpp.Prior("Normal", mu=-0.1, sigma=0.01)}),
    mpp.GAPC(period=["free", "x - xbar"], constraints=[mpp.Constraint("kappa", at="last")]),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_log_density_is_the_graphs(model):
    assert_same_density(model, danes(**SMALL))


def test_log_density_with_weights_offset_fractions_and_gaps():
    data = danes(**SMALL).drop_sel(year=[2003, 2004, 2008])
    rng = np.random.default_rng(0)
    data["deaths"] += 0.37
    data["deaths"][2, 3] = np.nan
    data["weight"] = data["exposure"].copy(data=rng.uniform(0, 2, data["deaths"].shape))
    data["offset"] = data["weight"] / 10
    assert_same_density(mpp.CBD(), data)


def test_a_small_pension_scheme_converges_and_agrees_with_nuts():
    assert_agrees_with_nuts(
        "lee_carter", mpp.LeeCarter(), thinned(danes((55, 95)), 200), draws=3000
    )


def test_a_cohort_model_agrees_with_nuts():
    model = mpp.M6(likelihood="negative_binomial", clip=2)
    assert_agrees_with_nuts("m6", model, danes((65, 80), (1995, 2012)))


def _tight(**sds):
    return {name: mpp.Prior("Normal", mu=mu, sigma=sigma) for name, (mu, sigma) in sds.items()}


TINY = thinned(danes((80, 83), (2005, 2010)), 20)
_LEVEL = _tight(alpha=(-2.3, 0.2))


@pytest.mark.parametrize(
    "model",
    [
        mpp.LeeCarter(priors=_LEVEL),
        mpp.RenshawHaberman(likelihood="negative_binomial", priors=_LEVEL),
        mpp.Plat(reduced=True, likelihood="lognormal", priors=_LEVEL),
    ],
    ids=lambda model: type(model).__name__,
)
def test_geweke(model):
    assert bound(model, TINY)[2]._metric.collapse, "the joint move is not tried"
    assert surface_geweke_passes(model, TINY)


def test_geweke_without_the_joint_move():
    assert surface_geweke_passes(mpp.APC(priors=_LEVEL), TINY, joint_move=False)


def test_geweke_notices_a_wrong_likelihood():
    assert not surface_geweke_passes(mpp.LeeCarter(priors=_LEVEL), TINY, bias=0.03)
