"""Life tables and prices, against closed forms, brute force and the HMD."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special

import mortality_pp as mpp

from support import danes, lee_carter, shared


def schedule(rates, ages=None, is_open=True):
    ages = np.arange(len(rates)) if ages is None else np.asarray(ages)
    widths = np.append(np.diff(ages), np.inf if is_open else 1.0)
    return xr.DataArray(np.array(rates, float), {"age": ages, "age_width": ("age", widths)}, "age")


schedules = st.lists(
    st.tuples(st.floats(1e-4, 1.5), st.integers(1, 5)), min_size=2, max_size=10
).map(lambda groups: schedule([m for m, _ in groups], np.cumsum([0] + [n for _, n in groups])[:-1]))


def alive(mx, age):
    return np.exp(-np.clip(age - mx["age"].values, 0, mx["age_width"].values) @ mx.values)


@given(schedules, st.sampled_from(["constant_force", "hmd"]))
def test_a_table_is_consistent(mx, assumption):
    table = mpp.life_table(mx.assign_coords(age=mx["age"] + 20), assumption)
    assert_allclose(table["dx"].sum(), 100_000)
    assert_allclose(table["dx"], table["mx"] * table["Lx"], rtol=1e-9)
    assert_allclose(table["Tx"], table["Lx"][::-1].cumsum()[::-1], rtol=1e-8)
    assert ((table["qx"] > 0) & (table["qx"] <= 1) & (table["ax"] <= table["age_width"])).all()


@given(schedules)
def test_expectancy_is_the_integral_of_survival(mx):
    last = int(mx["age"][-1])
    closed = integrate.quad(lambda x: alive(mx, x), 0, last, points=mx["age"].values)[0]
    assert mpp.life_expectancy(mx, max_age=last) == pytest.approx(closed)
    assert mpp.life_expectancy(mx) == pytest.approx(closed + alive(mx, last) / mx.values[-1])
    whole_years = sum(alive(mx, x) for x in range(1, last + 1))
    assert mpp.life_expectancy(mx, curtate=True, max_age=last) == pytest.approx(whole_years)
    assert_allclose(mpp.survival(mx), [alive(mx, x) for x in mx["age"].values])


@given(schedules, st.floats(0.001, 0.1))
def test_prices_obey_the_textbook_identities(mx, rate):
    due = float(mpp.annuity(mx, 0, rate))
    assert mpp.annuity(mx, 0, rate, timing="immediate") == pytest.approx(due - 1)
    assert mpp.insurance(mx, 0, rate) == pytest.approx(1 - due * rate / (1 + rate))
    assert mpp.annuity(mx, 0, rate, term=3) + mpp.annuity(
        mx, 0, rate, deferment=3
    ) == pytest.approx(due)
    continuous = float(mpp.life_expectancy(mx + np.log1p(rate)))
    assert mpp.insurance(mx, 0, rate, timing="immediate") == pytest.approx(
        1 - np.log1p(rate) * continuous
    )
    assert mpp.annuity(mx, 0, 0.0) == pytest.approx(
        1 + float(mpp.life_expectancy(mx, curtate=True))
    )


def test_a_yield_curve_discounts_each_payment_at_its_spot_rate():
    mx, curve = schedule([0.1, 0.2, 0.3, 0.4]), pd.Series([0.01, 0.03], index=[1, 3])
    expected = sum(alive(mx, t) / (1 + 0.01 * min(t, 3)) ** t for t in range(5))
    assert mpp.annuity(mx, 0, curve, term=5) == pytest.approx(expected)


def test_hmd_conventions_reproduce_the_estonian_tables():
    published = pd.read_csv(shared("data/files/EST.fltper_1x1.txt"), sep=r"\s+", skiprows=2)
    for _, year in published.groupby("Year"):
        table = mpp.life_table(schedule(year["mx"]), "hmd", "female")
        assert_allclose(table["ex"], year["ex"], atol=0.02, rtol=0)


def test_an_abridged_table_is_close_to_the_complete_one():
    data = danes().sel(year=1990)
    groups = (data, mpp.group_ages(data, [0, 1, *range(5, 100, 5)]))
    ex = [mpp.life_expectancy(d["deaths"] / d["exposure"], assumption="hmd") for d in groups]
    assert abs(ex[0] - ex[1]) < 0.05


def test_an_unclosed_table_points_to_close():
    with pytest.raises(mpp.DataError, match="close"):
        mpp.life_expectancy(schedule([0.1, 0.2], is_open=False))


CURVES = {
    "kannisto": lambda x: special.expit(-11 + 0.11 * x),
    "gompertz": lambda x: np.exp(-11 + 0.1 * x),
    "linear": lambda x: -np.log1p(-np.exp(-10 + 0.08 * x)),
    "plateau": lambda x: 0.3 + 0 * x,
}


@pytest.mark.parametrize("method", CURVES)
def test_closing_continues_its_own_curve(method):
    ages = np.arange(60, 111)
    closed = mpp.close(schedule(CURVES[method](ages[:30]), ages[:30], False), method, max_age=110)
    assert_allclose(closed, CURVES[method](ages), rtol=1e-6)
    assert np.isinf(closed["age_width"][-1])


def test_closing_works_draw_by_draw():
    mx = mpp.forecast(lee_carter(), 3, paths=20, random_seed=1)
    one = {"chain": 0, "draw": 7, "year": 2}
    assert_allclose(mpp.close(mx).isel(one), mpp.close(mx.isel(one)))
    assert mpp.close(mx).sel(age=slice(None, 89)).equals(mx)


def test_the_window_blends_probabilities():
    mx = schedule([0.1, 0.2, 0.3, 0.4], is_open=False)
    closed = mpp.qx(mpp.close(mx, "plateau", 6, weights=[0.25, 0.5, 1]))
    q = mpp.qx(mx).values
    assert_allclose(closed[:4], [q[0], 0.75 * q[1] + 0.25 * q[3], (q[2] + q[3]) / 2, q[3]])


def test_closing_with_old_age_data_is_a_poisson_regression():
    data = danes((51, 98)).sel(year=2012)
    young = (data["deaths"] / data["exposure"]).sel(age=slice(None, 70))
    ages = sm.add_constant(data["age"].values)
    glm = sm.GLM(
        data["deaths"].values, ages, sm.families.Poisson(), exposure=data["exposure"].values
    )
    closed = mpp.close(young, "gompertz", data=data).sel(age=slice(71, 98))
    assert_allclose(closed, np.exp(ages[20:] @ glm.fit().params), rtol=1e-6)


def test_blend_follows_each_table_on_its_own_side():
    ours = mpp.rates(lee_carter()).isel(year=-1)
    standard = schedule(CURVES["kannisto"](np.arange(70, 121)), np.arange(70, 121))
    mixed = mpp.blend(ours, standard, ages=(80, 88))
    assert_allclose(mixed.sel(age=slice(None, 80)), ours.sel(age=slice(None, 80)))
    assert_allclose(mixed[1, 5].sel(age=slice(88, None)), standard.sel(age=slice(88, None)))
    assert_allclose(mpp.qx(mixed).sel(age=84), (mpp.qx(ours) + mpp.qx(standard)).sel(age=84) / 2)


def test_a_cohort_outlives_its_period_table():
    mx = mpp.close(mpp.forecast(lee_carter("mle"), 60, central=True))
    path = mpp.cohort(mx, 1948)
    assert path.sel(age=70) == mx.sel(age=70, year=2018)
    assert mpp.life_expectancy(path, 65) > mpp.life_expectancy(mx.sel(year=2013), 65)


@given(st.permutations(["chain", "draw", "age", "year"]), st.floats(0.05, 0.99))
def test_summaries_are_numpys(dims, prob):
    draws = xr.DataArray(np.random.default_rng(0).normal(size=(2, 3, 4, 5)), dims=dims)
    table, over = mpp.summarize(draws, prob), ("chain", "draw")
    expected = draws.quantile([0.5, (1 - prob) / 2, (1 + prob) / 2], over).values.reshape(3, -1)
    assert_allclose(table[["median", "lower", "upper"]].T, expected)
    assert_allclose(table["sd"], draws.std(over, ddof=1).values.ravel())


@pytest.mark.parametrize("ages", [[0, 1], [0, 1, 5], [95, 96], [95, 100], [80, 90]])
def test_under_the_hmds_conventions_a_higher_rate_never_lowers_q(ages):
    rising = xr.DataArray(np.geomspace(0.01, 5, 400), dims="case")
    mx = schedule([0.02] * len(ages), ages)
    mx = mx.where(mx["age"] != ages[-2], rising)
    table = mpp.life_table(mx, "hmd", "male").sel(age=ages[-2])
    assert (table["qx"].diff("case") >= -1e-12).all()
    assert (table["qx"].diff("case") < 0.02).all()
    assert (table["ex"].diff("case") < 0).all()


def test_a_closed_table_takes_poisson_or_lognormal_noise():
    ages = np.arange(80, 90)
    mx = schedule(CURVES["kannisto"](ages), ages, False).expand_dims(chain=1, draw=20_000)
    smooth = mpp.close(mx, max_age=100)
    exposure = xr.DataArray(np.linspace(5000, 500, 10), coords={"age": ages})
    counted = mpp.close(mx, max_age=100, exposure=exposure, random_seed=1)
    lived = np.append(exposure, [500] * 10)
    assert_allclose(counted.mean("draw"), smooth[:, 0], rtol=0.005)
    assert_allclose(counted.var("draw")[0, :-1], smooth[0, 0, :-1] / lived, rtol=0.05)
    scattered = mpp.close(mx, max_age=100, sigma=0.1, random_seed=1)
    assert_allclose(np.log(scattered).std("draw")[0, :-1], 0.1, rtol=0.03)
    assert counted.sel(age=100).equals(smooth.sel(age=100))
    with pytest.raises(mpp.DataError, match=r"exposure must be a positive number.*age 80"):
        mpp.close(mx, exposure=exposure[1:])
    with pytest.raises(ValueError, match="either exposure or sigma"):
        mpp.close(mx, exposure=100, sigma=0.1)
