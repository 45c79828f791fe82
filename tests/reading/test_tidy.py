from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortality_pp as mpp

from support import ROOT, danes


def read(text, **options):
    Path("data.csv").write_text(text, encoding="utf-8")
    return mpp.read("data.csv", **options)


def test_denmark_is_its_file():
    data, table = danes(sex=None), pd.read_csv(ROOT / "data" / "denmark.csv")
    assert data["deaths"].sum() == table["deaths"].sum()
    assert data["age_width"].values[-2:].tolist() == [1, np.inf]


def test_cells_stay_as_they_are():
    data = read("Year,Age,Deaths,Exposure\n2001,1-4,,9\n2000,1-4,0,0\n2000,0,2.5,2\n2000,5+,1,8")
    np.testing.assert_equal(data["deaths"].values, [[2.5, np.nan], [0, np.nan], [1, np.nan]])
    assert data["age_width"].values.tolist() == [1, 4, np.inf]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("60,2000,1,9\n60,2000,2,9", "line 2, 3.*twice"),
        ("60,2000,-1,9", "line 2.*negative"),
        ("60,2000,few,9", "line 2.*'few'"),
        ("60,20120,1,9", "line 2.*not a calendar year"),
        ("60-64,2000,1,9\n62,2000,1,9", "overlap"),
    ],
)
def test_faults_are_placed(rows, message):
    with pytest.raises(mpp.DataError, match=message):
        read("age,year,deaths,exposure\n" + rows)
