"""Life tables as they are printed, and numbers that are not the quantity that they are called."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mortality_pp as mpp
from mortality_pp._data.dataset import as_dataset

from support import danes, population, thinned

AGES = np.arange(20, 101)
QX = np.append(-np.expm1(-0.00022 - 2.86e-6 * 1.124 ** AGES[:-1]), 1.0)
LX = 1e5 * np.append(1, np.cumprod(1 - QX))


def abridged():
    data = mpp.group_ages(danes().sel(year=2012), [0, 1, *range(5, 90, 5)], open_age=85)
    table = mpp.life_table(data["deaths"] / data["exposure"]).to_dataframe().reset_index()
    return table[["age", "mx", "qx", "lx", "dx", "Lx", "Tx", "ex"]]


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"age": AGES, "qx": QX}),
        pd.DataFrame({"x": AGES, "1000 qx": 1000 * QX}),
        pd.DataFrame({"age": [*AGES, 101], "lx": LX}),
        pd.DataFrame({"x": AGES, "l(x)": LX[:-1], "d(x)": -np.diff(LX)}),
    ],
)
def test_a_table_that_ends_in_certain_death_gives_the_textbook_annuity(table):
    alive = LX[65 - 20 :] / LX[65 - 20]
    expected = (alive / 1.05 ** np.arange(alive.size)).sum()
    data = mpp.read(table)
    assert_allclose(mpp.annuity(data["mx"], 65, 0.05), expected)
    assert as_dataset(data)["mx"].isnull().values.tolist() == [False] * 80 + [True]


def test_the_last_survivors_only_end_the_age_before():
    mx = mpp.read(pd.DataFrame({"age": AGES, "lx": LX[:-1]}))["mx"]
    assert_allclose(mx, -np.log1p(-QX[:-1]))
    matrix = pd.DataFrame({2000: LX[:-1], 2001: LX[:-1] / 2}, AGES)
    assert_allclose(mpp.read(matrix, values="lx")["mx"].sel(year=2001), mx)


@pytest.mark.parametrize(
    "headings",
    [
        {"mx": "nMx", "qx": "nqx", "lx": "lx", "dx": "ndx", "Lx": "nLx", "Tx": "Tx", "ex": "ex"},
        {"qx": "q(x)", "lx": "l(x)", "dx": "d(x)", "Lx": "L(x)", "Tx": "T(x)", "ex": "e(x)"},
        {"lx": "lx", "Lx": "Lx"},
    ],
)
def test_an_abridged_table_gives_its_rates_and_its_open_group(headings):
    table = abridged()
    data = mpp.read(table[["age", *headings]].rename(columns=headings), open_age=85)
    assert list(data) == ["mx"]
    assert_allclose(data["mx"], table["mx"])
    if "qx" in headings:
        assert mpp.read(table[["age", *headings]].rename(columns=headings)).identical(data)


def test_a_wide_open_group_without_its_rate_is_not_taken_for_the_end_of_life():
    table = abridged()[["age", "qx"]]
    with pytest.warns(mpp.DataWarning, match="gives no rate"):
        assert mpp.read(table, open_age=85)["mx"][-1].isnull()
    with pytest.warns(mpp.DataWarning, match="nobody lives longer"):
        mpp.read(table)


def test_counts_beside_a_life_table_are_used():
    table = abridged().assign(Deaths=lambda table: 1e4 * table["mx"], Exposure=1e4)
    assert_allclose(mpp.read(table)["deaths"], table["Deaths"])


def xtbml(*tables, content="Annuitant Mortality"):
    kind = f"<ContentClassification><ContentType>{content}</ContentType></ContentClassification>"
    return io.StringIO(f'<?xml version="1.0"?><XTbML>{kind}{"".join(tables)}</XTbML>')


ULTIMATE = (
    '<Table><MetaData><ScalingFactor>0</ScalingFactor><AxisDef id="Age"/></MetaData>'
    '<Values><Axis><Y t="60">0.01</Y><Y t="61">0.02</Y></Axis></Values></Table>'
)
SELECT = ULTIMATE.replace("</MetaData>", '<AxisDef id="Duration"/></MetaData>')


def test_the_society_of_actuaries_tables():
    assert_allclose(mpp.qx(mpp.read(xtbml(ULTIMATE))["mx"]), [0.01, 0.02])
    select_csv = io.StringIO("Table # ,1\nRow\\Column,1,2\n60,0.001,0.002\n61,0.002,0.003")
    for file in (xtbml(SELECT, ULTIMATE), select_csv):
        with pytest.raises(mpp.DataError, match="select table"):
            mpp.read(file)
    with pytest.raises(mpp.DataError, match="not mortality"):
        mpp.read(xtbml(ULTIMATE, content="Projection Scale"))


def test_other_quantities_called_mx_are_doubted():
    mx = xr.DataArray(-np.log1p(-QX[:-1]), {"age": AGES[:-1]})
    with pytest.raises(mpp.DataError, match="log rates"):
        as_dataset(xr.Dataset({"mx": np.log(mx)}))
    for scale in (100, 1000):
        with pytest.warns(mpp.DataWarning, match="per thousand or per cent"):
            as_dataset(xr.Dataset({"mx": scale * mx}))
    with pytest.warns(mpp.DataWarning, match="values='qx'"):
        mpp.read(pd.DataFrame({"age": AGES, "rate": QX}))
    with pytest.raises(mpp.DataError, match="mx = -log"):
        as_dataset(xr.Dataset({"qx": mx}))


def test_amounts_are_told_from_lives():
    lives = thinned(danes((60, 95), (2010, 2012)), 20)
    as_dataset(lives)
    with pytest.warns(mpp.DataWarning, match="amounts"):
        as_dataset(9000 * lives)
    with pytest.warns(mpp.DataWarning, match="Amounts of money"):
        mpp.read(io.StringIO("age,Deaths (pension amount),exposure\n60,9000,800000"))


@pytest.mark.parametrize("name", ["usa.csv", "france_male.csv"])
def test_large_real_counts_are_not_taken_for_amounts(name):
    data = population(name)
    for years in (slice(None, 1940), slice(2015, None)):
        grouped = mpp.group_ages(data.sel(year=years), 5)
        with warnings.catch_warnings(record=True) as caught:
            as_dataset(grouped)
        assert not caught
