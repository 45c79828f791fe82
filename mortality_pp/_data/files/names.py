"""What columns and labels are usually called."""

import re
import unicodedata
from collections.abc import Mapping

from ..tidy import PROVISIONAL

_NAMES = {
    "age": "age ages x age_group age_groups agegroup age_band age_class age_range age_x "
    "age_last_birthday single_year_ages five_year_age_groups ten_year_age_groups "
    "age_interval attained_age exact_age age_in_years age_years age_at_death",
    "year": "year years period calendar_year time time_period yr year_of_death",
    "cohort": "cohort birth_year year_of_birth birth_cohort",
    "sex": "sex gender",
    "country": "country geo",
    "deaths": "deaths death dx dxt d_x d death_count death_counts number_of_deaths actual_deaths "
    "ndx d_x_n observed_deaths",
    "exposure": "exposure exposures ex ext e_x e population pop person_years personyears py risk "
    "exposure_to_risk exposed_to_risk central_exposure central_exposures etr mid_year_population",
    "initial_exposure": "initial_exposure initial_exposures initial_exposed_to_risk",
    "mx": "mx m_x mxt rate rates death_rate death_rates mortality_rate central_death_rate "
    "nmx m_x_n 1mx 5mx mortality_rates central_rate",
    "qx": "qx q q_x probability_of_death nqx q_x_n 1qx 5qx qxt probability_of_dying "
    "death_probability",
    "log_mx": "log_mx log_rate log_rates logmx ln_mx",
    "average_force": "average_force",
    "survivors": "lx l_x survivors number_surviving number_of_survivors",
    "expectancy": "life_expectancy expectation_of_life",
    "table_years": "nlx l_x_n",
    "table_other": "ax a_x nax a_x_n tx t_x px p_x npx",
    "weight": "weight weights wxt",
    "offset": "offset",
    "age_width": "age_width",
    "year_width": "year_width",
    "cohort_width": "cohort_width",
    "open_interval": "openinterval open_interval",
    "triangle": "triangle lexis lexis_triangle",
    "value": "value obs_value",
}
_STANDARD = {synonym: name for name, synonyms in _NAMES.items() for synonym in synonyms.split()}
_SEXES = {
    "female": "f female females women woman weiblich frauen femmes mujeres",
    "male": "m male males men man männlich männer hommes hombres",
    "total": "t b total both all persons both_sexes insgesamt ensemble ambos_sexos",
}
SEXES = {synonym: name for name, synonyms in _SEXES.items() for synonym in synonyms.split()}
TOTALS = {"total", "totals", "grand_total", "all", "all_ages", "tot", "sum", "insgesamt"}
UNKNOWN_AGES = {"unk", "unknown", "not_stated", "ns", "age_unknown", "unknown_age"}

RATES = ("mx", "qx", "log_mx", "average_force")
EXPOSURES = ("exposure", "initial_exposure")
COUNTS = ("deaths", *EXPOSURES)
# A head count on 1 January, from which exposure can be estimated.
JANUARY = "january_population"
# A life table's lx, dx, Lx, ex, and its columns that no rate is ever taken from.
LIFE_TABLE = ("survivors", "table_deaths", "table_years", "expectancy", "table_other")
# "value" is a quantity that its column does not name.
QUANTITIES = (*COUNTS, JANUARY, *RATES, *LIFE_TABLE, "value")
# Numbers that describe a cell.
ATTRIBUTES = ("weight", "offset", "age_width", "year_width", "cohort_width")

PERIOD = r"(?:1[5-9]|2[0-2])\d\d(?:\s*[-\u2013]\s*\d{4})?"
_YEAR_HEADING = re.compile(rf"(?:[xy']|year)?[ _]?({PERIOD})(?:[.,]0+|{PROVISIONAL})?", re.I)


def plain(label: object) -> str:
    """Return a label in lower case, with words joined by underscores."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", str(label)).lower()))


def known(label: object) -> str | None:
    return _STANDARD.get(plain(label))


def standard(label: object) -> str:
    return known(label) or plain(label)


def key_name(label: object) -> str:
    """Name a column of labels. One called population is a key, and no exposure."""
    return plain(label) if known(label) in QUANTITIES else standard(label)


def choices(mapping: Mapping[str, str]) -> dict[str, str]:
    """Return the user's names for columns, which may be given either way round."""
    pairs = [(plain(first), plain(second)) for first, second in mapping.items()]
    meanings_first = all(first in _NAMES for first, _ in pairs)
    meanings_second = all(second in _NAMES for _, second in pairs)
    if meanings_first and not meanings_second:
        pairs = [(second, first) for first, second in pairs]
    return {own: "survivors" if meaning == "lx" else meaning for own, meaning in pairs}


def sex_of(label: object) -> str | None:
    return SEXES.get(plain(label))


def year_of(label: object) -> str | None:
    """Return the year or period that a heading names, such as X1990, 2023p or 1990-1994."""
    match = _YEAR_HEADING.fullmatch(str(label).strip())
    return match[1] if match else None
