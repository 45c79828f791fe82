"""Closing a table that ends in an open group, or borrows data on the oldest ages."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import mortality_pp as mpp

from support import danes, population

AGES = np.arange(50, 121)
FORCE = special.expit(-11 + 0.11 * AGES)


def stable_population(growth, years=range(2000, 2016)):
    """Sum a population with these rates and this growth over a fine grid of ages."""
    fine = np.repeat(FORCE + growth, 200) / 200
    exposure = 1e4 * np.exp(fine / 2 - fine.cumsum()).reshape(-1, 200).mean(axis=1)
    exposure = exposure[:, None] * np.exp(growth * (np.array(years) - 2000))
    grid = ("age", "year")
    return xr.Dataset(
        {"deaths": (grid, FORCE[:, None] * exposure), "exposure": (grid, exposure)},
        {"age": AGES, "year": list(years)},
    )


def crude(data):
    return data["deaths"] / data["exposure"]


@pytest.mark.parametrize("growth", [-0.01, 0.0, 0.03])
@pytest.mark.parametrize("open_age", [75, 90])
def test_a_stable_populations_own_rates_come_back(growth, open_age):
    data = mpp.group_ages(stable_population(growth), 1, open_age=open_age)
    mx = crude(data).sel(year=2015)
    assert_allclose(mpp.close(mx, data=data), FORCE, rtol=1e-4)
    assert_allclose(mpp.close(mx.isel(age=slice(-1)), data=data), FORCE, rtol=1e-4)
    assert_allclose(mpp.close(mx, data=data.sel(year=2015)), FORCE, rtol=0.03)


@given(
    st.sampled_from(["kannisto", "gompertz", "linear", "plateau"]),
    st.integers(70, 90),
    st.floats(0.9, 2.5),
    st.sampled_from([100, 120, 130]),
)
def test_from_rates_alone_closing_keeps_life_expectancy(method, open_age, factor, max_age):
    mx = crude(mpp.group_ages(stable_population(0), 1, open_age=open_age)).sel(year=2000)
    mx[-1] *= factor
    closed = mpp.close(mx, method, max_age)
    assert mpp.life_expectancy(closed, 50) == pytest.approx(float(mpp.life_expectancy(mx, 50)))
    assert (closed.diff("age") > -1e-12).all()


def test_an_open_group_that_is_only_one_more_age_is_left_out_with_a_warning():
    data = mpp.group_ages(stable_population(0), 1, open_age=80).sel(year=2000)
    mx = crude(data).copy(data=FORCE[:31])
    with pytest.warns(mpp.DataWarning, match=r"open group 80\+ is left out"):
        assert_allclose(mpp.close(mx), FORCE, rtol=1e-6)
    with pytest.warns(mpp.DataWarning, match=r"within the open group 80\+"):
        mpp.MortalityLaw("makeham").fit(data, "mle")


def test_closed_ages_of_the_data_and_their_open_group_both_count():
    data = mpp.group_ages(stable_population(0.02), 1, open_age=85)
    worse = data.assign(deaths=data["deaths"].where(data["age"] < 85, 1.2 * data["deaths"]))
    young = crude(data).sel(year=2015, age=slice(74))
    ratio = mpp.close(young, data=worse) / mpp.close(young, data=data)
    assert_allclose(ratio.sel(age=slice(84)), 1)
    assert (ratio.sel(age=slice(85, None)) > 1).all()


@pytest.mark.parametrize(("open_age", "most"), [(75, 0.25), (80, 0.1), (85, 0.1)])
def test_real_tables_cut_short_give_their_life_expectancy(open_age, most):
    panel = population("panel.csv").sel(year=slice(2000, 2015))
    truth = mpp.life_expectancy(mpp.close(crude(panel).sel(year=2015, age=slice(99))))
    data = mpp.group_ages(panel, 1, open_age=open_age)
    closed = mpp.close(crude(data).sel(year=2015), data=data)
    assert abs(mpp.life_expectancy(closed) - truth).mean() < most


@pytest.mark.parametrize("open_age", [None, 85])
def test_years_that_borrow_data_share_their_error_and_years_that_have_their_own_do_not(open_age):
    data = danes((65, 98), (2011, 2012)) / 100
    data = data if open_age is None else mpp.group_ages(data, 1, open_age=open_age)
    mx = crude(data).sel(age=slice(84)).isel(year=[0, 1, 1, 1])
    mx = mx.assign_coords(year=np.arange(2011, 2015)).expand_dims(chain=1, draw=500)
    closed = mpp.close(mx, "gompertz", data=data, random_seed=1)
    together = np.corrcoef(mpp.life_expectancy(closed, 85)[0].T)
    assert abs(together[0, 1]) < 0.15
    assert_allclose(together[1:, 1:], 1)
