"""What columns and labels are usually called."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

_NAMES = {
    "age": "age ages x age_group age_groups agegroup age_band age_class age_range age_x "
    "age_last_birthday single_year_ages five_year_age_groups ten_year_age_groups",
    "year": "year years period calendar_year time time_period yr year_of_death",
    "cohort": "cohort birth_year year_of_birth birth_cohort",
    "sex": "sex gender",
    "country": "country geo",
    "deaths": "deaths death dx dxt d_x d death_count death_counts number_of_deaths actual_deaths",
    "exposure": "exposure exposures ex ext e_x e population pop person_years personyears py risk "
    "exposure_to_risk exposed_to_risk central_exposure central_exposures etr mid_year_population",
    "initial_exposure": "initial_exposure initial_exposures initial_exposed_to_risk",
    "mx": "mx m_x mxt rate rates death_rate death_rates mortality_rate central_death_rate",
    "qx": "qx q_x probability_of_death",
    "log_mx": "log_mx log_rate log_rates",
    "average_force": "average_force",
    "weight": "weight weights wxt",
    "offset": "offset",
    "age_width": "age_width",
    "year_width": "year_width",
    "value": "value obs_value",
}
_STANDARD = {synonym: name for name, synonyms in _NAMES.items() for synonym in synonyms.split()}
_SEXES = {
    "female": "f female females women woman",
    "male": "m male males men man",
    "total": "t b total both all persons both_sexes",
}
SEXES = {synonym: name for name, synonyms in _SEXES.items() for synonym in synonyms.split()}
RATES = ("mx", "qx", "log_mx", "average_force")
COUNTS = ("deaths", "exposure", "initial_exposure")


def plain(label: Any) -> str:
    """Return a label in lower case, with words joined by underscores."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", str(label)).lower()))


def standard(label: Any, chosen: Mapping[str, str]) -> str:
    """Name a column. A remark in brackets is ignored, unless it holds a number such as a unit."""
    name = plain(label)
    bare = plain(
        re.sub(
            r"\((?!.*(?:thousand|million|per |percent))[^\d%\u2030()]*\)\s*$",
            "",
            str(label),
            flags=re.I,
        )
    )
    known = _STANDARD.get(name) or _STANDARD.get(bare) or name
    # A column that only happens to have a usual name yields to the one that the user chose.
    return chosen.get(name) or (f"{name}_" if known in chosen.values() else known)


def choices(mapping: Mapping[str, str]) -> dict[str, str]:
    """Return the user's names for columns, which may be given either way round."""
    pairs = [(plain(first), plain(second)) for first, second in mapping.items()]
    backwards = all(first in _NAMES for first, _ in pairs) and not all(
        second in _NAMES for _, second in pairs
    )
    return {second: first for first, second in pairs} if backwards else dict(pairs)


def year_of(label: Any) -> str | None:
    """Return the year or period that a column's heading names, such as X1990 or 1990-1994."""
    match = re.fullmatch(
        r"(?:[xy]|year)?[ _]?((?:1[5-9]|2[0-2])\d\d(?:\s*[-\u2013]\s*\d{4})?)(?:[.,]0+)?",
        str(label).strip(),
        re.I,
    )
    return match[1] if match else None
