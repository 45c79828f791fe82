"""Whether a forecast carries on from its population's own recent decades.

In each broad age band, the central forecast must stay inside a funnel. It opens at the latest
ordinary level, and its sides follow the slowest and the fastest of the trends over the last
10, 20 and 30 years, with a margin.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._data.bands import Band, broad_bands
from .._data.dataset import keys_of, split, time_of
from .._data.periods import middles
from .._data.tidy import MEASURES
from .._numerics.jit import Floats
from .shock_search import find_shock_years

_EDGES = (0, 15, 40, 65, 80, 95)
_TREND_SPANS = (10, 20, 30)
_FEWEST_YEARS = 10
# The latest level is the mean of so many points, and no trend rests on fewer.
_FEWEST_POINTS = 3
# Any model is allowed its own view of the far future.
_YEARS_CHECKED = 30
# The funnel's half-width at its mouth, in log rates, and the standard errors added to it.
_LEVEL_MARGIN = 0.2
_STANDARD_ERRORS = 2.0
# Past falls may slow to this share of their pace, and then by the margin, with no alarm.
_LASTING_SHARE = 0.3
_SLOWER_MARGIN = 0.003
# Stalls have often ended, so a forecast may fall this much faster than the past, or than zero.
_FASTER_MARGIN = 0.025


def _median_slope(dates: Floats, levels: Floats) -> float:
    """Theil and Sen's estimate. SciPy's would add a second of imports to every forecast."""
    first, second = np.triu_indices(dates.size, 1)
    return float(np.median((levels[second] - levels[first]) / (dates[second] - dates[first])))


@dataclass(frozen=True)
class _Recent:
    """A band's latest ordinary level, and its trends with their standard errors."""

    date: float
    level: float
    level_error: float
    slopes: Floats
    slope_errors: Floats
    years: float

    @classmethod
    def of(cls, band: Band, dates: Floats, ordinary: Floats) -> "_Recent | None":
        counted = ordinary & np.isfinite(band.level)
        dates = dates[counted]
        levels = band.level[counted]
        variances = band.variance[counted]
        if dates.size < _FEWEST_POINTS or np.ptp(dates) + 1 < _FEWEST_YEARS:
            return None
        slopes, errors = [], []
        for span in _TREND_SPANS:
            count = max(int((dates > dates[-1] - span).sum()), _FEWEST_POINTS)
            slopes.append(_median_slope(dates[-count:], levels[-count:]))
            errors.append(np.sqrt(variances[-count:].mean() / count) / dates[-count:].std())
        latest = slice(-_FEWEST_POINTS, None)
        carried_forward = levels[latest] + slopes[0] * (dates[-1] - dates[latest])
        return cls(
            date=dates[-1],
            level=float(carried_forward.mean()),
            level_error=float(np.sqrt(variances[latest].mean() / _FEWEST_POINTS)),
            slopes=np.array(slopes),
            slope_errors=np.array(errors),
            years=np.ptp(dates[-count:]) + 1,
        )

    def funnel(self, dates: Floats, asked_slopes: Floats) -> tuple[Floats, Floats]:
        """Return the lowest and the highest believable level at these dates."""
        doubt = _STANDARD_ERRORS * self.slope_errors.min()
        slopes = np.append(self.slopes, asked_slopes)
        slowest = max(slopes.max(), _LASTING_SHARE * slopes.max()) + _SLOWER_MARGIN + doubt
        fastest = min(slopes.min(), 0) - _FASTER_MARGIN - doubt
        margin = _LEVEL_MARGIN + _STANDARD_ERRORS * self.level_error
        ahead = dates - self.date
        return self.level - margin + fastest * ahead, self.level + margin + slowest * ahead


@dataclass(frozen=True)
class _Break:
    distance: float
    description: str


def _change(log_ratio: float) -> str:
    if not np.isfinite(log_ratio):
        return "to zero or below"
    if log_ratio > np.log(10):
        return f"{np.exp(log_ratio):.3g}-fold"
    return f"by {np.expm1(log_ratio):+.0%}"


def _breaks(data: xr.Dataset, central: xr.DataArray, asked_slopes: Floats) -> Iterator[_Break]:
    """Yield the breaks of one population, whose time is called `year`."""
    dates = middles(data)
    future = middles(central)
    ordinary = ~np.isin(data["year"], find_shock_years(data, pandemic="likely"))
    for band in broad_bands(data, _EDGES):
        recent = _Recent.of(band, dates, ordinary)
        if recent is None:
            continue
        level = band.level_of(central.sel(age=band.ages).values)
        lowest, highest = recent.funnel(future, asked_slopes)
        if not ordinary[-1]:  # A forecast may start from the shock's own level.
            highest = highest + max(np.nan_to_num(band.level[-1] - recent.level), 0)
        outside = np.maximum(lowest - level, level - highest)
        if outside.max() > 0:
            worst = int(outside.argmax())
            yield _Break(
                outside[worst],
                f"at ages {band.label} it changes mortality {_change(level[worst] - recent.level)} "
                f"between {recent.date:.0f} and {future[worst]:.0f}, where the "
                f"{recent.years:.0f} years before would give "
                f"{np.expm1(recent.slopes[-1] * (future[worst] - recent.date)):+.0%} "
                f"({np.expm1(recent.slopes[-1]):+.1%} a year)",
            )


def _recent_data(data: xr.Dataset) -> xr.Dataset:
    recent = data[[name for name in MEASURES if name in data]]
    if "shock_weight" in data:
        recent["weight"] = data["weight"] + data["shock_weight"].fillna(0)
    # The search for shocks needs some years before the ones that matter.
    first = data["year"].values[-1] - _TREND_SPANS[-1] - _FEWEST_YEARS
    return recent.sel(year=slice(first, None))


def _by_year(values: xr.Dataset) -> xr.Dataset:
    if time_of(values) == "year":
        return values
    names = {"cohort": "year", "cohort_width": "year_width"}
    bare = values.drop_vars("year", errors="ignore")
    return bare.rename({old: new for old, new in names.items() if old in bare.coords})


def complaint(data: xr.Dataset, central: xr.DataArray, asked_slopes: Floats) -> str | None:
    """Describe the worst break of the `central` forecast with the `data`, if there is one.

    `asked_slopes` are yearly changes of log rates that the user has asked for.
    """
    data = _recent_data(_by_year(data))
    central = _by_year(central.to_dataset(name="mx"))["mx"]
    central = central.sel(year=slice(None, central["year"].values[0] + _YEARS_CHECKED - 1))
    keys = keys_of(central)
    found = []
    for labels, part in split(data, keys):
        own = central.sel(dict(zip(keys, labels, strict=True)))
        place = f"for {', '.join(map(str, labels))} " if labels else ""
        found += [
            (each.distance, place + each.description) for each in _breaks(part, own, asked_slopes)
        ]
    if not found:
        return None
    sentences = [f"The forecast breaks with the recent past: {max(found)[1]}."]
    if others := len(found) - 1:
        sentences.append(f"It also breaks in {others} more age band{'s' if others > 1 else ''}.")
    sentences.append(
        "Try the latest 30 to 50 years alone, fewer ages, jump_off='observed', a "
        "long_term_rate, or a new fit of another model, such as SmoothTrend."
    )
    return " ".join(sentences)
