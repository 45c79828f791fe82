"""Hamiltonian step methods record their energy."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

import mortality_pp as mpp

from proofs import bound
from support import danes, lee_carter

SMALL = danes((70, 77), (2001, 2012))


@pytest.mark.parametrize(
    ("model", "data", "outside_hmc"),
    [
        (mpp.LeeCarter(), SMALL, 1),
        (mpp.LeeCarter(likelihood="negative_binomial"), SMALL, 2),
        (mpp.CzadoLeeCarter(), SMALL, 5),
        (mpp.SmoothTrend(), SMALL, 0),
        (mpp.DLMSmoother(likelihood="poisson"), SMALL.sel(year=[2012]), 1),
    ],
)
def test_energy_is_a_kinetic_energy_less_the_joint_log_density(model, data, outside_hmc):
    _, _, step, start = bound(model, data)
    step.rng = np.random.default_rng(0)
    settled = step.advance(start, 100)[0][-1]
    positions, table = step.advance(settled, 1000)
    energy = dict(zip(step.stats_dtypes_shapes, table.T, strict=True))["energy"]
    kinetic = energy + [step.log_density(position) for position in positions]
    # The momentum is standard normal, with an entry for each coordinate that HMC moves.
    assert stats.kstest(2 * kinetic, stats.chi2(start.size - outside_hmc).cdf).pvalue > 1e-3


def test_arviz_finds_the_energy_of_a_fit():
    found = az.bfmi(lee_carter())
    bfmi = found if isinstance(found, np.ndarray) else found["energy"].values
    assert bfmi.shape == (4,)
    assert ((bfmi > 0.7) & (bfmi < 2.2)).all()
