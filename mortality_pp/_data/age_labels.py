"""Ages as people write them: 65, 1-4, [60, 65), Under 1, 85 and over, 98 años."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

_OLDEST = 200
_AGE = r"(\d{1,3}(?:\.\d+)?)"

# The patterns below see labels in lower case, without accents. Most see no spaces either.
_FILLERS = re.compile(
    r"(?<![a-z])(?:years?(?: of age)?|yrs?|aged?|olds?|-?jahr(?:e|en|ige)?|anos?|ans?|ann[io]"
    r"|jaar|ar|lat|de|from|von)(?![a-z])|[歳岁세]"
)
_INFANTS = re.compile(r"infants?|(?:on|in)?(?:1st|first)")
_INTERVAL = re.compile(rf"([\[(]){_AGE}[,;-](?:{_AGE}|\+?inf|\u221e)([\])\[])")
_AND_OVER = re.compile(
    rf"{_AGE}(?:\+|-|plus|p|以上|(?:and|or|&|und|oder|et|ou|y|e|o|of|en|og|och)"
    r"(?:over|above|more|up|older|mehr|alter|plus|mas|mais|piu|oltre|ouder|meer|eldre))"
    rf"|(?:>=|\u2265|ge){_AGE}"
)
_OVER = re.compile(rf"(?:>|over|above|morethan|olderthan|uber|plus|mas){_AGE}")
_UNDER = re.compile(rf"(?:<|lt|under|below|lessthan|unter|moins(?:d)?|menos|menor(?:es)?){_AGE}")
_DASH = r"(?:[-\u2010-\u2015\u2212~]|to|bis|a|tot)"
_UP_TO = re.compile(rf"{_AGE}{_DASH}(?:<|under|unter|lessthan){_AGE}")
_RANGE = re.compile(rf"{_AGE}{_DASH}{_AGE}")

_MONTHS = "jan|feb|mar|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
_DATE = re.compile(
    rf"\d.?({_MONTHS})|({_MONTHS})\w*.?\d|\d+[-/.]\d+[-/.]\d+|^\d+/\d+$|^[34]\d{{4}}(\.0)?$", re.I
)


class _Group(NamedTuple):
    """An age group. A "range" or an "over" label means what its neighbours allow."""

    first: float
    width: float
    form: Literal["exact", "range", "over"] = "exact"


def _simplified(label: str) -> str:
    decomposed = unicodedata.normalize("NFKD", label.lower())
    letters = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    text = _FILLERS.sub("", unicodedata.normalize("NFC", letters).replace("_", " "))
    return re.sub(r"""\s+|['"\u2019]""", "", text)


def _interval(match: re.Match[str]) -> _Group | None:
    opening, first, end, closing = match.groups()
    # (60, 65] is 60-64 if it was cut from exact ages, but 61-65 if from whole ones.
    if opening == "(":
        return None
    if end is None:
        return _Group(float(first), np.inf)
    if closing == "]":
        return _Group(float(first), float(end) - float(first) + 1, "range")
    return _Group(float(first), float(end) - float(first))


def _matched(text: str) -> _Group | None:
    if match := _INTERVAL.fullmatch(text):
        return _interval(match)
    if match := re.fullmatch(r"y(\d+)", text):  # Eurostat's single ages.
        return _Group(float(match[1]), 1.0)
    text = re.sub(r"^[xy=]|(?<=\d)y$", "", text).replace(",", ".")
    if match := re.fullmatch(_AGE, text):
        return _Group(float(match[1]), np.nan)
    if _INFANTS.fullmatch(text):
        return _Group(0.0, 1.0)
    if match := _AND_OVER.fullmatch(text):
        return _Group(float(match[1] or match[2]), np.inf)
    if match := _OVER.fullmatch(text):
        return _Group(float(match[1]), np.inf, "over")
    if match := _UNDER.fullmatch(text):
        return _Group(0.0, float(match[1]))
    if match := _UP_TO.fullmatch(text):
        return _Group(float(match[1]), float(match[2]) - float(match[1]))
    if match := _RANGE.fullmatch(text):
        return _Group(float(match[1]), float(match[2]) - float(match[1]) + 1, "range")
    return None


@lru_cache(maxsize=4096)
def _group(label: str) -> _Group | None:
    group = _matched(_simplified(label))
    if group is None or group.first > _OLDEST or group.width <= 0:
        return None
    return None if group.form == "range" and group.width < 1 else group


def _required_group(label: str) -> _Group:
    if group := _group(label):
        return group
    if _DATE.search(label):
        raise ValueError(
            f"the age {label!r:.40} is a date. Excel turns ranges such as 1-4 into dates; "
            "format the column as text and type them again"
        )
    if _INTERVAL.fullmatch(_simplified(label)) and label.startswith("("):
        raise ValueError(
            f"the ages {label!r:.40} are open on the left, so their first age is in doubt; "
            "write them like [60, 65) or 60-64"
        )
    raise ValueError(f"{label!r:.40} is not an age; write ages like 65, 1-4 or 110+")


def is_age(label: object) -> bool:
    return _group(str(label)) is not None


def parse_age(label: str) -> tuple[float, float]:
    """Return the first age and width of a label on its own; a bare number has the width NaN."""
    group = _required_group(label)
    return group.first, group.width


def _ranges_share_ends(groups: Sequence[_Group]) -> bool:
    """Tell whether ranges run between exact ages, as in 0-1, 1-5, 5-10."""
    starts = {group.first for group in groups if not np.isnan(group.width)}
    followed = [group for group in groups if group.form == "range" and group.first < max(starts)]
    return bool(followed) and all(
        group.width > 1 and group.first + group.width - 1 in starts for group in followed
    )


def parse_ages(labels: Sequence[str]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the first ages and the widths of the labels of one table."""
    groups = [_required_group(label) for label in labels]
    shared_ends = _ranges_share_ends(groups)
    starts = {group.first for group in groups}
    closed = [group for group in groups if not np.isinf(group.width)]

    def in_context(group: _Group) -> _Group:
        infants = group == _Group(0, 2, "range") and 1 in starts  # 0-1 before 1-4.
        if group.form == "range" and group.width > 1 and (shared_ends or infants):
            return group._replace(width=group.width - 1)
        if group.form == "over":
            # "Over 90" starts at 91 where another label holds age 90.
            ends = [other.first + np.nan_to_num(other.width, nan=1) for other in settled]
            return group._replace(first=group.first + 1) if group.first + 1 in ends else group
        return group

    settled = [in_context(group) for group in closed]
    groups = [in_context(group) for group in groups]
    return np.array([group.first for group in groups]), np.array([group.width for group in groups])
