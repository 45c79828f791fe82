"""Which columns of values are needed, and their numbers in the standard units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._errors import DataError, DataWarning, listing, warn
from ..quantities import mostly_fractions
from . import names, omissions
from .across import MONEY
from .fields import Field, column_titles
from .numbers import dashes, holds_numbers, numbers_if_all, parse_numbers
from .units import Unit

Numbers = NDArray[np.float64]

# No life expectancy is longer.
_LONGEST_LIFE = 130
# A printed rate or total may differ this much from the counts, through rounding or its formula.
_RATE_TOLERANCE = 0.1
_TOTAL_TOLERANCE = 1e-3


def _symbol(field: Field) -> str:
    """Return a heading's word as a bare symbol: dx for d(x), d_x and ndx."""
    return "".join(filter(str.isalpha, field.heading.word)).removeprefix("n").removesuffix("n")


def _could_be_expectancy(field: Field) -> bool:
    if field.name != "exposure" or _symbol(field).lower() not in ("ex", "e"):
        return False
    numbers = numbers_if_all(field.column)
    return numbers is None or not (numbers > _LONGEST_LIFE).any()


def _with_years_lived(values: Sequence[Field]) -> list[Field]:
    """Tell Lx from lx, whose plain names are the same."""
    symbols = {_symbol(field) for field in values if field.name == "survivors"}
    has_both = len(symbols) > 1

    def is_years_lived(field: Field) -> bool:
        if field.name == "survivors":
            return has_both and _symbol(field) == "Lx"
        return bool(symbols) and names.plain(field.heading.word) == "person_years"

    return [
        each.with_heading(name="table_years") if is_years_lived(each) else each for each in values
    ]


def with_life_table_names(values: Sequence[Field], source: str) -> list[Field]:
    """In a life table, dx and ex are no deaths and exposure."""
    values = _with_years_lived(values)
    present = {field.name for field in values}
    has_rates = not present.isdisjoint(names.RATES)
    has_table = not present.isdisjoint(names.LIFE_TABLE)
    has_counted_deaths = any(each.name == "deaths" and _symbol(each) != "dx" for each in values)
    if not has_table and (has_counted_deaths or not has_rates):
        return values

    doubtful = [field for field in values if _could_be_expectancy(field)]
    if doubtful and not has_table:
        warn(
            f"{source}: {column_titles(doubtful)} is taken as life expectancy, so the result has "
            f"rates alone. If it is exposure, give columns={{{doubtful[0].title}: 'exposure'}}.",
            DataWarning,
        )
    values = [
        each.with_heading(name="expectancy") if _could_be_expectancy(each) else each
        for each in values
    ]
    has_exposure = any(field.name in names.EXPOSURES for field in values)

    def is_table_deaths(field: Field) -> bool:
        if field.name != "deaths" or not field.heading.word:  # The user's choice has no word.
            return False
        if not has_exposure:
            return "survivors" in present or _symbol(field) == "dx"
        return _symbol(field) == "dx" and has_table and (has_counted_deaths or has_rates)

    if has_counted_deaths and "survivors" in present and not (has_rates or has_exposure):
        warn(
            f"{source}: deaths and lx are taken as a life table, so the result has rates alone. "
            "If they are counts of people, give columns={'lx': 'initial_exposure'} or 'exposure'.",
            DataWarning,
        )
    return [
        each.with_heading(name="table_deaths") if is_table_deaths(each) else each for each in values
    ]


def with_stated_kind(field: Field, source: str) -> Field:
    """Follow a heading's unit, as in "Deaths per 1,000" or "Exposure (initial)"."""
    unit = field.heading.unit
    name = field.name
    if name == "deaths" and unit.kind == "share":
        name = "mx"
    if unit.basis == "initial":
        name = {"mx": "qx", "exposure": "initial_exposure", "value": "initial_exposure"}.get(
            name, name
        )
    if unit.basis == "population" and name in ("exposure", "value"):
        name = names.JANUARY

    if name in (*names.EXPOSURES, names.JANUARY):
        possible = {"multiple", "time"}
    elif name in names.RATES:
        possible = set() if name == "log_mx" else {"share"}
    elif name == "deaths":
        possible = {"multiple"}
    else:
        possible = {"multiple", "time", "share"} if field.heading.is_quantity else set()
    if unit.kind and unit.kind not in possible:
        raise DataError(
            f"{source}: the unit of {column_titles([field])} is not one of {name}. "
            "Convert the numbers, and take the unit out of the heading."
        )
    return field.with_heading(name=name)


def needed_names(present: set[str], wanted: str | None) -> set[str]:
    """Choose the quantities to read. `wanted` is the user's `values`."""
    counts = {*names.COUNTS, names.JANUARY, "value", *names.ATTRIBUTES}
    if "deaths" in present and not present.isdisjoint((*names.EXPOSURES, names.JANUARY)):
        return counts
    rate = next((name for name in (wanted, *names.RATES) if name in present - counts), None)
    # The last age takes more columns: qx shows an open group, and ex or Lx give its rate.
    last_age = {"survivors", "table_years", "expectancy"}
    if rate == "mx":
        return {*counts, "mx", "qx"}
    if rate in (None, "survivors"):
        return {*counts, *last_age, "table_deaths"}
    return {*counts, str(rate), *(last_age if rate == "qx" else ())}


