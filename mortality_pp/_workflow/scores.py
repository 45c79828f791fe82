"""Scoring simulated forecasts against what happened."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from .._actuarial.table import life_expectancy
from .._data.dataset import cell_weights, observed_rates
from .._data.periods import middles
from .overview import headline_ages

SCORES = ["crps", "log_score", "mae", "cover80", "cover95"]


def crps(paths: NDArray, seen: NDArray) -> NDArray:
    """Estimate the continuous ranked probability score without bias; `paths` are sorted."""
    n = len(paths)
    return np.abs(paths - seen).mean(axis=0) - np.tensordot(2 * np.arange(n) - n + 1, paths, 1) / (
        n * (n - 1)
    )


def _columns(paths: NDArray, seen: NDArray) -> dict[str, NDArray]:
    paths, spread = np.sort(paths, axis=0), paths.std(axis=0) + 1e-12
    lower, low, median, high, upper = np.quantile(paths, [0.025, 0.1, 0.5, 0.9, 0.975], axis=0)
    normal = 0.5 * ((seen - paths.mean(axis=0)) / spread) ** 2 + np.log(spread * np.sqrt(2 * np.pi))
    scores = (
        crps(paths, seen),
        normal,
        np.abs(median - seen),
        (low <= seen) & (seen <= high),
        (lower <= seen) & (seen <= upper),
    )
    return {"observed": seen, "median": median, "lower": lower, "upper": upper} | {
        name: 1.0 * each for name, each in zip(SCORES, scores, strict=True)
    }


def log_observed(data: xr.Dataset) -> NDArray:
    """Return log rates, with half a death added; NaN in the cells that have no weight."""
    rates = (
        (data["deaths"] + 0.5) / data["exposure"].where(data["exposure"] > 0)
        if "deaths" in data
        else data["mx"]
    )
    return np.log(rates.where((cell_weights(data) > 0) & (rates > 0)).values)


def as_observed(mx: NDArray, test: xr.Dataset, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Add the test data's Poisson noise to (path, age, year); return rates and their logs."""
    mx = np.clip(mx, 1e-12, 1e3)
    if "deaths" not in test:
        return mx, np.log(mx)
    exposure = test["exposure"].where(test["exposure"] > 0, 1.0).values
    deaths = rng.poisson(exposure * mx)
    return deaths / exposure, np.log((deaths + 0.5) / exposure)


def score(mx: NDArray, test: xr.Dataset, rng: np.random.Generator) -> pd.DataFrame:
    """Score log rates by age and year, and life expectancy up to the end of the closed groups."""
    (crude, logs), observed = (
        as_observed(mx, test, rng),
        observed_rates(test).reset_coords("age_width", drop=True),
    )
    columns = _columns(logs, log_observed(test))
    if "deaths" in test:
        deaths, mean = test["deaths"].values, test["exposure"].values * np.clip(mx, 1e-12, 1e3)
        columns["log_score"] = (
            np.log(len(mx))
            + special.gammaln(deaths + 1)
            - special.logsumexp(special.xlogy(deaths, mean) - mean, axis=0)
        )
    cells = pd.MultiIndex.from_product(
        [test["age"].values, test["year"].values], names=["age", "year"]
    )
    tables = [
        pd.DataFrame({name: each.ravel() for name, each in columns.items()}, cells).assign(
            quantity="log_mx"
        )
    ]
    usable = (cell_weights(test) > 0).values.all(axis=1) & np.isfinite(test["age_width"].values)
    if count := int(usable.cumprod().sum()):
        paths = xr.DataArray(
            np.concatenate([observed.values[None], crude]), test.coords, ("draw", "age", "year")
        )[:, :count]
        ages, end = headline_ages(paths), float(paths["age"][-1] + paths["age_width"][-1])
        ex = life_expectancy(paths, ages, max_age=end).values
        cells = pd.MultiIndex.from_product([ages, test["year"].values], names=["age", "year"])
        tables.append(
            pd.DataFrame(
                {name: each.ravel() for name, each in _columns(ex[1:], ex[0]).items()}, cells
            ).assign(quantity="ex")
        )
    return pd.concat(tables).dropna(subset="observed").reset_index()


def naive_paths(
    train: xr.Dataset, dates: NDArray, count: int, drift: bool, rng: np.random.Generator
) -> NDArray:
    """Continue each age's last observed log rate as a random walk of its own, to these dates."""
    logs, times = pd.DataFrame(log_observed(train).T), middles(train)
    steps, gaps = logs.diff().values[1:], np.diff(times)[:, None]
    known = np.maximum(np.isfinite(steps).sum(axis=0), 1)
    mean = np.nansum(steps, axis=0) / np.maximum((np.isfinite(steps) * gaps).sum(axis=0), 1) * drift
    sd = np.sqrt(
        np.nansum((steps - mean * gaps) ** 2 / gaps, axis=0) / np.maximum(known - drift, 1)
    )
    ahead = np.diff(dates, prepend=times[-1])
    last = logs.ffill().iloc[-1].interpolate(limit_direction="both").values
    moves = rng.normal(
        mean[:, None] * ahead, sd[:, None] * np.sqrt(ahead), (count, mean.size, ahead.size)
    )
    return np.exp(last[:, None] + moves.cumsum(axis=2))
