"""Forecasting the past from further in the past."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._checkpoint import Arrays, Checkpoint, check_seeded, checksum
from .._core.engine import Seed, whole_seed
from .._core.model import Model
from .._core.predict import forecast
from .._core.spec import to_json
from .._data.dataset import as_dataset, further_variables, keys_of, split, without_further_variables
from .._data.periods import in_periods, last_year, middles
from .._errors import (
    DataError,
    FitWarning,
    check_choice,
    check_count,
    listing,
    warn,
)
from .._files import PathLike
from .judge import named
from .parallel import attempt, run_tasks, task_seed
from .scores import SCORES, naive_paths, score

_BASELINES = {"No change": False, "Random walk by age": True}
_FEWEST_YEARS = 10
_COLUMNS = ["quantity", "age", "year", "observed", "median", "lower", "upper", *SCORES]


def recent_origins(years: NDArray, horizon: int, count: int = 3) -> list[int]:
    """Space origins half a horizon apart, the last of them a whole horizon before the end."""
    wanted = years[-1] - horizon - max(horizon // 2, 1) * np.arange(count)
    origins = {
        int(years[years <= year][-1]) for year in wanted if (years <= year).sum() >= _FEWEST_YEARS
    }
    if not origins:
        raise DataError(
            f"Testing {horizon} years ahead needs {_FEWEST_YEARS} years of data before them. "
            "Use more years, or a shorter horizon."
        )
    return sorted(origins)


def divided(
    data: xr.Dataset, origin: int, horizon: int, window: int | None
) -> tuple[xr.Dataset, xr.Dataset]:
    first = None if window is None else origin - window + 1
    return data.sel(year=slice(first, origin)), data.sel(year=slice(origin + 1, origin + horizon))


def simulated(
    model: Model, train: xr.Dataset, test: xr.Dataset, paths: int, options: dict[str, Any]
) -> xr.DataArray:
    """Fit to the past alone, and return (path, age, year, keys) in the years of `test`."""
    fit = model.fit(train, **options, cores=1, progressbar=False)
    horizon = max(int(test["year"][-1] - train["year"][-1]), last_year(test) - last_year(train))
    further = further_variables(test) if model._engine._takes_covariates else []
    covariates = test[further] if further else None
    seed = options["random_seed"]
    mx = forecast(fit, horizon, paths=paths, random_seed=seed, covariates=covariates)
    return in_periods(mx, test)[0]


def _scored(
    model: Model | bool, train: xr.Dataset, test: xr.Dataset, paths: int, options: dict[str, Any]
) -> Arrays:
    """Return the columns of the result, with each row's population by number."""
    rng, years, tables = np.random.default_rng(options["random_seed"]), middles(test), []
    mx = None if isinstance(model, bool) else simulated(model, train, test, paths, options)
    train, test = without_further_variables(train), without_further_variables(test)
    for number, (labels, part) in enumerate(split(test, keys := keys_of(test))):
        at = {
            key: label
            for key, label in zip(keys, labels, strict=True)
            if mx is not None and key in mx.dims
        }
        rates = (
            naive_paths(train, years, paths, bool(model), rng) if mx is None else mx.sel(at).values
        )
        tables.append(score(rates, part, rng).assign(population=number))
    return {str(name): np.array(column.tolist()) for name, column in pd.concat(tables).items()}


