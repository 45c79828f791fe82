"""Pandemic and war years: weights by year, and years with a passing effect of their own.

A free effect absorbs all that a year could say about the trend. So the model is fitted
without those years, and each draw's effect then follows from what was observed in them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np
import xarray as xr

from .._data.dataset import cell_weights, observed_rates
from .._errors import DataError, DataWarning, check_count, listing, warn
from .._kernels.jit import Floats
from .model import Fitted, Model
from .spec import FrozenMap

# Ages share an effect until they hold this many years of age and expected deaths.
_NARROWEST_BAND, _FEWEST_DEATHS = 5, 100


def _bands(expected: Floats, widths: Floats) -> Floats:
    """Return a 0/1 matrix (age, band), filling bands from the oldest age down."""
    numbers, band, deaths, span = np.empty(expected.size, int), 0, 0.0, 0.0
    for x in reversed(range(expected.size)):
        if (
            deaths >= _FEWEST_DEATHS
            and span >= _NARROWEST_BAND
            and expected[: x + 1].sum() >= _FEWEST_DEATHS
        ):
            band, deaths, span = band + 1, 0.0, 0.0
        numbers[x], deaths, span = band, deaths + expected[x], span + widths[x]
    return np.eye(band + 1)[numbers]


def _effects(
    fitted: Fitted, baseline: Floats, year: xr.Dataset, rng: np.random.Generator
) -> Floats:
    """Return (draw, age) of the log ratio of one year's rates to the `baseline`."""
    weight, widths = (
        year["shock_weight"].values,
        np.minimum(year["age_width"].values, _NARROWEST_BAND),
    )
    if "deaths" in year:
        expected = baseline * (weight * year["exposure"].fillna(0).values)
        bands = _bands(expected.mean(axis=0), widths)
        # One more death on each side keeps a band without deaths, or without data, near no effect.
        deaths = np.tile(weight * year["deaths"].fillna(0).values @ bands + 1, (fitted.count, 1))
        return (
            np.log((rng.gamma(deaths) if fitted.count > 1 else deaths) / (expected @ bands + 1))
            @ bands.T
        )
    weight = weight * (year["mx"].values > 0)
    bands, gaps = (
        _bands(_FEWEST_DEATHS * (weight > 0), widths),
        np.log(np.where(weight > 0, observed_rates(year), 1) / baseline),
    )
    return (weight * gaps) @ bands / np.maximum(weight @ bands, 1e-300) @ bands.T


@dataclass(frozen=True, repr=False)
class WithShocks(Model):
    _: KW_ONLY
    shock_years: Sequence[int] = ()
    half_life: float | None = None
    year_weights: Mapping[int, float] = FrozenMap()

    def __post_init__(self) -> None:
        years = np.atleast_1d(self.shock_years).tolist()
        for year in years:
            check_count("A shock year", year, 0)
        weights = {int(year): float(weight) for year, weight in dict(self.year_weights).items()}
        self._set(shock_years=sorted(set(years)), year_weights=weights)
        if not all(0 <= weight < np.inf for weight in weights.values()):
            raise ValueError("year_weights must give each year a number of at least 0.")
        if self.half_life is not None and not (
            isinstance(self.half_life, Real) and self.half_life > 0 and years
        ):
            raise ValueError("half_life must be a positive number of years, and needs shock_years.")
        super().__post_init__()

    def _weighted(self, data: xr.Dataset) -> xr.Dataset:
        if not (self.shock_years or self.year_weights) or "year" not in data.dims:
            return data
        years = data["year"].values
        if not set(years) & {*self.shock_years, *self.year_weights}:
            warn(
                "The data hold none of the marked years "
                f"({listing([*self.shock_years, *self.year_weights])}).",
                DataWarning,
            )
            return data
        weight = cell_weights(data) * data["year"].copy(
            data=[self.year_weights.get(year, 1.0) for year in years]
        )
        is_shock = data["year"].isin(self.shock_years)
        if is_shock.all():
            raise DataError("Every year of the data is a shock year, which leaves no trend to fit.")
        return data.assign(
            weight=weight.where(~is_shock, 0.0), shock_weight=weight.where(is_shock, 0.0)
        )

    def _completed(self, fitted: Fitted, rng: np.random.Generator) -> xr.Dataset:
        years = np.intersect1d(fitted.data["year"], self.shock_years).astype(int)
        if not years.size:
            return fitted.posterior
        parts = np.array_split(np.arange(fitted.count), -(-fitted.count // 500))
        baseline = np.concatenate(
            [self._rates(fitted.take(part), None).sel(year=years).values[0] for part in parts]
        )
        data = fitted.data.fillna({"shock_weight": 0})
        effects = np.stack(
            [
                _effects(fitted, baseline[..., i], data.sel(year=year), rng)
                for i, year in enumerate(years)
            ],
            -1,
        )
        shape = (
            fitted.posterior.sizes["chain"],
            fitted.posterior.sizes["draw"],
            *effects.shape[1:],
        )
        shock = xr.DataArray(
            effects.reshape(shape),
            {"age": fitted.data["age"].values, "shock_year": years},
            ("chain", "draw", "age", "shock_year"),
        )
        return fitted.posterior.assign(shock=shock)

    def _add_shocks(self, fitted: Fitted, mx: xr.DataArray) -> None:
        if "shock" not in fitted.posterior:
            return
        shock, years = fitted.posterior["shock"].sel(age=mx["age"].values), mx["year"].values
        sizes = (years == shock["shock_year"].values[:, None]) * 1.0
        # Once later years are observed, they show what has remained.
        if self.half_life and (last := shock["shock_year"].values[-1]) == fitted.data["year"][-1]:
            sizes[-1] = (years >= last) * 0.5 ** (np.abs(years - last) / self.half_life)
        for t in np.flatnonzero(sizes.any(axis=0)):
            mx.values[..., t] *= np.exp(shock.values @ sizes[:, t])
