"""Headings, labels and units as offices and schemes write them. All samples are invented."""

import gzip
import io
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

import mortality_pp as mpp

SAMPLES = Path(__file__).parent / "samples" / "layouts"
INF = np.inf


def read(*texts, **options):
    return mpp.read(*map(io.StringIO, texts), **options)


def warns(words):
    return pytest.warns(mpp.DataWarning, match=words) if words else nullcontext()


def totals(data):
    return [float(data["deaths"].sum()), float(data["exposure"].sum())]


@pytest.mark.parametrize(
    ("files", "expected", "shape", "last_width", "warning"),
    [
        ("provisional_deaths provisional_exposure", [189, 9990], (3, 3), 1, None),
        ("ages_across_deaths ages_across_exposure", [194, 454200], (4, 3), 5, None),
        ("exposure_months", [67, 3030], (3,), 1, None),
        ("exposure_initial", [66, 237], (3,), 1, None),
        ("mortality_rates mortality_exposures", [148, 12000], (3, 2), 1, None),
        ("hash_label", [26, 2420], (2, 2), 1, None),
        ("two_schemes", [152, 8000], (2, 4), 1, "scheme labels.*dropped"),
        ("nbsp_label", [26, 2420], (2, 2), 1, None),
        ("readhmd_openinterval", [9, 13.5], (3, 1), INF, None),
        ("nz_deaths nz_population", [723, 108400], (2, 2, 2), 5, None),
        ("sex_columns_no_year", [35, 3370], (2, 2), 1, None),
        ("pxweb_deaths pxweb_population", [23, 16662], (2, 2, 2), 1, None),
        ("genesis_deaths genesis_population", [300, 30000], (3, 2, 2), INF, None),
        ("dash_zero", [3, 12300], (3,), 1, "dash.*read as 0"),
        ("scheme_x", [20, 2000], (2, 1, 2), 1, None),
    ],
)
def test_samples_of_counts(files, expected, shape, last_width, warning):
    with warns(warning):
        data = mpp.read(*(SAMPLES / f"{name}.csv" for name in files.split()))
    assert_allclose(totals(data), expected)
    assert data["deaths"].shape == shape
    assert data["age_width"][-1] == last_width


@pytest.mark.parametrize(
    ("file", "mx", "warning"),
    [
        ("qx_ex.csv", -np.log1p(-np.array([0.008, 0.0087, 0.0095, 0.0104])), "life expectancy"),
        ("lifetable_brackets.csv", -np.log1p(-np.array([[0.0005], [0.00052], [0.00054]])), None),
        ("soa_table.csv", -np.log1p(-np.array([0.00245, 0.00042, 0.00038])), None),
        ("ons_lifetable.xlsx", [[0.003, 0.004], [0.0002, 0.0003]], None),
    ],
)
def test_samples_of_rates(file, mx, warning):
    with warns(warning):
        data = mpp.read(SAMPLES / file)
    assert list(data) == ["mx"]
    assert_allclose(data["mx"], mx)


def test_an_r_list_of_deaths_and_exposures():
    pytest.importorskip("rdata")
    data = mpp.read(SAMPLES / "list_of_frames.rda")
    assert totals(data) == [46, 4006]
    assert data["year"].values.tolist() == [2000, 2010]


def test_a_name_that_says_cohort_is_not_ignored():
    with warns("says cohort"):
        mpp.read(SAMPLES / "Cohort_death_rates.txt")
    assert mpp.read(SAMPLES / "Cohort_death_rates.txt", columns="cohort")["cohort"] == 1950


def test_lexis_triangles_are_added_only_where_they_can_be():
    with pytest.raises(mpp.DataError, match="Lexis triangles"):
        mpp.read(SAMPLES / "kt_triangles.txt")
    data = read(
        "Year,Age,Cohort,Deaths,Exposure\n1990,80,1910,4,50\n1990,80,1909,5,40\n1990,81+,.,7,30"
    )
    assert_equal(data.to_dataarray().values, [[[9], [7]], [[90], [30]]])


def test_populations_that_share_no_cell_can_be_kept_apart():
    data = mpp.read(SAMPLES / "two_schemes.csv", select={"scheme": ...})
    assert data["deaths"].sum(("age", "year")).to_series().to_dict() == {
        "Judges": 32,
        "Miners": 120,
    }


@pytest.mark.parametrize(
    ("labels", "ages", "widths"),
    [
        (["0-1", "1-2", "2-3", "3 and over"], [0, 1, 2, 3], [1, 1, 1, INF]),
        (["0-1", "1-5", "5-10", "10-15"], [0, 1, 5, 10], [1, 4, 5, 5]),
        (["0-1", "2-3", "4-5"], [0, 2, 4], [2, 2, 2]),
        (["[60, 65)", "[65, 70)", "[70, Inf)"], [60, 65, 70], [5, 5, INF]),
        (["Under 1", "1 to 4", "5 or more"], [0, 1, 5], [1, 4, INF]),
        (["80-84", "85-89", "Over 90"], [80, 85, 90], [5, 5, INF]),
        (["89", "90", "Over 90"], [89, 90, 91], [1, 1, INF]),
        (["98 a\u00f1os", "99 a\u00f1os", "100 y m\u00e1s a\u00f1os"], [98, 99, 100], [1, 1, INF]),
    ],
)
def test_ages_as_people_write_them(labels, ages, widths):
    down = pd.DataFrame({"age": labels, "mx": 0.01})
    across = pd.DataFrame(0.01, pd.Index([2000], name="year"), labels)
    for table in (down, across):
        data = read(table.to_csv(), values="mx")
        assert data["age"].values.tolist() == ages
        assert data["age_width"].values.tolist() == widths


