"""Every row and column that holds numbers is used, or is named in a warning or an error."""

import csv
import io
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal

import mortality_pp as mpp
from mortality_pp._cli.main import main
from mortality_pp._data.files import text as text_files

AGES = ["60", "61", "62", "63"]
YEARS = ["2019", "2020", "2021"]
REGIONS = ["North Coast", "South"]
DEATHS = np.random.default_rng(0).integers(5, 60, (2, 4, 3))
EXPOSURE = np.random.default_rng(1).integers(3000, 9000, (2, 4, 3))


def long_layout():
    rows = [
        [REGIONS[r], YEARS[y], AGES[a], DEATHS[r, a, y], EXPOSURE[r, a, y]]
        for r, a, y in np.ndindex(DEATHS.shape)
    ]
    return [[["region", "year", "age", "deaths", "exposure"], *rows]]


def matrices(down, down_labels, across_labels, counts):
    return [
        [
            ["region", down, *across_labels],
            *([REGIONS[r], down_labels[i], *each[r, i]] for r, i in np.ndindex(each.shape[:2])),
        ]
        for each in counts
    ]


def years_across():
    return matrices("age", AGES, YEARS, [DEATHS, EXPOSURE])


def ages_across():
    return matrices("year", YEARS, AGES, [DEATHS.swapaxes(1, 2), EXPOSURE.swapaxes(1, 2)])


def both_across():
    headings = [f"{name} {year}" for name in ("Deaths", "Exposure") for year in YEARS]
    return matrices("age", AGES, headings, [np.concatenate([DEATHS, EXPOSURE], axis=2)])


LAYOUTS = st.sampled_from([long_layout, years_across, ages_across, both_across])
# Ways to write a heading or a label oddly, which leave its numbers what they are.
ODDITIES = st.sampled_from(
    [
        *("{}p", "{}*", "{} (est.)", "{} [1]", "#{}", "# {}", "Over {}", "{}?", "_{}", "{} prelim"),
        *(
            "{} ",
            "{}\u00a0",
            "\u200b{}",
            "",
            "Total",
            "Unknown",
            "Notes",
            "X",
            "Source: {}",
            "{}/22",
        ),
    ]
)


def written(rows, separator=",", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **options).writerows(rows)
    return io.StringIO(text.getvalue())


