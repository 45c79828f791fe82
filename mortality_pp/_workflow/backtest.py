"""Forecasting the past from further in the past."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._checkpoint import Arrays, Checkpoint, check_seeded, checksum
from .._core.engine import Seed, whole_seed
from .._core.model import Model
from .._core.spec import to_json
from .._data.dataset import as_dataset, keys_of, split, without_further_variables
from .._errors import DataError, FitWarning, check_choice, check_count, listing, warn
from .._files import PathLike
from .holdout import Holdout, RandomWalks, predict, recent_origins
from .judge import named
from .parallel import attempt, run_tasks, task_seed
from .scores import SCORES, score

_BASELINES = {
    "No change": RandomWalks(with_drift=False),
    "Random walk by age": RandomWalks(with_drift=True),
}
_COLUMNS = ["quantity", "age", "year", "observed", "median", "lower", "upper", *SCORES]
_SHORTEST_WINDOW = 3
# Raise this when the scores change their meaning, so that a checkpoint's are computed again.
_SCORING_VERSION = 2


class _Trial(NamedTuple):
    """One fit. `labels` name its population, and are empty for a joint model."""

    model: str
    labels: tuple[Hashable, ...]
    origin: int

    @property
    def file_name(self) -> str:
        return checksum(tuple(self), _SCORING_VERSION)


def _scored(
    model: Model | RandomWalks, holdout: Holdout, paths: int, options: dict[str, Any]
) -> Arrays:
    """Return the columns of the result, with each row's population by number."""
    if isinstance(model, RandomWalks):
        prediction = model.predict(holdout, paths, np.random.default_rng(options["random_seed"]))
    else:
        prediction = predict(model, holdout, paths, options)
    test = without_further_variables(holdout.test)
    keys = keys_of(test)
    tables = []
    for number, (labels, part) in enumerate(split(test, keys)):
        own = prediction.of_population(dict(zip(keys, labels, strict=True)))
        tables.append(score(own, part).assign(population=number))
    return {str(name): np.array(column.tolist()) for name, column in pd.concat(tables).items()}


def _checked_models(
    models: Model | Sequence[Model] | Mapping[str, Model], method: str
) -> dict[str, Model]:
    chosen = named(models, lambda model: model._engine._title if isinstance(model, Model) else "")
    if not all(isinstance(model, Model) for model in chosen.values()):
        raise TypeError(
            "models must be specifications, such as [mpp.LeeCarter(), mpp.SmoothTrend()]."
        )
    for model in chosen.values():
        check_choice("method", method, model._engine._methods)
    return chosen


def _checked_origins(
    origins: int | Sequence[int] | None, data: xr.Dataset, horizon: int
) -> list[int]:
    if "year" not in data.dims:
        raise DataError("A backtest needs data by age and year.")
    years = data["year"].values
    if origins is None:
        origins = recent_origins(years, horizon)

    def can_be_tested(origin: int) -> bool:
        return origin in years and any((years > origin) & (years <= origin + horizon))

    chosen = np.unique(origins).tolist()
    if wrong := [origin for origin in chosen if not can_be_tested(origin)]:
        raise DataError(
            f"An origin must be a year of the data ({years[0]}-{years[-1]}) with later ones "
            f"within the horizon, not {listing(wrong)}."
        )
    return chosen


def _run(
    tasks: dict[_Trial, tuple], store: Checkpoint, cores: int | None, progressbar: bool
) -> tuple[dict[_Trial, Arrays], list[str]]:
    """Return the scores of the trials that worked, and why the others failed."""
    results = {trial: store.get(trial.file_name) for trial in tasks}
    waiting = {trial: task for trial, task in tasks.items() if results[trial] is None}
    failures = []
    counts: Counter[tuple[type[Warning], str]] = Counter()
    examples = {}
    for trial, outcome in run_tasks(attempt, waiting, cores, "Backtest" if progressbar else None):
        if outcome.error:
            failures.append(
                f"{listing([trial.model, *trial.labels, trial.origin], 20)}: {outcome.error}"
            )
            continue
        store.put(trial.file_name, outcome.value)
        results[trial] = outcome.value
        for category, message in dict(outcome.warnings).items():
            counts[category, trial.model] += 1
            examples[category, trial.model] = message
    for (category, name), count in counts.items():
        warn(f"{name}, in {count} of its fits: {examples[category, name]}", category)
    finished = {trial: columns for trial, columns in results.items() if columns is not None}
    return finished, sorted(failures)


def _table(
    trial: _Trial, columns: Arrays, keys: Sequence[str], everyone: list[tuple[Hashable, ...]]
) -> pd.DataFrame:
    populations = [trial.labels] if trial.labels else everyone
    table: dict[str, object] = {"model": trial.model}
    for place, key in enumerate(keys):
        table[key] = np.array([labels[place] for labels in populations])[columns["population"]]
    table["origin"] = trial.origin
    table["horizon"] = columns["year"] - trial.origin
    return pd.DataFrame(table | {name: columns[name] for name in _COLUMNS})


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
        Simulated futures. Each gets the noise of its model's likelihood before it is scored.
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
    check_count("horizon", horizon)
    check_count("paths", paths, 2)
    if window is not None:
        check_count("window", window, _SHORTEST_WINDOW)
    check_seeded(checkpoint, random_seed)
    chosen = _checked_models(models, method)
    data = as_dataset(data, further=True)
    origins = _checked_origins(origins, data, horizon)
    seed = whole_seed(random_seed)
    keys = keys_of(data)

    contenders: dict[str, Model | RandomWalks] = dict(chosen)
    if baselines:
        contenders |= {name: each for name, each in _BASELINES.items() if name not in chosen}
    tasks = {}
    for name, model in contenders.items():
        is_joint = isinstance(model, Model) and model._engine._joint
        for labels, part in split(data, [] if is_joint else keys):
            for origin in origins:
                own_seed = task_seed(seed, name, origin, *labels)
                options = {"method": method, "draws": draws, "random_seed": own_seed}
                holdout = Holdout.at(part, origin, horizon, window)
                tasks[_Trial(name, labels, origin)] = (_scored, model, holdout, paths, options)

    specs = {}
    if checkpoint:
        specs = {name: to_json(each._engine._storable(data)._spec) for name, each in chosen.items()}
    store = Checkpoint(
        checkpoint, "backtest", specs, data, horizon, window, method, draws, paths, seed
    )
    results, failures = _run(tasks, store, cores, progressbar)
    if failures and not any(trial.model in chosen for trial in results):
        raise DataError(f"Every fit failed. The first was {failures[0]}")
    if failures:
        warn(
            f"{len(failures)} fits failed and are left out, so averages may not be "
            f"comparable. The first was {failures[0]}",
            FitWarning,
        )
    everyone = [labels for labels, _ in split(data, keys)]
    tables = [_table(trial, columns, keys, everyone) for trial, columns in results.items()]
    result = pd.concat(tables, ignore_index=True)
    result.attrs["failures"] = failures
    return result
