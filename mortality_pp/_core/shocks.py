"""Pandemic and war years: weights by year, and years with a passing effect of their own.

A free effect absorbs all that a year could say about the trend. So the model is fitted
without those years, and each draw's effect then follows from what was observed in them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np
import xarray as xr
from scipy import special

from .._data.dataset import cell_weights, observed_rates, one_population
from .._errors import DataError, DataWarning, check_choice, check_count, listing, spans, warn
from .._numerics.jit import Floats
from .engine import Fitted, Future
from .model import Family
from .shock_search import find_shock_years
from .spec import FrozenMap

AUTO = "auto"
# With AUTO, the share of an excess that lasts into the next year has this beta prior.
_FADE_PRIOR = (2.0, 2.0)
# With AUTO, a forecast meets a new shock once in 40 years. Its log excess is gamma, and
# it spares children.
_YEARLY_CHANCE = 0.025
_MEAN_SIZE = 0.1
_SIZE_SHAPE = 2.0
_SPARED_AGE = 15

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


def _coming_shocks(ages: Floats, ahead: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw (path, age, year) of J[t] = fade J[t-1] + N[t] Y[t], so many years `ahead`."""
    shape = (count, ahead.max())
    starts = rng.random(shape) < _YEARLY_CHANCE
    excess = starts * rng.gamma(_SIZE_SHAPE, _MEAN_SIZE / _SIZE_SHAPE, shape)
    fade = rng.beta(*_FADE_PRIOR, count)
    for year in range(1, shape[1]):
        excess[:, year] += fade * excess[:, year - 1]
    adults = special.expit((ages - _SPARED_AGE) / 5)
    return adults[:, None] * excess[:, None, ahead - 1]


@dataclass(frozen=True, repr=False)
class WithShocks(Family):
    _: KW_ONLY
    shock_years: Sequence[int] | str = ()
    half_life: float | None = None
    year_weights: Mapping[int, float] = FrozenMap()

    def __post_init__(self) -> None:
        if isinstance(self.shock_years, str):
            check_choice("Unless they are years, shock_years", self.shock_years, [AUTO])
        else:
            years = np.atleast_1d(self.shock_years).tolist()
            for year in years:
                check_count("A shock year", year, 0)
            self._set(shock_years=sorted(set(years)))
        weights = {int(year): float(weight) for year, weight in dict(self.year_weights).items()}
        self._set(year_weights=weights)
        if not all(0 <= weight < np.inf for weight in weights.values()):
            raise ValueError("year_weights must give each year a number of at least 0.")
        if self.half_life is not None and not (
            isinstance(self.half_life, Real) and self.half_life > 0 and self.shock_years
        ):
            raise ValueError("half_life must be a positive number of years, and needs shock_years.")
        super().__post_init__()

    def _shock_advice(self, years: list[int]) -> str | None:
        if self.shock_years or self.year_weights:
            return None
        return f"To keep it out, give the model shock_years={years} or shock_years='auto'."

    def _found_shocks(self, data: xr.Dataset) -> list[int]:
        """Search the data, and leave alone the years that the user has weighted."""
        found = find_shock_years(one_population(data, self._title), "certain")
        found = [year for year in found if year not in self.year_weights]
        if found:
            warn(
                f"{self._title} treats {spans(found)} as a passing shock, kept out of the trend. "
                "To choose other years give shock_years=, or shock_years=() for none.",
                DataWarning,
            )
        return found

    def _weighted(self, data: xr.Dataset) -> xr.Dataset:
        if "year" not in data.dims or "cohort" in data.dims:
            return data
        years = data["year"].values
        shock_years = self._found_shocks(data) if self.shock_years == AUTO else self.shock_years
        if not (marked := [*shock_years, *self.year_weights]):
            return data
        if not set(years) & set(marked):
            warn(f"The data hold none of the marked years ({listing(marked)}).", DataWarning)
            return data
        weight = cell_weights(data) * data["year"].copy(
            data=[self.year_weights.get(year, 1.0) for year in years]
        )
        is_shock = data["year"].isin(shock_years)
        if is_shock.all():
            raise DataError("Every year of the data is a shock year, which leaves no trend to fit.")
        return data.assign(
            weight=weight.where(~is_shock, 0.0), shock_weight=weight.where(is_shock, 0.0)
        )

    def _shock_years_in(self, data: xr.Dataset) -> Floats:
        if self.shock_years != AUTO:
            return np.intersect1d(data["year"], self.shock_years).astype(int)
        if "shock_weight" not in data:
            return np.zeros(0, int)
        return data["year"].values[(data["shock_weight"] > 0).any("age").values]

    def _completed(self, fitted: Fitted, rng: np.random.Generator) -> xr.Dataset:
        years = self._shock_years_in(fitted.data)
        if not years.size:
            return fitted.posterior
        parts = np.array_split(np.arange(fitted.count), -(-fitted.count // 500))
        baseline = np.concatenate(
            [
                fitted.model._rates(fitted.take(part), None).sel(year=years).values[0]
                for part in parts
            ]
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
        posterior = fitted.posterior.assign(shock=shock)
        if self.shock_years == AUTO and not self.half_life and years[-1] == data["year"][-1]:
            fade = rng.beta(*_FADE_PRIOR, shape[:2]) if fitted.count > 1 else [[0.5]]
            posterior["shock_fade"] = (("chain", "draw"), fade)
        return posterior

    def _fade(self, fitted: Fitted) -> Floats | float:
        """Return the share of the last year's excess that lasts into each next year."""
        if "shock_fade" in fitted.posterior:
            return fitted.posterior["shock_fade"].values[..., None]
        return 0.5 ** (1 / self.half_life) if self.half_life else 0.0

    def _add_shocks(self, fitted: Fitted, mx: xr.DataArray, future: Future | None = None) -> None:
        ahead = mx["year"].values - fitted.data["year"].values[-1]
        if future and not future.central and self.shock_years == AUTO:
            coming = _coming_shocks(mx["age"].values, ahead[ahead > 0], fitted.count, future.rng)
            mx.values[..., future.past :] *= np.exp(coming).reshape(*mx.shape[:-1], -1)
        if "shock" not in fitted.posterior:
            return
        shock = fitted.posterior["shock"].sel(age=mx["age"].values)
        shock_years, fade = shock["shock_year"].values, self._fade(fitted)
        for place, year in enumerate(mx["year"].values):
            if year in shock_years:
                mx.values[..., place] *= np.exp(shock.sel(shock_year=year).values)
            # Where later years are observed, they show what has remained.
            elif ahead[place] > 0 and shock_years[-1] == fitted.data["year"][-1]:
                mx.values[..., place] *= np.exp(shock.values[..., -1] * fade ** ahead[place])