def outcome(tables, separator=","):
    """Return the data, or None if they are refused, and all that the user is told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            data = mpp.read(*(written(rows, separator) for rows in tables))
        except mpp.DataError as error:
            return None, str(error)
    return data, " ".join(str(each.message) for each in caught)


def totals(data):
    return [data["deaths"].sum(), data["exposure"].sum()]


@settings(max_examples=150)
@given(LAYOUTS, ODDITIES, st.sampled_from(",;\t"), st.booleans(), st.data())
def test_an_odd_heading_or_label_keeps_the_totals_or_is_told(
    layout, oddity, separator, is_heading, choices
):
    tables = layout()
    row = 0 if is_heading else choices.draw(st.integers(1, len(tables[0]) - 1))
    n_places = len(tables[0][0]) if is_heading else 2 + (layout is long_layout)
    place = choices.draw(st.integers(0, n_places - 1))
    for rows in tables:
        rows[row][place] = oddity.format(rows[row][place])
    data, told = outcome(tables, separator)
    if not told:
        assert_allclose(totals(data), [DEATHS.sum(), EXPOSURE.sum()])


@settings(max_examples=60)
@given(
    LAYOUTS,
    st.sampled_from(["amount", "Total", "All ages", "Unknown", "rate", "lx", "Notes", "", "M"]),
    st.integers(1, 5),
)
def test_an_added_column_of_numbers_is_named(layout, heading, place):
    tables = layout()
    for rows in tables:
        for number, row in enumerate(rows):
            row.insert(place, 250.5 + 37 * number if number else heading)
    _, told = outcome(tables)
    assert (heading or f"number {place + 1}") in told


@settings(max_examples=60)
@given(LAYOUTS, st.sampled_from(["Total", "Unknown", "#", "# old", "Note", ""]), st.data())
def test_an_added_row_of_numbers_is_used_or_named(layout, label, choices):
    tables = layout()
    line = choices.draw(st.integers(2, len(tables[0]) + 1))
    n_labels = 2 + (layout is long_layout)
    place = choices.draw(st.integers(0, n_labels - 1))
    for rows in tables:
        added = [*rows[1][:n_labels], *(number + 7 for number in rows[1][n_labels:])]
        added[place] = label
        rows.insert(line - 1, added)
    data, told = outcome(tables)
    assert f"line {line}" in told or (data is not None and totals(data)[0] > DEATHS.sum())


@given(
    LAYOUTS,
    st.sampled_from([str.upper, str.lower, lambda text: text.replace(" ", "\u00a0")]),
    st.data(),
)
def test_another_spelling_is_the_same_population(layout, respell, choices):
    tables = layout()
    row = tables[0][choices.draw(st.integers(1, len(tables[0]) - 1))]
    row[0] = respell(row[0])
    data, told = outcome(tables)
    assert not told
    assert sorted(data["deaths"].sum(("age", "year"))) == sorted(DEATHS.sum(axis=(1, 2)))


def test_check_lists_all_that_is_left_out(capsys):
    Path("mine.csv").write_text(
        "age,deaths,exposure,rate,amount\n60,1,100,0.01,7.5\n61,4,200,0.02,8.5\nTotal,5,300,,\n"
    )
    assert main(["check", "mine.csv"]) == 0
    printed = capsys.readouterr()
    left_out = [line for line in printed.out.splitlines() if line.startswith("left out")]
    assert len(left_out) == 3
    assert all(words in " ".join(left_out) for words in ("'rate'", "'amount'", "totals on line 4"))
    assert printed.err.count("warning") == 1


@settings(max_examples=80)
@given(
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.integers(1, 24),
    st.sampled_from(
        [[], ["# a remark"], ["", "", "", "", ""], ["region", "year", "age", "deaths", "exposure"]]
        + [["West", "2019", "60", "1"], ["West", "2019", "60", "few", "9"], ["Source: made up"]]
        + [[label, "2019", " 60 ", "1", "9.5"] for label in ("A, B", "A\nB", 'A"B', "\u00e9" * 70)]
    ),
)
def test_lines_read_in_blocks_are_those_read_one_by_one(quoting, line_end, place, row):
    (rows,) = long_layout()
    rows.insert(place, row)

    def result():
        try:
            return mpp.read(written(rows, quoting=quoting, lineterminator=line_end)).to_dict()
        except mpp.DataError as error:
            return str(error)

    one_by_one = result()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_files, "_BYTES_AT_TOP", 30)
        patch.setattr(text_files, "_BYTES_IN_BLOCK", 100)
        assert_equal(result(), one_by_one)


@given(st.lists(st.from_regex(r"-?[0-9]{0,18}\.[0-9]{1,20}", fullmatch=True), min_size=1))
def test_numbers_are_read_to_the_last_bit(texts):
    rows = [[age, 1, 90, text] for age, text in enumerate(texts)]
    data = mpp.read(written([["age", "deaths", "exposure", "offset"], *rows]))
    assert data["offset"].values.tolist() == [float(text) for text in texts]


def test_too_many_cells_are_refused_before_any_is_parsed(monkeypatch):
    monkeypatch.setattr("mortality_pp._data.limits.MOST_CELLS", 100)
    monkeypatch.setattr(text_files, "MOST_CELLS", 100)
    with pytest.raises(mpp.DataError, match="more than 100 cells"):
        mpp.read(io.StringIO("age,deaths,exposure\n60,1\n" + "60,1,9\n" * 50))
