"""Years lived by those who die in infancy and early childhood."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from .._errors import DataError
from .schedule import Array, Schedule

_MALE_SHARE = {
    **dict.fromkeys(["male", "m", "men"], 1.0),
    **dict.fromkeys(["female", "f", "women"], 0.0),
    **dict.fromkeys(["total", "both", "t"], 0.5),
}


class _Piece(NamedTuple):
    """ax = intercept + slope * m0, for infant rates m0 below a limit."""

    below: float
    intercept: float
    slope: float


_Rule = dict[str, list[_Piece]]

_ANDREEV_KINGKADE: _Rule = {
    "female": [
        _Piece(below=0.01724, intercept=0.14903, slope=-2.05527),
        _Piece(below=0.06891, intercept=0.04667, slope=3.88089),
        _Piece(below=np.inf, intercept=0.31411, slope=0.0),
    ],
    "male": [
        _Piece(below=0.02300, intercept=0.14929, slope=-1.99545),
        _Piece(below=0.08307, intercept=0.02832, slope=3.26021),
        _Piece(below=np.inf, intercept=0.29915, slope=0.0),
    ],
}
_COALE_DEMENY: _Rule = {
    "female": [
        _Piece(below=0.107, intercept=1.522, slope=-1.518),
        _Piece(below=np.inf, intercept=1.361, slope=0.0),
    ],
    "male": [
        _Piece(below=0.107, intercept=1.651, slope=-2.816),
        _Piece(below=np.inf, intercept=1.352, slope=0.0),
    ],
}


def _male_share(schedule: Schedule, sex: str | None) -> Array:
    rest = schedule.source.isel(age=0, drop=True)
    labels = rest["sex"] if sex is None and "sex" in rest.coords else xr.DataArray(str(sex))
    shares = [_MALE_SHARE.get(str(label).lower()) for label in labels.values.ravel()]
    if None in shares:
        raise DataError(
            "The HMD's convention for age 0 depends on sex. Give sex='female', 'male' or 'total'."
        )
    return labels.copy(data=np.reshape(np.array(shares), labels.shape)).broadcast_like(rest).values


def _along(pieces: list[_Piece], infant_rate: Array) -> Array:
    applies = [infant_rate < piece.below for piece in pieces]
    return np.select(applies, [piece.intercept + piece.slope * infant_rate for piece in pieces])


def _years_by_rule(rule: _Rule, infant_rate: Array, male_share: Array) -> Array:
    females = _along(rule["female"], infant_rate)
    males = _along(rule["male"], infant_rate)
    return females + male_share * (males - females)


def early_years_lived(schedule: Schedule, sex: str | None) -> dict[int, Array]:
    """Return ax of the groups 0 and 1-4, where the table has them, by position."""
    if schedule.edges[:2].tolist() != [0, 1]:
        return {}
    male_share = _male_share(schedule, sex)
    infant_rate = schedule.rates[0]
    ax = {0: _years_by_rule(_ANDREEV_KINGKADE, infant_rate, male_share)}
    if schedule.edges[:3].tolist() == [0, 1, 5]:
        ax[1] = _years_by_rule(_COALE_DEMENY, infant_rate, male_share)
    return ax
