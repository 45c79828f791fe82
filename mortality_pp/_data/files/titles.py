"""What a table's title, or else its file's name, says that it holds."""

import re
from typing import NamedTuple

from . import names
from .cells import Sheet

# As in "Sweden, Deaths (period 1x1)".
_HMD_TITLE = re.compile(
    r"^(.*?),\s*(deaths|exposure|death rates|population|life tables)s?\b(.*)", re.I | re.M
)
_TITLE_CONTENTS = {
    "deaths": "deaths",
    "exposure": "exposure",
    "death rates": "mx",
    "life tables": "mx",
    "population": names.JANUARY,
}
# The first pattern that matches a name gives its content.
_NAME_CONTENTS = {
    r"^(\w{3,7} )?population5? txt$": names.JANUARY,
    r"\bqx\b": "qx",
    r"(death|mortality).?rates|\bc?mx\b": "mx",
    r"death|magec|\bdxt?\b": "deaths",
    r"expos|\bext?\b": "exposure",
    r"pjan": names.JANUARY,
}
_UNIT = re.compile(
    r"\b(?:thousands|millions|000s|(?:person|life|member).(?:months|days))\b|['\u2019]000\b", re.I
)


class Title(NamedTuple):
    """`content` names a quantity. `by_cohort` is certain, and `mentions_cohorts` only a hint."""

    content: str | None = None
    country: str | None = None
    sex: str | None = None
    by_cohort: bool = False
    mentions_cohorts: bool = False
    unit: str | None = None


def title_of(sheet: Sheet) -> Title:
    if match := _HMD_TITLE.search(f"{sheet.title}\n{sheet.notes}"):
        rest = match[3].lower()
        sex = re.search(r"\b(female|male|total)s?\b", rest)
        return Title(
            content=_TITLE_CONTENTS[match[2].lower()],
            country=match[1].strip('" '),
            sex=sex[1] if sex else None,
            by_cohort="(cohort" in rest,
        )
    last_part = re.split(r"[/\\]|, sheet ", sheet.source)[-1]
    name = re.sub(r"[_.]", " ", last_part).lower()
    contents = (content for pattern, content in _NAME_CONTENTS.items() if re.search(pattern, name))
    unit = _UNIT.search(sheet.title)
    return Title(
        unit=unit[0] if unit else None,
        content=next(contents, None),
        by_cohort=bool(re.search(r"\bc(mx|expos)", name)),
        mentions_cohorts=bool(re.search(r"\bcohorts?\b", f"{name} {sheet.title}", re.I)),
    )
