"""What a column's heading says: "Age", "2023p", "Male deaths 2020" or "Exposure (months)"."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ..age_labels import is_age
from ..keys import AXES
from . import names
from .units import Unit, changes_nothing, split_unit

_BRACKETS = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]")
_SYMBOL_IN_BRACKETS = re.compile(r"(?<![a-z])(n?[a-z])\(x(?:, ?n)?\)", re.I)
_YEAR = re.compile(rf"(?<![\d.])({names.PERIOD})(?:[pre]\b|\*+)?(?!\d|\.\d)")
_SEX = re.compile(
    r"(?<![^\W_])(" + "|".join(sorted(names.SEXES, key=len, reverse=True)).replace("_", " ") + ")"
    r"(?![^\W_])",
    re.I,
)
_PUNCTUATION = " ,.:;/|*-"
_LONGEST_HEADING = 200
LABEL_NAMES = (*AXES, "sex", "country")


@dataclass(frozen=True)
class Heading:
    """The meaning of a heading.

    `name` is the standard name of the column, or else its own in plain form, and `word` is the
    text that gave it. `labels` hold for all the column's numbers: a year, a sex, an age, or a
    `group` for any other words. `doubt` is a remark that was not understood.
    """

    text: str
    name: str = ""
    word: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    unit: Unit = Unit()
    doubt: str = ""

    @property
    def is_quantity(self) -> bool:
        return self.name in names.QUANTITIES

    def without(self, dim: str) -> "Heading":
        labels = {name: label for name, label in self.labels.items() if name != dim}
        return replace(self, labels=labels)


def _name_of(word: str, chosen: Mapping[str, str]) -> str | None:
    if names.plain(word) in chosen:
        return chosen[names.plain(word)]
    name = names.known(word)
    # A column that only happens to have a usual name yields to the one that the user chose.
    return None if name in chosen.values() else name


def _own_name(text: str) -> str:
    name = names.plain(text)
    return f"{name}_" if names.known(name) else name


def _split_labels(text: str, chosen: Mapping[str, str]) -> tuple[str, dict[str, str]]:
    """Take a year and a sex out of a heading."""
    labels = {}
    for dim, pattern in (("year", _YEAR), ("sex", _SEX)):
        matches = list(pattern.finditer(text))
        if len(matches) == 1 and _name_of(_BRACKETS.sub("", text), chosen) not in LABEL_NAMES:
            match = matches[0]
            rest = f"{text[: match.start()]} {text[match.end() :]}"
            if dim == "sex" and (names.plain(rest) == "x" or _is_remark_only(text, match)):
                continue  # The m of "m x" is no sex, and nor are the "(persons)" of a count.
            labels[dim] = match[1] if dim == "year" else names.SEXES[names.plain(match[1])]
            text = rest
    return text, labels


def _is_remark_only(text: str, sex: re.Match[str]) -> bool:
    in_brackets = any(each.start() < sex.start() < each.end() for each in _BRACKETS.finditer(text))
    return in_brackets and (len(sex[1]) == 1 or sex[1].lower() in ("persons", "all"))


def _split_age(text: str, chosen: Mapping[str, str]) -> tuple[str, str] | None:
    """Split "Deaths 60-64" into the quantity's word and the age."""
    word, _, age = text.partition(" ")
    return (word, age) if _name_of(word, chosen) in names.QUANTITIES and is_age(age) else None


def _compound(text: str, chosen: Mapping[str, str]) -> Heading:
    """Take a heading apart into its unit, its labels, its remarks and its name."""
    rest, unit = split_unit(_SYMBOL_IN_BRACKETS.sub(r"\1x", text.replace("_", " ")))
    rest, labels = _split_labels(rest, chosen)
    remarks = [(first or second).strip(_PUNCTUATION) for first, second in _BRACKETS.findall(rest)]
    word = " ".join(_BRACKETS.sub(" ", rest).split()).strip(_PUNCTUATION)

    if is_age(word):
        word, labels["age"] = "", word
    elif word_and_age := _split_age(word, chosen):
        word, labels["age"] = word_and_age
    name = _name_of(word, chosen)
    for remark in list(remarks):
        # A symbol, as in "Mortality rate (qx)", is more exact than the words before it.
        symbol = _name_of(remark, chosen) if re.fullmatch(r"n?[a-z]x", remark, re.I) else None
        if symbol and (name is None or (name == "mx" and symbol == "qx")):
            name, word = symbol, remark
        if symbol == name or (name == "expectancy" and symbol == "exposure"):
            remarks = [other for other in remarks if other != remark or name is None]
    if name is None and labels and not changes_nothing(word):
        labels["group"] = word
    if name is None and not labels:
        name = _own_name(text)
    doubt = ", ".join(remark for remark in remarks if not changes_nothing(remark))
    return Heading(text, name or "", word, labels, unit, doubt)


def _one_cell(text: str, chosen: Mapping[str, str]) -> Heading:
    if names.plain(text) in chosen:
        return Heading(text, name=chosen[names.plain(text)], unit=split_unit(text)[1])
    is_total = names.plain(text) in names.TOTALS - set(names.SEXES)
    if is_total or len(text) > _LONGEST_HEADING:
        return Heading(text, name=names.plain(text))
    if year := names.year_of(text):
        return Heading(text, labels={"year": year})
    if is_age(text):
        return Heading(text, labels={"age": text})
    # A sign such as % or a currency would vanish from the plain name.
    name = _name_of(text, chosen)
    if name and not re.search(r"[%\u2030$\u00a3\u20ac\u00a5]", text):
        return Heading(text, name=name, word=text)
    return _compound(text, chosen)


def _stacked(parts: Sequence[Heading]) -> Heading:
    """Join the cells of a heading that runs over several rows."""
    text = " ".join(part.text for part in parts)
    # Below a name, "years" is a unit.
    parts = [parts[0], *(part for part in parts[1:] if names.plain(part.text) != "years")]
    if parts[-1].name in LABEL_NAMES:
        return parts[-1]

    labels: dict[str, str] = {}
    for part in parts:
        for dim, label in part.labels.items():
            if labels.setdefault(dim, label) != label:
                return Heading(text, name=_own_name(text))
    units = [part.unit for part in parts if part.unit != Unit()]
    unit = units[-1] if units else Unit()
    named = [part for part in parts if part.is_quantity or part.name in names.ATTRIBUTES]
    if not named and not labels:
        axes = [part for part in parts if part.name in LABEL_NAMES]
        return replace((axes or parts)[-1], text=text, unit=unit)

    others = [
        part.text
        for part in parts
        if part not in named
        and not (part.labels or part.name in LABEL_NAMES)
        and not changes_nothing(split_unit(part.text)[0].strip("()[] "))
    ]
    if others:
        labels["group"] = " ".join(others)
    doubt = ", ".join(part.doubt for part in parts if part.doubt)
    main = named[-1] if named else Heading(text, word=parts[-1].text)
    return replace(main, text=text, labels=labels, unit=unit, doubt=doubt)


def heading_of(cells: Sequence[str], chosen: Mapping[str, str]) -> Heading:
    """Interpret the cells above a column, from the top down. `chosen` holds the user's names."""
    parts = [_one_cell(cell, chosen) for cell in cells if cell]
    if len(parts) > 1:
        return _stacked(parts)
    return parts[0] if parts else Heading("")
