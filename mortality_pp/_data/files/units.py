"""Units and remarks in headings, such as "(months)" and "per 1,000"."""

import re
from typing import NamedTuple

from . import names


class Unit(NamedTuple):
    """What a heading says of its numbers. They must be multiplied by `scale`.

    Its `kind` is "share", "multiple" or "time", and `basis` tells which exposure they are.
    """

    scale: float = 1.0
    kind: str | None = None
    basis: str | None = None


_MARK = r"[ ,.'\u2019]?"
_LIVES = r"(?: (?:population|people|persons|lives|inhabitants|person.years))?"
_TIME = r"(?:in )?(?:(?:person|life|member|policy).)?"
_FIRST_OF_JANUARY = r"(?:on |at )?(?:1(?:st)? jan(?:uary)?|jan(?:uary)? 1(?:st)?|start of year)"
# The first phrase that matches is taken out, so longer ones come first.
_PHRASES = {
    rf"per (?:100{_MARK}000|100k|hundred thousand){_LIVES}": Unit(1e-5, "share"),
    rf"per (?:10{_MARK}000|ten thousand){_LIVES}": Unit(1e-4, "share"),
    rf"per (?:1{_MARK}000{_MARK}000|million){_LIVES}": Unit(1e-6, "share"),
    rf"per (?:1{_MARK}000|thousand|mille){_LIVES}|(?:in )?\u2030": Unit(1e-3, "share"),
    rf"1{_MARK}000 ?[*x\u00d7]? ?n?(?=[qm]\W?x)[qm]\W?x\)?": Unit(1e-3, "share"),
    rf"per ?cent|per 100{_LIVES}|(?:in )?%": Unit(1e-2, "share"),
    rf"(?:in )?(?:thousands?|1{_MARK}000s|000'?s|['\u2019]000s?)|in 1{_MARK}000": Unit(
        1e3, "multiple"
    ),
    r"(?:in )?millions?": Unit(1e6, "multiple"),
    rf"{_TIME}months": Unit(1 / 12, "time"),
    rf"{_TIME}weeks": Unit(7 / 365.25, "time"),
    rf"{_TIME}days": Unit(1 / 365.25, "time"),
    r"initial": Unit(basis="initial"),
    _FIRST_OF_JANUARY: Unit(basis="population"),
}
_PATTERNS = {
    re.compile(rf"(?<![a-z\d])(?:{phrase})(?![a-z\d]|{_MARK}000)", re.I): unit
    for phrase, unit in _PHRASES.items()
}
_SYMBOL = re.compile(r"[qm]\W?x\)?$", re.I)
_PLAIN_WORDS = re.compile(
    r"n|nr|no|number|numbers|count|counts|of|in|person|persons|people|life|lives|years?|yrs?"
    r"|central|mid|midyear|average|mean|actual|observed|all|causes|completed|last|birthday|x"
    r"|provisional|final|[pre]"
)


def split_unit(text: str) -> tuple[str, Unit]:
    """Return a heading without the phrases that state its unit, and that unit."""
    unit = Unit()
    for pattern, stated in _PATTERNS.items():
        if match := pattern.search(text):
            symbol = _SYMBOL.search(match[0])  # 1000qx still names its quantity.
            text = f"{text[: match.start()]} {symbol[0] if symbol else ''} {text[match.end() :]}"
            unit = Unit(
                scale=unit.scale * stated.scale,
                kind=unit.kind or stated.kind,
                basis=unit.basis or stated.basis,
            )
    return text, unit


def changes_nothing(remark: str) -> bool:
    """Tell whether a remark, such as "number" or "person-years", leaves the meaning as it is."""
    words = names.plain(remark).split("_")
    has_symbol = re.search(r"[^\w\s.,'/-]", remark)  # A currency, perhaps.
    return not has_symbol and all(_PLAIN_WORDS.fullmatch(word) for word in words if word)