@pytest.mark.parametrize(
    "text",
    [
        "Age,Deaths 2020,Exposure 2020,Deaths 2021,Exposure 2021\n60,1,100,2,200\n61,3,300,4,400",
        "2021,2020,what,age\n2,1,deaths,60\n4,3,deaths,61\n200,100,Ex,60\n400,300,Ex,61",
        ",2020,,2021,\nAge,Deaths,Exposure,Deaths,Exposure\n60,1,100,2,200\n61,3,300,4,400",
        "Age,Deaths,,Exposure,\n,2020,2021,2020,2021\n60,1,2,100,200\n61,3,4,300,400",
        "Age,What,2020,2021*\n60,Deaths,1,2\n61,Deaths,3,4\n61,Exposure (months),3600,4800\n"
        "60,Exposure (months),1200,2400",
        "age,year,deaths,exposure\nyears,AD,people,thousands\n"
        "60,2020,1,0.1\n60,2021,2,0.2\n61,2020,3,0.3\n61,2021,4,0.4",
        "age,year,deaths,exposure,rate per 1000\nTotal,2020,4,400,10\n"
        "60,2020,1,100,10\n60,2021,2,200,10\n61,2020,3,300,10\n61,2021,4,400,10\nTotal,2021,6,600,10",
        'age,year,"Deaths per 1,000",exposure\n'
        "60,2020,10,100\n60,2021,10,200\n61,2020,10,300\n61,2021,10,400",
    ],
)
def test_one_table_in_many_layouts(text):
    data = read(text)
    assert data["year"].values.tolist() == [2020, 2021]
    assert_allclose(data.to_dataarray(), [[[1, 2], [3, 4]], [[100, 200], [300, 400]]])


def test_labels_that_differ_by_case_or_space():
    header = "region,age,deaths,exposure\nSouth,60,1,9\nSouth,61,1,9\n"
    data = read(header + "north\u00a0coast,60,1,9\nNorth  Coast,61,1,9\nNORTH COAST,62,1,9")
    assert data.sizes["region"] == 2
    with warns("differ only by case"):
        assert read(header + "SOUTH,60,1,9").sizes["region"] == 2
    with warns("nearly the same"):
        read(header + "North,60,1,9\nSouth.,62,1,9")
    pair = read("region,age,deaths\nSouth,60,1", "region,age,exposure\nSOUTH,60,9")
    assert pair["exposure"].sel(region="South").item() == 9


def test_a_column_of_names_called_population_is_a_key():
    data = read("population,age,deaths,exposure\nA,60,1,90\nB,60,2,80", select={"population": "B"})
    assert totals(data) == [2, 80]


def test_a_dash_beside_printed_zeros_is_empty():
    with warns("dash.*empty cell"):
        data = read("age,deaths,exposure\n8,0,90\n9,-,90\n10,2,90")
    assert_equal(data["deaths"].values, [0, np.nan, 2])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Exposures in thousands\nage,deaths,exposure\n60,1,90", "title says 'thousands'"),
        ("age,deaths,exposure,type\n60,1,90,initial", "'type' is not applied"),
        ("age,deaths,exposure (lunar years)\n60,1,90", "'lunar years'.*not understood"),
        (",Lives,,Amounts,\nage,Deaths,Exposure,Deaths,Exposure\n60,1,90,900,8000", "'Amounts D"),
    ],
)
def test_a_unit_that_is_not_applied_is_named(text, warning):
    with warns(warning):
        assert totals(read(text)) == [1, 90]


def test_deaths_with_rates_give_exposures():
    deaths = "Land, Deaths (period 1x1)\nYear Age Female Male\n2000 60 4 6\n2000 61 0 8"
    rates = "Land, Death rates (period 1x1)\nYear Age Female Male\n2000 60 .01 .02\n2000 61 0 .04"
    for pair in ((deaths, rates), (rates, deaths)):
        with warns("unknown in the 1 cells"):
            assert_allclose(read(*pair)["exposure"][:, 0], [[400, 300], [np.nan, 200]])


def test_other_numbers_are_not_taken_for_ages():
    with pytest.raises(mpp.DataError, match="needs the columns age"):
        mpp.read(pd.DataFrame({"duration": [1, 2], "deaths": 1, "exposure": 90}))


def test_open_files_and_buffers():
    text = "age,deaths,exposure\n60,1,90\n61,2,80\n"
    Path("data.csv").write_text(text)
    with Path("data.csv").open() as as_text, Path("data.csv").open("rb") as as_bytes:
        for file in (as_text, as_bytes, io.BytesIO(gzip.compress(text.encode()))):
            assert totals(mpp.read(file)) == [3, 170]
        with pytest.raises(mpp.DataError, match="read already"):
            mpp.read(as_text)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["<!DOCTYPE html>\n<html><title>Sign in</title></html>"], "web page.*sign in"),
        (["age,2019,2020\n60,.01,.02", "age,2019,2020\n60,900,800"], "values="),
        (["age,2019,2020\n60,-4.1,-4.2", "age,2019,2020\n60,900,800"], "log_mx"),
        (["age,1,2,Ultimate\n60,.001,.002,.003\n61,.002,.003,.004"], "select table"),
        (["age,mx\n60,-4.1\n61,-4.0"], "log_mx"),
        (["Age (months),deaths,exposure\n1,1,90\n2,1,90"], "unit"),
        (["age,deaths,exposure,population\n60,1,90,91"], "more than one column"),
    ],
)
def test_refusals_give_the_true_cause(texts, message):
    with pytest.raises(mpp.DataError, match=message):
        read(*texts)
