"""Years lived by those who die in infancy and early childhood."""

import numpy as np
import xarray as xr

from .._errors import DataError
from .schedule import Array, Schedule

_MALE_SHARE = {"male": 1.0, "m": 1.0, "men": 1.0, "female": 0.0, "f": 0.0, "women": 0.0}
_MALE_SHARE |= {"total": 0.5, "both": 0.5, "t": 0.5}

# Rows of (infant rate below which the row holds, intercept, slope), for females and males.
_ANDREEV_KINGKADE = (
    ((0.01724, 0.14903, -2.05527), (0.06891, 0.04667, 3.88089), (np.inf, 0.31411, 0.0)),
    ((0.02300, 0.14929, -1.99545), (0.08307, 0.02832, 3.26021), (np.inf, 0.29915, 0.0)),
)
_COALE_DEMENY = (
    ((0.107, 1.522, -1.518), (np.inf, 1.361, 0.0)),
    ((0.107, 1.651, -2.816), (np.inf, 1.352, 0.0)),
)


def _male_share(schedule: Schedule, sex: str | None) -> Array:
    rest = schedule.source.isel(age=0, drop=True)
    labels = rest["sex"] if sex is None and "sex" in rest.coords else xr.DataArray(str(sex))
    shares = [_MALE_SHARE.get(str(label).lower()) for label in labels.values.ravel()]
    if None in shares:
        raise DataError(
            "The HMD's convention for age 0 depends on sex. Give sex='female', 'male' or 'total'."
        )
    return labels.copy(data=np.reshape(np.array(shares), labels.shape)).broadcast_like(rest).values


def early_years_lived(schedule: Schedule, sex: str | None) -> dict[int, Array]:
    """Return ax of the groups 0 and 1-4, where the table has them, by position."""
    if schedule.edges[:2].tolist() != [0, 1]:
        return {}
    male, rate = _male_share(schedule, sex), schedule.rates[0]
    rules = [_ANDREEV_KINGKADE, _COALE_DEMENY][: 2 if schedule.edges[2:3].tolist() == [5] else 1]
    result = {}
    for position, rule in enumerate(rules):
        females, males = (
            np.select([rate < top for top, _, _ in rows], [a + b * rate for _, a, b in rows])
            for rows in rule
        )
        result[position] = females + male * (males - females)
    return result
