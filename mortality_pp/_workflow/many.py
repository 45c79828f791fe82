"""One model on many populations."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .._checkpoint import check_seeded, claim_folder
from .._compat import Fit
from .._core.engine import Seed, whole_seed
from .._core.model import Model
from .._core.spec import to_json
from .._data.dataset import as_dataset, keys_of, split
from .._errors import DataError, FitWarning, check_choice, listing, warn
from .._files import PathLike, unique_stems
from .parallel import attempt, run_tasks, task_seed
from .storage import load, save


class Fits(Mapping[Any, Fit]):
    """The fits of `fit_many`, by label, or by a tuple of labels where there are several keys.

    Fits that were streamed to a folder are read from it on each access.

    Attributes
    ----------
    failures : dict
        The error message of each population that has no fit.

    Examples
    --------
    >>> mpp.fit_many(mpp.LeeCarter(), mpp.datasets.denmark(), method="mle", progressbar=False)
    Fits(female, male)
    """

    def __init__(self, fits: Mapping[Any, Fit | Path], failures: Mapping[Any, str]):
        self._fits, self.failures = dict(fits), dict(failures)

    def __getitem__(self, label: Any) -> Fit:
        if label in self.failures:
            raise KeyError(f"{label!r} has no fit: {self.failures[label]}")
        fit = self._fits[label]
        return load(fit) if isinstance(fit, Path) else fit

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"Fits({listing(self)}" + (
            f"; failed: {listing(self.failures)})" if self.failures else ")"
        )


def _fit(model: Model, data: xr.Dataset, options: dict[str, Any]) -> Fit:
    return model.fit(data, **options, cores=1, progressbar=False)


def _is_whole(path: Path) -> bool:
    try:
        load(path)
    except DataError:
        return False
    return True


def fit_many(
    model: Model,
    data: xr.Dataset | pd.DataFrame,
    by: str | Sequence[str] | None = None,
    *,
    method: str = "mcmc",
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    checkpoint: PathLike | None = None,
) -> Fits:
    """Fit a model to each population separately, in parallel.

    Parameters
    ----------
    model
    data : xarray.Dataset or pandas.DataFrame
    by : str or list of str, optional
        The dimensions to split along, "year" among them for a graduation; by default all keys.
    method, draws, tune, chains, progressbar
        As in `fit`.
    cores : int, optional
        Processes to use. By default long work uses all, or joblib's active backend.
    random_seed : int, optional
        Each population's seed follows from this and its labels alone.
    checkpoint : path, optional
        A folder to which each fit is saved as it finishes. The same call resumes from it.

    Returns
    -------
    Fits

    Warns
    -----
    FitWarning
        If some populations failed. The others are unaffected.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(age=slice(50, 90), year=[2011, 2012])
    >>> fits = mpp.fit_many(mpp.MortalityLaw("makeham"), data, ["sex", "year"], progressbar=False)
    >>> fits["male", 2012].posterior["C"].shape
    (4, 1000)
    """
    check_seeded(checkpoint, random_seed)
    check_choice("method", method, model._engine._methods)
    data, seed = as_dataset(data, further=True), whole_seed(random_seed)
    dims = keys_of(data) if by is None else [by] if isinstance(by, str) else list(by)
    if not dims or not set(dims) <= set(data.dims) - {"age"}:
        raise DataError(
            f"by must name dimensions to split along; the data have {listing(data.dims)}."
        )
    options, parts = (
        {"method": method, "draws": draws, "tune": tune, "chains": chains},
        dict(split(data, dims)),
    )
    paths: dict[Any, Path] = {}
    if checkpoint is not None:
        folder = claim_folder(
            checkpoint,
            "fit_many",
            to_json(model._engine._storable(data)._spec),
            data,
            dims,
            options,
            seed,
        )
        paths = {
            labels: folder / f"{stem}.nc" for labels, stem in unique_stems("fit", parts).items()
        }
    found: dict[Any, Any] = {labels: path for labels, path in paths.items() if _is_whole(path)}
    tasks = {
        labels: (_fit, model, part, options | {"random_seed": task_seed(seed, *labels)})
        for labels, part in parts.items()
        if labels not in found
    }
    failures = {}
    for labels, outcome in run_tasks(attempt, tasks, cores, "Fitting" if progressbar else None):
        if outcome.error:
            failures[labels] = outcome.error
        elif paths:
            save(outcome.value, found.setdefault(labels, paths[labels]))
        else:
            found[labels] = outcome.value
        for category, message in outcome.warnings:
            warn(f"{listing(labels)}: {message}", category)
    if failures:
        labels, error = next(iter(failures.items()))
        warn(
            f"{len(failures)} of {len(parts)} fits failed; see .failures. The first, "
            f"{listing(labels)}: {error}",
            FitWarning,
        )
    return Fits(
        *(
            {
                labels if len(dims) > 1 else labels[0]: each[labels]
                for labels in parts
                if labels in each
            }
            for each in (found, failures)
        )
    )