def backtest(
    models: Model | Sequence[Model] | Mapping[str, Model],
    data: xr.Dataset | pd.DataFrame,
    origins: int | Sequence[int] | None = None,
    horizon: int = 10,
    window: int | None = None,
    *,
    baselines: bool = True,
    method: str = "mcmc",
    draws: int = 1000,
    paths: int = 1000,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    checkpoint: PathLike | None = None,
) -> pd.DataFrame:
    """Fit models to the years up to each origin, and score their forecasts of the years after it.

    Parameters
    ----------
    models : model, list or mapping of models
    data : xarray.Dataset or pandas.DataFrame
        Each population is fitted separately, except by models such as `LiLee`. A model
        of your own is given its covariates as they later turned out.
    origins : int or sequence of int, optional
        The last year of each fit. By default up to three that leave a whole horizon.
    horizon : int
    window : int, optional
        Fit only so many years up to each origin; by default all of them.
    baselines : bool
        Also score a random walk for each age, with and without drift.
    method, draws
        As in `fit`.
    paths : int
        Simulated futures. Each gets the Poisson noise of the data before it is scored.
    cores, random_seed, progressbar, checkpoint
        As in `fit_many`.

    Returns
    -------
    pandas.DataFrame
        A row for each model, population, `origin`, `horizon`, `age` and `quantity`: "log_mx", or
        "ex" up to the last closed age. It holds `observed`, the `median`, 95% limits, and the
        scores `crps`, `log_score`, `mae` (lower is better), `cover80` and `cover95`, which are
        ready to be averaged. ``attrs["failures"]`` lists the fits that failed.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> result = mpp.backtest(mpp.LeeCarter(), data, [2002], random_seed=1, progressbar=False)
    >>> result.query("quantity == 'log_mx'").groupby("model")["crps"].mean().idxmax()
    'No change'
    """
    for name, count, least in (
        ("horizon", horizon, 1),
        ("window", 3 if window is None else window, 3),
        ("paths", paths, 2),
    ):
        check_count(name, count, least)
    check_seeded(checkpoint, random_seed)
    chosen: dict[str, Any] = named(
        models, lambda model: model._engine._title if isinstance(model, Model) else ""
    )
    if not all(isinstance(model, Model) for model in chosen.values()):
        raise TypeError(
            "models must be specifications, such as [mpp.LeeCarter(), mpp.SmoothTrend()]."
        )
    for model in chosen.values():
        check_choice("method", method, model._engine._methods)
    data, seed = as_dataset(data, further=True), whole_seed(random_seed)
    if "year" not in data.dims:
        raise DataError("A backtest needs data by age and year.")
    years, keys = data["year"].values, keys_of(data)
    origins = recent_origins(years, horizon) if origins is None else np.unique(origins).tolist()
    if wrong := [
        year
        for year in origins
        if year not in years or not ((years > year) & (years <= year + horizon)).any()
    ]:
        raise DataError(
            f"An origin must be a year of the data ({years[0]}-{years[-1]}) with later ones "
            f"within the horizon, not {listing(wrong)}."
        )
    specs = (
        {name: to_json(model._engine._storable(data)._spec) for name, model in chosen.items()}
        if checkpoint
        else {}
    )
    store = Checkpoint(
        checkpoint, "backtest", specs, data, horizon, window, method, draws, paths, seed
    )
    tasks, everyone = {}, [labels for labels, _ in split(data, keys)]
    for name, model in (
        chosen | {k: v for k, v in _BASELINES.items() if baselines and k not in chosen}
    ).items():
        together = isinstance(model, Model) and model._engine._joint
        for labels, part in split(data, [] if together else keys):
            for origin in origins:
                options = {
                    "method": method,
                    "draws": draws,
                    "random_seed": task_seed(seed, name, origin, *labels),
                }
                tasks[name, labels, origin] = (
                    _scored,
                    model,
                    *divided(part, origin, horizon, window),
                    paths,
                    options,
                )
    results, failures = {key: store.get(checksum(key)) for key in tasks}, []
    notes: Counter[tuple[type[Warning], str]] = Counter()
    examples = {}
    waiting = {key: task for key, task in tasks.items() if results[key] is None}
    for key, outcome in run_tasks(attempt, waiting, cores, "Backtest" if progressbar else None):
        if outcome.error:
            failures.append(f"{listing([key[0], *key[1], key[2]], 20)}: {outcome.error}")
            continue
        store.put(checksum(key), outcome.value)
        results[key] = outcome.value
        for category, message in dict(outcome.warnings).items():
            notes[category, key[0]] += 1
            examples[category, key[0]] = message
    for (category, name), count in notes.items():
        warn(f"{name}, in {count} of its fits: {examples[category, name]}", category)
    tables = []
    for (name, labels, origin), columns in results.items():
        if columns is not None:
            populations = [labels] if labels else everyone
            by_key = {
                key: np.array([each[i] for each in populations])[columns["population"]]
                for i, key in enumerate(keys)
            }
            front = {"model": name, **by_key, "origin": origin, "horizon": columns["year"] - origin}
            tables.append(pd.DataFrame(front | {column: columns[column] for column in _COLUMNS}))
    if failures and not any(results[key] is not None for key in results if key[0] in chosen):
        raise DataError(f"Every fit failed. The first was {min(failures)}")
    if failures:
        warn(
            f"{len(failures)} fits failed and are left out, so averages may not be "
            f"comparable. The first was {min(failures)}",
            FitWarning,
        )
    result = pd.concat(tables, ignore_index=True)
    result.attrs["failures"] = sorted(failures)
    return result
