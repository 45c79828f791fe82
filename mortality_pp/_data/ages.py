"""Age groups: their labels and widths."""

import re
import unicodedata

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._errors import DataError

_NUMBER = r"(\d{1,3}(?:\.\d+)?)"
_OLDEST = 200
# An open group that starts below this age is too wide to pass for one more age.
WIDE_BELOW = 95
_MONTHS = "jan|feb|mar|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
_DATE = re.compile(
    rf"\d.?({_MONTHS})|({_MONTHS})\w*.?\d|\d+[-/.]\d+[-/.]\d+|^\d+/\d+$|^[34]\d{{4}}(\.0)?$", re.I
)


def _parsed_age(label: str) -> tuple[float, float] | None:
    text = unicodedata.normalize("NFKC", label).lower().replace(",", ".")
    if match := re.fullmatch(r"y(\d+)", text):
        return float(match[1]), 1.0
    text = re.sub(r"""^y_?|\s+|years?|yrs?|aged?|old\b|['"_]|^x|^=""", "", text)
    if match := re.fullmatch(_NUMBER, text):
        return float(match[1]), np.nan
    above = (
        rf"{_NUMBER}(?:\+|plus|(?:and|or|&)(?:over|above|more|up|older))|(?:>=|\u2265|ge){_NUMBER}"
    )
    if match := re.fullmatch(above, text):
        return float(match[1] or match[2]), np.inf
    if (match := re.fullmatch(r"(?:<|lt|under|lessthan)" + _NUMBER, text)) and float(match[1]):
        return 0.0, float(match[1])
    match = re.fullmatch(_NUMBER + r"(?:[-\u2010-\u2015\u2212]|to)" + _NUMBER, text)
    if match and float(match[2]) >= float(match[1]):
        return float(match[1]), float(match[2]) - float(match[1]) + 1
    return None


def is_age(label: object) -> bool:
    found = _parsed_age(str(label))
    return found is not None and found[0] <= _OLDEST


def parse_age(label: str) -> tuple[float, float]:
    """Return the first age and width of a label; a bare number has the width NaN."""
    found = _parsed_age(label)
    if found is not None and found[0] <= _OLDEST:
        return found
    if _DATE.search(label):
        raise ValueError(
            f"the age {label!r:.40} is a date. Excel turns ranges such as 1-4 into dates; "
            "format the column as text and type them again"
        )
    raise ValueError(f"{label!r:.40} is not an age; write ages like 65, 1-4 or 110+")


def spacing(ages: NDArray) -> NDArray[np.float64]:
    """Return the default widths: the gap to the next age, and the last gap again."""
    gaps = np.diff(ages).astype(float)
    return np.append(gaps, gaps[-1] if gaps.size else 1.0)


def with_widths(values: xr.DataArray) -> xr.DataArray:
    """Sort by age and add the default `age_width` where there is none."""
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"Expected rates as an xarray.DataArray, not {type(values).__name__}. "
            "Get them from a fit with rates(fit) or forecast(fit, horizon)."
        )
    if "age" not in values.indexes:
        raise DataError(f"Rates need a labelled 'age' dimension; these have {values.dims}.")
    if not values.indexes["age"].is_unique:
        raise DataError("The rates hold the same age twice. Keep one value for each age.")
    if not values.indexes["age"].is_monotonic_increasing:
        values = values.sortby("age")
    if "age_width" not in values.coords:
        values = values.assign_coords(age_width=("age", spacing(values["age"].values)))
    return values


def central_ages(ages: NDArray, widths: NDArray) -> NDArray[np.float64]:
    """Return each group's mean whole age. An open group counts as wide as the one before."""
    widths = np.where(np.isinf(widths), spacing(ages), widths)
    return ages + np.maximum(widths - 1, 0) / 2


def whole_if_possible(labels: NDArray) -> NDArray:
    return labels.astype(np.int64) if np.all(labels == np.round(labels)) else labels
