"""Users' own tables, in many layouts, and what is refused."""

import csv
import datetime
import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal

import mortality_pp as mpp

from support import ROOT, danes

HEADER = "age,year,deaths,exposure\n"
AGES = {
    (1, 1, 1): [("60", "61", "62"), ("60.0", " 61", "62 years")],
    (1, 4, np.inf): [
        ("0", "1-4", "5+"),
        ("<1", "1 to 4 years", "5 and over"),
        ("Under 1", "01\u201304", ">=5"),
    ],
}
NAMES = [
    ("age", "year", "sex", "deaths", "exposure"),
    ("AGE GROUP", "Period", "Gender", "Dx", "Ex"),
    ("Age", "Year", "Sex", "Deaths (n)", "Population"),
]


def read(text, **options):
    Path("data.csv").write_text(text, encoding="utf-8")
    return mpp.read("data.csv", **options)


@st.composite
def tables(draw):
    widths = draw(st.sampled_from(list(AGES)))
    rng, years = (
        np.random.default_rng(draw(st.integers(0, 99))),
        draw(st.sampled_from([[1999, 2000], [1990, 1995, 2007]])),
    )
    deaths = np.where(
        rng.random((3, len(years), 2)) < 0.1, np.nan, rng.integers(0, 4000, (3, len(years), 2)) / 2
    )
    exposure = rng.integers(10**6, 10**8, deaths.shape) / 4
    labels = (
        draw(st.sampled_from(AGES[widths])),
        years,
        draw(st.sampled_from([("female", "male"), ("F", "M"), ("Women", "MEN")])),
    )
    names = draw(st.sampled_from(NAMES))
    frame = pd.DataFrame(
        {names[3]: deaths.ravel(), names[4]: exposure.ravel()},
        pd.MultiIndex.from_product(labels, names=names[:3]),
    )
    layout = draw(st.sampled_from(["long", "years across", "sexes across"]))
    if layout == "years across":
        frame = frame.rename_axis(columns="measure").stack(future_stack=True).unstack(names[1])
    elif layout == "sexes across":
        frame = frame.unstack(names[2])
        frame.columns = [f"{sex} {measure.split()[0]}" for measure, sex in frame.columns]
    return frame.reset_index().sample(frac=1, random_state=rng), deaths, exposure, widths, years


def _assert_is(data, deaths, exposure, widths, years):
    assert_equal([data["deaths"].values, data["exposure"].values], [deaths, exposure])
    assert (tuple(data["age_width"]), list(data["year"]), list(data["sex"])) == (
        widths,
        years,
        ["female", "male"],
    )


@settings(max_examples=150)
@given(
    tables(),
    st.sampled_from(",;\t|"),
    st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\u00a0"), (".", "'")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["", "NA", "."]),
    st.booleans(),
)
def test_random_text_layouts_read_back_equal(
    table, separator, marks, encoding, newline, empty, framed
):
    (frame, *expected), text = table, io.StringIO()

    def written(cell):
        if not isinstance(cell, float):
            return cell
        return empty if np.isnan(cell) else f"{cell:,.2f}".translate({46: marks[0], 44: marks[1]})

    rows = [
        list(frame.columns),
        *([written(cell) for cell in row] for row in frame.itertuples(index=False)),
    ]
    if framed:
        rows = [
            ["Deaths by age and year"],
            [],
            *rows[:3],
            [""] * len(rows[0]),
            *rows[3:],
            [],
            ["Source: invented", "2020"],
        ]
    csv.writer(text, delimiter=separator, lineterminator=newline).writerows(rows)
    Path("data.csv").write_bytes(text.getvalue().encode(encoding))
    _assert_is(mpp.read("data.csv"), *expected)


