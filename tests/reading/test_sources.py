"""The downloads of statistical offices, and R's files. All samples here are invented."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

import mortality_pp as mpp

from support import shared

SAMPLES = Path(__file__).parent / "samples"


def hmd(path, title, scale=1, years=("2000", "2001"), ages=("0", "1-4", "5+")):
    rows = [
        f"  {year}  {age}  {scale * (i + 1)}  {scale * 2}  ."
        for year in years
        for i, age in enumerate(ages)
    ]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("\n".join([title, "", "  Year  Age  Female  Male  Total", *rows]))
    return path


def test_an_hmd_pair_is_told_apart_by_its_titles():
    deaths = hmd("a.txt", "Germany, West, Deaths (period 5x1), \tLast modified: 1 May 2020")
    exposures = hmd("b.txt", "Germany, West, Exposure to risk (period 5x1)", 100)
    data = mpp.read(exposures, deaths)
    assert data.identical(mpp.read(hmd("c.txt", ""), hmd("d.txt", "", 100)))
    assert_equal(
        data["deaths"].sel(year=2001).values, [[1, 2, np.nan], [2, 2, np.nan], [3, 2, np.nan]]
    )
    assert data["age_width"].values.tolist() == [1, 4, np.inf]
    with pytest.raises(mpp.DataError, match="Germany, West and Germany, East"):
        mpp.read(deaths, hmd("e.txt", "Germany, East, Exposure to risk (period 5x1)", 100))
    with pytest.raises(mpp.DataError, match="both hold deaths"):
        mpp.read(deaths, hmd("f.txt", "Germany, West, Deaths (period 5x1)", 2))


def test_hmd_rates_cohorts_and_periods():
    rates = hmd("m.txt", "Land, Death rates (cohort 5x5)", 0.01, ("1900-1904", "1905-1909"))
    assert mpp.read(rates)["cohort"].values.tolist() == [1900, 1905]
    both = mpp.read(
        rates, hmd("e.txt", "Land, Exposure to risk (cohort 5x5)", 100, ("1900-1904", "1905-1909"))
    )
    assert_allclose(both["deaths"].sel(sex="male"), 4)


def test_populations_become_exposures_across_a_change_of_borders():
    rows = [
        f"{year} 0 {size} {size} {size}"
        for year, size in (("1924", 100), ("1925-", 120), ("1925+", 200), ("1926", 240))
    ]
    Path("p.txt").write_text(
        "\n".join(["Land, Population size (abridged)", "Year Age Female Male Total", *rows])
    )
    with pytest.warns(mpp.DataWarning, match="1 January"):
        data = mpp.read(
            hmd("d.txt", "Land, Deaths (period 1x1)", 1, ("1924", "1925"), ["0"]), "p.txt"
        )
    assert data["exposure"].sel(sex="male").values.tolist() == [[110, 220]]


@pytest.mark.parametrize("pattern", ["hmd/{}.{}_5x1.txt", "hmd/{}/STATS/{}_5x1.txt"])
def test_a_folder_of_countries(pattern):
    for country, years in (("AAA", ["2000"]), ("BBB", ["2000", "2001"])):
        hmd(pattern.format(country, "Deaths"), "", 1, years)
        hmd(pattern.format(country, "Exposures"), "", 50, years)
    assert mpp.read("hmd")["deaths"].sum(("age", "year", "sex")).to_series().to_dict() == {
        "AAA": 12,
        "BBB": 24,
    }


def test_eurostat():
    Path("demo_magec.tsv").write_text(
        "freq,unit,sex,age,geo\\TIME_PERIOD\t2019 \t2020 \n"
        + "".join(
            f"A,NR,F,{age},XX\t{a}\t{b}\n"
            for age, a, b in [
                ("TOTAL", "31 ", "41 p"),
                ("UNK", "1 ", ": "),
                ("Y1", "2 ", "3 p"),
                ("Y2", "3 ", ": z"),
                ("Y_LT1", "5 ", "8 bp"),
                ("Y_OPEN", "20 ", "30 e"),
            ]
        )
    )
    sizes = "unit,age,sex,geo\\time\t2021 \t2020 \t2019 \n"
    sizes += "".join(
        f"NR,{age},F,XX\t{3 * n} \t{2 * n} e\t{n} \n"
        for age, n in [("Y_LT1", 100), ("Y1", 200), ("Y2", 300), ("Y_OPEN", 400)]
    )
    Path("b.tsv.gz").write_bytes(gzip.compress(sizes.encode()))
    with pytest.warns(mpp.DataWarning) as caught:
        data = mpp.read("demo_magec.tsv", "b.tsv.gz").sel(sex="female", country="XX")
    said = " ".join(str(each.message) for each in caught)
    assert all(words in said for words in ("unknown age", "ages from 2 are pooled", "1 January"))
    assert data["deaths"].values.tolist() == [[5, 8], [2, 3], [23, 30]]
    assert data["exposure"].values.tolist() == [[150, 250], [300, 500], [1050, 1750]]
    assert data["age_width"].values.tolist() == [1, 1, np.inf]


def test_wonder_keeps_suppressed_cells_empty():
    Path("w.txt").write_text(
        '"Notes"\t"Year"\t"Year Code"\t"Ten-Year Age Groups"\t"Ten-Year Age Groups Code"\t'
        '"Gender"\t"Gender Code"\tDeaths\tPopulation\tCrude Rate\n'
        '\t"2024 (provisional)"\t"2024"\t"< 1 year"\t"1"\t"Male"\t"M"\t12\t3000\tUnreliable\n'
        '\t"2024 (provisional)"\t"2024"\t"1-4 years"\t"1-4"\t"Male"\t"M"\tSuppressed\t9000\t'
        "Suppressed\n"
        '\t"2024 (provisional)"\t"2024"\t"Not Stated"\t"NS"\t"Male"\t"M"\t0\t'
        "Not Applicable\tNot Applicable\n"
        '"Total"\t\t\t\t\t\t\t15\t12000\t125.0\n"---"\n"Dataset: invented, 1999"\n"2020."\n'
    )
    with pytest.warns(mpp.DataWarning, match="3 of its 15 deaths are in suppressed rows"):
        data = mpp.read("w.txt").sel(sex="male", year=2024)
    assert_equal([data["deaths"].values, data["exposure"].values], [[12, np.nan], [3000, 9000]])


def test_r_objects():
    pytest.importorskip("rdata")
    deaths, lives = (
        np.array([[1, 4], [2, 5], [3, np.nan]]),
        np.array([[100, 400], [200, 500], [300, 600]]),
    )
    stmomo, demography, matrices = (
        mpp.read(SAMPLES / name) for name in ("stmomo.rda", "demography.rds", "matrices.rda")
    )
    assert_allclose([stmomo["deaths"], stmomo["exposure"]], [deaths, lives - deaths / 2])
    assert_allclose([matrices["deaths"], matrices["exposure"]], [deaths, lives])
    assert_allclose(demography["deaths"].sel(sex="male"), 2 * deaths)
    assert np.isinf(demography["age_width"][-1])


@pytest.mark.parametrize("name", ["denmark", "england_wales_male", "france_male", "usa", "panel"])
def test_real_tables_read_to_their_totals(name):
    path = shared(f"data/{name}.csv")
    assert_allclose(
        mpp.read(path).sum().to_dataarray(), pd.read_csv(path)[["deaths", "exposure"]].sum()
    )


@pytest.mark.parametrize("country", ["SWE", "USA"])
def test_real_hmd_pairs_read_to_their_totals(country):
    paths = sorted(shared("data/files").glob(f"{country}.*"))
    totals = [
        pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".").iloc[:, 2:].sum() for path in paths
    ]
    assert_allclose(mpp.read(*paths).sum(("age", "year")).to_dataarray(), totals)


def test_the_other_real_files_read_or_say_why_not():
    files = shared("data/files")
    for name, options in (
        ("EST.fltper_1x1.txt", {"sep": r"\s+", "skiprows": 2}),
        ("USMDB_CA_bltper_1x1.csv", {}),
    ):
        assert_allclose(
            mpp.read(files / name)["mx"].sum(), pd.read_csv(files / name, **options)["mx"].sum()
        )
    for name, content in (
        ("CAN.Deaths_5x1.txt", "deaths"),
        ("JMD_Japan.Deaths_1x1.txt", "deaths"),
        ("BEL.Population.txt", "populations"),
    ):
        with pytest.raises(mpp.DataError, match=f"holds only {content}"):
            mpp.read(files / name)
    rows = pd.read_csv(files / "CDC_WONDER_ucd_tenyear.txt", sep="\t").query(
        "Notes != Notes and Population != 'Not Applicable'"
    )
    with pytest.warns(mpp.DataWarning):
        assert (
            mpp.read(files / "CDC_WONDER_ucd_tenyear.txt")["deaths"].sum() == rows["Deaths"].sum()
        )
