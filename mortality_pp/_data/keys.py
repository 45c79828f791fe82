"""The columns of labels that tell populations apart. Such columns are categorical."""

import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import DataWarning, listing, warn

AXES = ("age", "year", "cohort")
# These are never merged, even where their populations share no cell.
_ALWAYS_APART = ("sex", "country")
# A column that differs in more of the cells than this is a measurement or a row number, and as
# a key it would hide repeated cells. A very small table cannot show that.
_MOST_DISTINCT_SHARE = 0.75
_FEWEST_CELLS_TO_JUDGE = 8


def categorical(codes: NDArray, labels: Sequence[Hashable]) -> pd.Categorical:
    """Label `codes`. Equal labels become one, and None or the code -1 is missing."""
    merged, distinct = pd.factorize(pd.Series(labels, dtype=object))
    recoded = np.append(merged, -1).astype(np.int32)[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(distinct, dtype=object))


def relabelled(column: pd.Series, change: Callable[[Hashable], Hashable]) -> pd.Categorical:
    return categorical(column.cat.codes.values, [change(each) for each in column.cat.categories])


def used_labels(column: pd.Series) -> pd.Series:
    """Forget the labels that no row has. pandas would sort all the rows to find them."""
    used = np.zeros(len(column.cat.categories) + 1, bool)
    used[column.cat.codes.values] = True
    return column if used[:-1].all() else column.cat.remove_unused_categories()


def rows_where(column: pd.Series, test: Callable[[Hashable], bool]) -> NDArray[np.bool_]:
    """Flag the rows whose label passes the test. A missing label does not."""
    passes = [test(label) for label in column.cat.categories]
    return np.array([*passes, False])[column.cat.codes.values]


def cell_numbers(table: pd.DataFrame, names: Sequence[str]) -> NDArray[np.int64]:
    """Return a number for each row that is the same where the named labels are the same."""
    numbers = np.zeros(len(table), np.int64)
    for name in names:
        size = len(table[name].cat.categories) + 1
        if (int(numbers.max(initial=0)) + 1) * size > np.iinfo(np.int64).max:
            numbers = pd.factorize(numbers)[0]
        numbers *= size
        numbers += table[name].cat.codes.values
        numbers += 1
    return numbers


def count_cells(table: pd.DataFrame, names: Sequence[str]) -> int:
    """Count the distinct combinations of the named labels."""
    numbers = cell_numbers(table, names)
    numbers.sort()
    return 1 + int(np.count_nonzero(numbers[1:] != numbers[:-1]))


def folded(label: Hashable) -> Hashable:
    """Return what is left of a label without its case, its kinds of space and invisible marks."""
    if not isinstance(label, str):
        return label
    letters = unicodedata.normalize("NFKC", label)
    visible = "".join(letter for letter in letters if unicodedata.category(letter) != "Cf")
    return " ".join(visible.casefold().split())


def _warn_of_near_misses(labels: Iterable[Hashable], key: str, source: str) -> None:
    """Warn of labels such as "South" and "South.", which may or may not be one."""
    seen: dict[str, Hashable] = {}
    for label in labels:
        other = seen.setdefault(str(folded(label)).replace(" ", "").strip(".,;:*"), label)
        if str(other) != str(label):
            warn(
                f"{source}: the {key} labels {other!r} and {label!r} are nearly the same, but "
                "stay apart. If they are one population, write them alike.",
                DataWarning,
            )
            return


def with_one_spelling(table: pd.DataFrame, keys: Sequence[str], source: str) -> pd.DataFrame:
    """Join labels that differ only by case or spaces, unless both have the same cell."""
    dims = [*(name for name in AXES if name in table), *keys]
    for key in keys:
        spellings: dict[Hashable, list[Hashable]] = {}
        for label in used_labels(table[key]).cat.categories:
            spellings.setdefault(folded(label), []).append(label)
        _warn_of_near_misses([labels[0] for labels in spellings.values()], key, source)
        alike = [labels for labels in spellings.values() if len(labels) > 1]
        if not alike:
            continue
        # Of several spellings, the first without odd spaces or invisible marks is kept.
        kept = {
            label: max(labels, key=lambda each: str(each).isprintable())
            for labels in spellings.values()
            for label in labels
        }
        joined = table.assign(**{key: relabelled(table[key], kept.get)})
        if count_cells(joined, dims) == count_cells(table, dims):
            table = joined
        else:
            warn(
                f"{source}: the {key} labels {listing(map(repr, alike[0]))} differ only by case "
                "or spaces, but they share cells, so they stay apart. Check that they are "
                "different populations.",
                DataWarning,
            )
    return table


class Keys(NamedTuple):
    """What became of the columns that might tell populations apart.

    `kept` are the keys. `implied` follow from those, as a code does from a name. `merged` have
    labels of their own, which share no cell. Any others differ in nearly every row.
    """

    kept: list[str]
    implied: list[str]
    merged: list[str]


def choose_keys(
    table: pd.DataFrame,
    axes: Sequence[str],
    candidates: Sequence[str],
    *,
    cells_in_row: int = 1,
    wanted: Collection[str] = (),
) -> Keys:
    """Keep the fewest columns that tell the cells apart, and those that are constant."""
    n_cells = len(table) * cells_in_row
    sizes = {name: count_cells(table, [name]) for name in candidates}
    if n_cells >= _FEWEST_CELLS_TO_JUDGE:
        candidates = [name for name in candidates if sizes[name] <= _MOST_DISTINCT_SHARE * n_cells]
    apart = {*_ALWAYS_APART, *wanted}
    distinct_cells = count_cells(table, [*axes, *candidates])

    def follows_from(others: list[str], name: str) -> bool:
        return count_cells(table, [*others, name]) == count_cells(table, others)

    kept = list(candidates)
    for name in sorted(candidates, key=lambda name: (name in apart, -sizes[name])):
        others = [key for key in kept if key != name]
        constant = sizes[name] == 1 and table[name].notna().all()
        if constant or count_cells(table, [*axes, *others]) < distinct_cells:
            continue
        if name not in apart or follows_from(others, name):
            kept = others
    dropped = [name for name in candidates if name not in kept]
    implied = [name for name in dropped if follows_from(kept, name)]
    return Keys(kept, implied, merged=[name for name in dropped if name not in implied])
