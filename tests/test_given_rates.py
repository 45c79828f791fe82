"""What life tables and prices take as rates and as interest, and what they doubt."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mortality_pp as mpp

from support import danes

AGES = np.arange(20, 131)
# The standard ultimate table of Dickson, Hardy and Waters, whose annuity at 65 and 5% is 13.5498.
FORCE = 0.00022 + 2.7e-6 * 1.124**AGES * 0.124 / np.log(1.124)
WIDTHS = np.where(AGES < 130, 1.0, np.inf)
MX = xr.DataArray(FORCE, {"age": AGES, "age_width": ("age", WIDTHS)}, "age")

USES = {
    "life_table": lambda mx: mpp.life_table(mx)["ex"],
    "life_expectancy": lambda mx: mpp.life_expectancy(mx, 65),
    "survival": mpp.survival,
    "annuity": lambda mx: mpp.annuity(mx, 65, 0.05),
    "insurance": lambda mx: mpp.insurance(mx, 65, 0.05),
    "close": mpp.close,
    "blend": lambda mx: mpp.blend(MX, mx, (70, 80)),
    "qx": mpp.qx,
}
each_use = pytest.mark.parametrize("use", USES.values(), ids=USES)


def crude(data):
    return data["deaths"] / data["exposure"]


@each_use
def test_probabilities_and_log_rates_are_not_taken_for_rates(use):
    with pytest.warns(mpp.DataWarning, match="named 'qx'"):
        use(mpp.qx(MX))
    with pytest.raises(mpp.DataError, match="log rates"):
        use(np.log(MX))


@pytest.mark.parametrize("per", [100, 1000, 100_000])
@pytest.mark.parametrize(
    ("ages", "width"), [((0, 99), 1), ((0, 99), 5), ((60, 89), 5), ((90, 99), 5)]
)
def test_rates_in_other_units_are_doubted(per, ages, width):
    mx = crude(mpp.group_ages(danes(ages, (2012, 2012), "female"), width))
    mpp.survival(mx)
    with pytest.warns(mpp.DataWarning, match="too high"):
        mpp.survival(per * mx)


def test_unnamed_probabilities_are_known_by_their_last_value():
    q = MX.copy(data=np.append(-np.expm1(-FORCE[:-1]), 1))
    with pytest.warns(mpp.DataWarning, match="exactly 1"):
        mpp.life_expectancy(q, 65)


def test_data_with_probabilities_alone_get_the_conversion():
    with pytest.raises(mpp.DataError, match="log1p"):
        mpp.life_table(mpp.qx(MX).to_dataset())


@each_use
def test_data_and_series_stand_for_their_rates(use):
    data = danes((20, 99)).sel(year=2012)
    expected = use(crude(data))
    labels = [*map(str, range(20, 99)), "99+"]
    series = pd.Series(crude(data).values, labels)
    assert_allclose(use(data), expected)
    assert_allclose(use(series), expected)
    assert_allclose(use(pd.DataFrame({"age": labels, "mx": series.values})), expected)


def test_text_ages_are_sorted_by_number_and_give_the_widths():
    text = xr.DataArray([0.2, 0.01, 0.002, 0.03], coords={"age": ["10+", "0", "1-4", "5-9"]})
    table = mpp.life_table(text)
    assert table["age_width"].values.tolist() == [1, 4, 5, np.inf]
    assert_allclose(table["lx"], 1e5 * np.exp(-np.cumsum([0, 0.01, 0.008, 0.15])))
    with pytest.raises(mpp.DataError, match="young"):
        mpp.life_table(xr.DataArray([0.1, 0.2], coords={"age": ["young", "old"]}))


def test_an_index_that_only_counts_rows_is_doubted():
    with pytest.warns(mpp.DataWarning, match="taken as their ages"):
        mpp.survival(pd.Series([0.01, 0.02]))
    with pytest.warns(mpp.DataWarning, match="taken as its maturities"):
        mpp.annuity(MX, 65, pd.Series([0.01, 0.02]))


@pytest.mark.parametrize("price", [mpp.annuity, mpp.insurance])
@pytest.mark.parametrize("rate", [5, 1, 0.75, [0.4, 1.2, 2.5], {1: 2.0, 10: 3.0}])
def test_interest_in_per_cent_is_doubted(price, rate):
    with pytest.warns(mpp.DataWarning, match="% a year"):
        price(MX, 65, rate)


SPOTS = [0.01, 0.03, 0.05]


@pytest.mark.parametrize(
    "curve",
    [
        pd.Series(SPOTS, [1, 10, 30]),
        {30: 0.05, 1: 0.01, 10: 0.03},
        xr.DataArray(SPOTS, coords={"maturity": [1, 10, 30]}),
        xr.DataArray(SPOTS, {"term": ("row", [1, 10, 30])}, "row"),
    ],
)
def test_a_yield_curve_keeps_its_maturities(curve):
    years = np.arange(66)
    alive = np.exp(-np.append(0, np.cumsum(FORCE[45:-1])))
    expected = alive @ (1 + np.interp(years, [1, 10, 30], SPOTS)) ** -years
    assert mpp.annuity(MX, 65, curve) == pytest.approx(expected)


@pytest.mark.parametrize(
    "curve",
    [
        pd.Series(SPOTS, [2025, 2030, 2040]),
        pd.Series(SPOTS, ["1Y", "10Y", "30Y"]),
        xr.DataArray(SPOTS, coords={"month": [12, 120, 360]}),
        xr.DataArray(SPOTS, dims="draw"),
    ],
)
def test_a_curve_that_is_not_by_years_from_now_is_refused(curve):
    with pytest.raises(ValueError, match="maturities"):
        mpp.annuity(MX, 65, curve)


@pytest.mark.parametrize("assumption", ["constant_force", "hmd"])
def test_a_table_that_ends_in_certain_death_is_closed(assumption):
    mx = xr.DataArray([0.1, 0.2, np.inf], coords={"age": [98, 99, 100]})
    table = mpp.life_table(mx, assumption)
    assert table["qx"][-1] == 1
    assert table["ex"][-1] == table["Lx"][-1] == 0
    assert table["dx"].sum() == pytest.approx(100_000)
    assert table["ex"][0] == pytest.approx(
        float(mpp.life_expectancy(mx[:2], 98, max_age=100, assumption=assumption))
    )


def test_prices_on_tables_that_end_in_certain_death_at_different_ages():
    rates = [[0.1, 0.1], [0.2, np.inf], [np.inf, np.nan]]
    mx = xr.DataArray(rates, coords={"age": [98, 99, 100], "sex": ["female", "male"]})
    paid = np.exp([0, -0.1, -0.3]) / 1.05 ** np.arange(3)
    due = mpp.annuity(mx, 98, 0.05)
    assert_allclose(due, [paid.sum(), paid[:2].sum()])
    assert_allclose(mpp.insurance(mx, 98, 0.05), 1 - due * 0.05 / 1.05)


def test_a_published_table_that_ends_in_one_is_priced_as_it_is_or_closed():
    q = np.append(-np.expm1(-FORCE[:80]), 1.0)
    table = mpp.read(pd.DataFrame({"age": AGES[:81], "qx": q}))
    alive = np.append(1, np.cumprod(1 - q[45:]))
    assert mpp.annuity(table, 65, 0.05) == pytest.approx(alive @ 1.05 ** -np.arange(alive.size))
    assert mpp.annuity(mpp.close(table), 65, 0.05) == pytest.approx(13.5498, abs=0.03)