@settings(max_examples=20)
@given(tables(), st.sampled_from(["xlsx", "parquet", "frame"]))
def test_random_typed_layouts_read_back_equal(table, kind):
    frame, *expected = table
    if kind == "xlsx":
        frame.to_excel("data.xlsx", index=False, startrow=2, startcol=1)
    elif kind == "parquet":
        pytest.importorskip("pyarrow")
        frame.rename(columns=str).to_parquet("data.parquet")
    _assert_is(mpp.read(frame if kind == "frame" else f"data.{kind}"), *expected)


def _seeds():
    book = io.BytesIO()
    pd.DataFrame({"age": [1, 2], "deaths": [1, 2], "exposure": [50, 60]}).to_excel(
        book, engine="openpyxl"
    )
    return [
        b"age,year,sex,deaths,exposure\n0,2000,m,1,90\n1-4,2000,m,2,80.5\n5+,2000,f,,70\n"
        b"0,2001,f,3,60\n",
        b"Land, Death rates (period 1x1)\n\nYear Age Female Male Total\n2000 0 .1 .2 .\n"
        b"2000 1+ .1 .2 .3\n",
        b"sex,age,geo\\time\t2001 \t2000 \nF,Y_LT1,X\t1 p\t: \nF,Y1,X\t2 \t3 \nF,Y_OPEN,X\t"
        b"2 \t3 \nF,UNK,X\t2 \t3 \n",
        b";1990;1991\n60;0,01;0,02\n61;0,03;0,04\n",
        b'"Notes"\t"Age"\t"Age Code"\tDeaths\tPopulation\n\t"1 year"\t"1"\t12\t300\n'
        b'"Total"\t\t\t15\t300\n"---"\n',
        book.getvalue(),
        (Path(__file__).parent / "samples" / "demography.rds").read_bytes(),
    ]


_PIECES = [
    b"",
    b",",
    b"\t",
    b"\n",
    b'"',
    b"-",
    b"+",
    b"\0",
    b"\xff",
    b"1e999",
    b"99999",
    b"age",
    b"year",
    b"value",
    b"qx",
    b" ",
    b"nan",
    b"2000",
    b"sex",
]


@settings(max_examples=600)
@given(
    st.sampled_from(_seeds()),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 8), st.sampled_from(_PIECES)), max_size=3),
    st.sampled_from([None, "mx", "qx", "average_force"]),
    st.booleans(),
)
def test_damaged_files_give_a_result_or_a_data_error(seed, edits, values, paired):
    content = bytearray(seed)
    for share, length, piece in edits:
        start = int(share * len(content))
        content[start : start + length] = piece
    Path("first").write_bytes(content)
    Path("second").write_bytes(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mpp.DataWarning)
        try:
            data = mpp.read("first", "second" if paired else None, values=values)
        except mpp.DataError as error:
            assert "first" in str(error) or "second" in str(error)
        else:
            assert not any((each < 0).any() or np.isinf(each).any() for each in data.values())


def test_denmark_is_its_file():
    data, table = danes(sex=None), pd.read_csv(ROOT / "data" / "denmark.csv")
    assert data["deaths"].sum() == table["deaths"].sum()
    assert data["age_width"].values[-2:].tolist() == [1, np.inf]


def test_cells_stay_as_they_are_and_a_missing_age_is_empty():
    data = read(HEADER + "60,2000,2.5,2\n61,2000,0,0\n62,2000,,9\n64,2000,1,80\n65,2000,1,80")
    assert_equal(data["deaths"].values.ravel(), [2.5, 0, np.nan, np.nan, 1, 1])
    assert (data["age_width"] == 1).all()


def test_own_names_initial_exposures_and_a_legacy_encoding():
    Path("data.csv").write_bytes(
        "Alter;Land;Tote;Bestand\n60;\xd6sterreich;10;105".encode("cp1252")
    )
    with pytest.warns(mpp.DataWarning, match="cp1252"):
        data = mpp.read(
            "data.csv",
            columns={"Alter": "age", "Tote": "deaths", "Bestand": "exposure"},
            exposure="initial",
        )
    assert data["exposure"].sel(land="\xd6sterreich").item() == 100