def warn_of_doubts(fields: Sequence[Field], source: str) -> None:
    doubtful = [field for field in fields if field.heading.doubt]
    if not doubtful:
        return
    remarks = dict.fromkeys(repr(field.heading.doubt) for field in doubtful)
    advice = "If it changes their meaning, convert them first."
    if any(map(MONEY.search, remarks)):
        advice = "Amounts of money are no counts of lives: every interval would be far too narrow."
    warn(
        f"{source}: the remark {listing(remarks)} in {column_titles(doubtful)} is not understood, "
        f"so the numbers are taken as they stand. {advice}",
        DataWarning,
    )


def _read_dashes(values: Sequence[Field], numbers: Sequence[Numbers], source: str) -> None:
    """Offices print a dash for a count of zero. Where zeros are printed too, it means unknown."""
    for name in dict.fromkeys(field.name for field in values):
        own = [
            (field, each) for field, each in zip(values, numbers, strict=True) if field.name == name
        ]
        dashed = [
            (field, each)
            for field, each in own
            if np.isnan(each).any() and dashes(field.column).any()
        ]
        if not dashed:
            continue
        printed = np.concatenate([each for _, each in own])
        is_count = name in (*names.COUNTS, names.JANUARY, "value") and not (printed < 0).any()
        is_zero = is_count and not mostly_fractions(printed) and not (printed == 0).any()
        if is_zero:
            for field, each in dashed:
                each[dashes(field.column)] = 0
        reading = (
            "0. If it means unknown, leave the cell empty"
            if is_zero
            else "an empty cell. If it means 0, write 0"
        )
        where = column_titles([field for field, _ in dashed])
        warn(f"{source}: a dash in {where} is read as {reading}.", DataWarning)


def numbers_of(values: Sequence[Field], lines: pd.Index, source: str, marks: str) -> list[Numbers]:
    """Read the columns, with the decimal mark among `marks` that suits them all."""
    columns = [field.column for field in values]
    titles = [field.heading.text or field.title for field in values]
    numbers = parse_numbers(columns, titles, lines, source, marks)
    _read_dashes(values, numbers, source)
    for field, each in zip(values, numbers, strict=True):
        if field.heading.unit != Unit():
            each *= field.heading.unit.scale
    return numbers


def _is_crude_rate(rate: Field, values: Sequence[Field], numbers: Sequence[Numbers]) -> bool:
    """Tell whether a column is deaths over exposure, per any power of ten."""
    beside = {
        field.name: each
        for field, each in zip(values, numbers, strict=True)
        if field.heading.labels == rate.heading.labels
    }
    sizes = [beside[name] for name in (*names.EXPOSURES, names.JANUARY) if name in beside]
    printed = numbers_if_all(rate.column)
    if printed is None or "deaths" not in beside or not sizes:
        return False
    with np.errstate(all="ignore"):
        rates = np.exp(printed) if rate.name == "log_mx" else printed
        powers = np.log10(rates * sizes[0] / beside["deaths"])
    powers = powers[np.isfinite(powers)]
    if not powers.size:
        return False
    misses = np.abs(powers - np.round(np.median(powers)))
    return bool(np.median(misses) < np.log10(1 + _RATE_TOLERANCE))


def adds_up(total: Numbers | float, parts: Numbers | float) -> bool:
    return bool(np.allclose(total, parts, rtol=_TOTAL_TOLERANCE, atol=0))


def _is_total(stray: Field, numbers: Sequence[Numbers]) -> bool:
    if names.TOTALS.isdisjoint(names.plain(stray.heading.text).split("_")):
        return False
    total = numbers_if_all(stray.column)
    sums = sum(map(np.nan_to_num, numbers), np.zeros(1))
    return total is not None and total.size == sums.size and adds_up(np.nan_to_num(total), sums)


def account_for(
    unused: Sequence[Field], values: Sequence[Field], numbers: Sequence[Numbers], source: str
) -> None:
    """Record the columns that follow from those in use, and warn of the others."""
    has_rates = any(field.name in (*names.RATES, "survivors") for field in values)
    has_rates = has_rates or any(
        _is_crude_rate(field, values, numbers) for field in unused if field.name in names.RATES
    )
    shape = max((set(field.heading.labels) for field in values), key=len)

    def follows(field: Field) -> bool:
        is_derived = field.name in (*names.RATES, *names.LIFE_TABLE)
        if is_derived and set(field.heading.labels) == shape:
            return has_rates
        return _is_total(field, numbers) or not holds_numbers(field.column)

    verdicts = [follows(field) for field in unused]
    redundant = [field for field, verdict in zip(unused, verdicts, strict=True) if verdict]
    lost = [field for field, verdict in zip(unused, verdicts, strict=True) if not verdict]
    if redundant:
        omissions.record(source, f"{column_titles(redundant)}, which the others imply")
    if lost:
        omissions.leave_out(
            source, column_titles(lost), "To use a column, give it a heading like the others."
        )
