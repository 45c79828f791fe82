"""What an open group, and data on the oldest ages, can tell the curve that closes a table."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._data.ages import central_ages
from .._data.dataset import cell_weights, keys_of
from .._errors import DataError
from .growth import open_group_growth
from .schedule import Array

# An open group above this age has too few lives to shape the ages below it.
_OLDEST_TELLING = 100
# Keeps the weights of a curve positive where the data hold nobody at all.
_LEAST_EXPOSURE = 1e-9


class Evidence(NamedTuple):
    """What closing curves are fitted to: deaths and exposure by (curve, age)."""

    ages: Array
    deaths: Array
    exposure: Array


def rows(values: xr.DataArray, like: xr.DataArray) -> Array:
    """Lay values out with one row for each curve of `like`."""
    rest = like.isel(age=0, drop=True)
    spread = values.variable.set_dims({**rest.sizes, "age": values.sizes.get("age", 1)})
    return np.array(spread.values, dtype=float, order="C").reshape(rest.size, -1)


@dataclass(frozen=True)
class OpenGroup:
    """The crude rate of all the ages from `age` on, and their yearly growth, for each curve."""

    age: float
    rate: Array
    growth: Array

    @classmethod
    def of(cls, mx: xr.DataArray) -> "OpenGroup | None":
        """Return the open group of these rates, if they have one, as a stationary one."""
        age = float(mx["age"].values[-1])
        if np.isfinite(mx["age_width"].values[-1]):
            return None
        rate = rows(mx.isel(age=[-1]), mx)[:, 0]
        return cls(age=age, rate=rate, growth=np.zeros(rate.size))

    def bears_on(self, start: float, max_age: int) -> bool:
        """Say whether the group should shape a curve that runs between these ages."""
        return self.age <= min(max(start, _OLDEST_TELLING), max_age)


class OldAges:
    """Data, matched to each curve of the `known` rates that a closure is fitted to."""

    def __init__(self, data: xr.Dataset, known: xr.DataArray, rng: np.random.Generator):
        if "deaths" not in data:
            raise DataError("Old-age data need deaths and exposure.")
        self._known = known
        self._rng = rng
        self._data = _same_populations(data, known)
        self._counts = (self._data[["deaths", "exposure"]] * cell_weights(self._data)).fillna(0)
        self._is_open = np.isinf(data["age_width"].values)

    @property
    def _older(self) -> xr.Dataset:
        is_older = self._counts["age"].values > self._known["age"].values[-1]
        return self._counts.isel(age=is_older & ~self._is_open)

    @property
    def has_closed_ages(self) -> bool:
        return bool(self._older["exposure"].sum() > 0)

    def _nearest_years(self, values: xr.DataArray) -> xr.DataArray:
        if "year" not in values.dims:
            return values
        if "year" not in self._known.coords or "age" in self._known["year"].dims:
            raise DataError("These rates are not for one calendar year. Select a year of the data.")
        return values.sel(year=self._known["year"].values, method="nearest")

    def _by_curve(self, values: xr.DataArray) -> Array:
        return rows(self._nearest_years(values), self._known)

    def _is_borrowed(self) -> Array:
        """Flag the curves whose own year the data lack."""
        known = self._known
        found = self._nearest_years(self._data["deaths"])
        if "year" not in known.coords:
            borrowed = xr.DataArray(False)
        elif "age" in known["year"].dims:
            borrowed = xr.DataArray(True)
        elif "year" in found.coords:
            differs = found["year"].values != known["year"].values
            borrowed = xr.DataArray(differs, dims=known["year"].dims)
        else:
            borrowed = xr.DataArray(False)
        return rows(borrowed, known)[:, 0] > 0

    def _at_known_ages(self, name: str) -> Array:
        counts = self._counts[name].drop_vars("age_width")
        return self._by_curve(counts.reindex(age=self._known["age"].values, fill_value=0.0))

    def _with_sampling_error(self, deaths: xr.DataArray) -> xr.DataArray:
        """Give each draw its own deaths, before the years that borrow them are told apart."""
        if "year" in deaths.dims:
            deaths = deaths.sel(year=np.unique(self._nearest_years(deaths)["year"]))
        sizes = self._known.sizes
        deaths = deaths.expand_dims({dim: sizes[dim] for dim in ("chain", "draw") if dim in sizes})
        return deaths.copy(data=self._rng.gamma(deaths.values))

    def _deaths(self, older: xr.Dataset) -> Array:
        """Return each curve's deaths, with their sampling error, at its own level of mortality."""
        deaths = older["deaths"]
        if self._known.sizes.get("draw", 1) > 1:
            deaths = self._with_sampling_error(deaths)
        by_curve = self._by_curve(deaths)
        borrowed = self._is_borrowed()
        observed = self._at_known_ages("deaths").sum(axis=1)[borrowed]
        if (observed == 0).any():
            raise DataError("Data from another year must also cover the ages in fit_ages.")
        expected = rows(self._known, self._known) * self._at_known_ages("exposure")
        by_curve[borrowed] *= (expected.sum(axis=1)[borrowed] / observed)[:, None]
        return by_curve

    def evidence(self, known_ages: Array) -> Evidence:
        """Join the deaths that each curve expects at its known ages to the older, observed ones."""
        older = self._older
        older_exposure = self._by_curve(older["exposure"])
        # A known age that the data lack counts as much as the best of the older ones.
        stand_in = np.maximum(older_exposure.max(axis=1, keepdims=True), _LEAST_EXPOSURE)
        exposure = self._at_known_ages("exposure")
        exposure = np.where(exposure > 0, exposure, stand_in)
        expected = rows(self._known, self._known) * exposure
        older_ages = central_ages(older["age"].values, older["age_width"].values)
        return Evidence(
            ages=np.append(known_ages, older_ages),
            deaths=np.hstack([expected, self._deaths(older)]),
            exposure=np.hstack([exposure, older_exposure]),
        )

    def open_group(self, own: OpenGroup | None) -> OpenGroup | None:
        """Return the rates' `own` open group with its growth, or the data's if they say more."""
        age = float(self._data["age"].values[-1])
        last = self._known["age"].values[-1]
        if own is not None and age == own.age and self._is_open[-1]:
            return replace(own, growth=self._growth())
        if self._is_open[-1] and age > (last if own is None else own.age):
            group = self._counts.isel(age=[-1])
            with np.errstate(divide="ignore", invalid="ignore"):
                rate = self._deaths(group) / self._by_curve(group["exposure"])
            return OpenGroup(age=age, rate=rate[:, 0], growth=self._growth())
        if not self.has_closed_ages:
            lacking = "an open group there" if own is None else f"the open group {own.age:g}+"
            raise DataError(f"The old-age data have no closed ages above {last}, nor {lacking}.")
        return own if own is not None and age < own.age else None

    def _growth(self) -> Array:
        growth = open_group_growth(self._data)
        if "year" in growth.dims and "age" in self._known.coords.get("year", growth).dims:
            # A cohort reaches the group in the year after its last known age.
            growth = growth.sel(year=self._known["year"].values.max() + 1, method="nearest")
        return self._by_curve(growth)[:, 0]


def _same_populations(data: xr.Dataset, mx: xr.DataArray) -> xr.Dataset:
    for key in keys_of(data):
        if key in mx.coords and np.isin(mx[key], data[key]).all():
            data = data.sel({key: mx[key].values})
        elif key not in mx.coords and data.sizes[key] == 1:
            data = data.squeeze(key, drop=True)
        else:
            raise DataError(f"The old-age data do not match the rates in {key}. Select one {key}.")
    return data