@pytest.mark.parametrize(
    ("values", "convert"),
    [
        ("mx", lambda mx: mx),
        ("qx", mpp.qx),
        ("log_mx", np.log),
        ("average_force", mpp.average_force),
    ],
)
def test_matrices_of_rates(values, convert):
    mx = xr.DataArray([[0.01, 0.02], [0.03, 0.05]], {"age": [60, 61], "cohort": [1900, 1901]})
    matrix = convert(mx).to_pandas()
    for text in (matrix.rename_axis(index=None).add_prefix("X").to_csv(), matrix.T.to_csv()):
        data = read(text, values=values, columns="cohort")
        assert_allclose(data["mx"].sel(cohort=[1900, 1901]), mx)


def test_a_workbook_with_a_sheet_of_deaths_and_one_of_exposures():
    data = danes((60, 62), (2000, 2003))
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"About": ["invented"]}).to_excel(book, sheet_name="Cover")
        for name in ("exposure", "deaths"):
            data[name].to_pandas().to_excel(book, sheet_name=name.title())
    assert_allclose(mpp.read("book.xlsx").to_dataarray(), data.to_dataarray())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "60,2000,1,9\n60,2000,2,9", "line 2, 3.*twice"),
        (HEADER + "60,2000,-1,9", "line 2.*negative"),
        (HEADER + "60,2000,few,9", "line 2.*'few'"),
        (HEADER + "60,2000,1,9\n61,2000,1", "line 3: 3 values"),
        (HEADER + "60,2000,1,9\nsee below\n61,2000,1,9", "line 3.*not a row"),
        (HEADER + "60,20120,1,9", "line 2.*not a calendar year"),
        (HEADER + "60-64,2000,1,9\n62,2000,1,9", "overlap"),
        (HEADER + "0-4,2000,1,9\n10-14,2000,1,9", "gap from age 5"),
        (HEADER + "0,2000,1,9\n04-Jan,2000,1,9", "line 3.*Excel"),
        (HEADER + "60,2000,1,\n61,2000,1,", "no exposure"),
        ("age;deaths;exposure\n60;2;1,234", r"line 2.*1\.234|1234"),
        ("age,year,deaths\n60,2000,1", "only deaths"),
        ("\n", "is empty"),
        ("age,mx\n20,0.8\n60,9.1\n80,55", "per thousand"),
        ("age,2000,2001\n60,0.01,0.02", "values="),
        ("id," + HEADER + "".join(f"{i},{min(i, 7)},2000,1,9\n" for i in range(9)), "twice"),
    ],
)
def test_faults_are_placed_and_named(text, message):
    with pytest.raises(mpp.DataError, match=message):
        read(text)


def test_a_date_in_a_workbooks_ages_is_refused():
    pd.DataFrame({"age": [0, datetime.datetime(2020, 1, 4)], "deaths": 1, "exposure": 9}).to_excel(
        "a.xlsx", index=False
    )
    with pytest.raises(mpp.DataError, match=r"row 3.*Excel"):
        mpp.read("a.xlsx")


def test_limits_refuse_before_memory_is_taken():
    with Path("huge.csv").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(mpp.DataError, match="limit of 300 MB"):
        mpp.read("huge.csv")
    rows = "".join(f"{i % 101},{1000 + i % 997},k{i // 2},1,9\n" for i in range(4000))
    with pytest.raises(mpp.DataError, match=r"over .* cells"):
        read(
            "age,year,key,deaths,exposure\n"
            + rows
            + "".join(f"0,1000,k{i},1,9\n" for i in range(1, 3))
        )
    with pytest.raises(mpp.DataError, match="only local files"):
        mpp.read("https://example.invalid/deaths.csv")


def test_an_accent_stored_in_two_ways_is_one_label():
    data = read("region," + HEADER + "R\u00e9,60,2000,1,9\nRe\u0301,61,2000,1,9")
    assert data["region"].values.tolist() == ["R\u00e9"]
