"""Running independent tasks here, on local processes, or on joblib's active backend."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import joblib
import numpy as np
from joblib.parallel import LokyBackend, get_active_backend
from rich.progress import Progress

from .._errors import check_count, collected
from .._sampling.drivers import one_blas_thread

_Key = TypeVar("_Key")
# A worker takes seconds to import PyMC, so less work than this stays in the process.
_WORTH_WORKERS_SECONDS = 20


def task_seed(seed: int, *identity: object) -> int:
    """Derive a seed from what a task is, not from when or where it runs."""
    key = tuple(repr([str(part) for part in identity]).encode())
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0] >> 2)


class Outcome(NamedTuple):
    value: Any
    error: str | None
    warnings: list[tuple[type[Warning], str]]


def attempt(function: Callable[..., Any], *arguments: Any) -> Outcome:
    """Run a task so that its failure and the package's warnings come back with it."""
    with collected() as notes:
        try:
            return Outcome(function(*arguments), None, notes)
        except Exception as error:  # One task must not take the others' results with it.
            return Outcome(
                None, str(error) if isinstance(error, ValueError) else repr(error), notes
            )


def _keyed(function: Callable[..., Any], key: _Key, arguments: tuple[Any, ...]) -> tuple[_Key, Any]:
    with one_blas_thread():
        return key, function(*arguments)


def _results(
    function: Callable[..., Any], tasks: Mapping[_Key, tuple[Any, ...]], cores: int | None
) -> Iterator[tuple[_Key, Any]]:
    backend, configured = get_active_backend()
    waiting = list(tasks.items())
    if cores is None and configured is None and isinstance(backend, LokyBackend):
        for _ in range(2):  # The first task also loads the kernels, so the second is timed.
            started = time.perf_counter()
            if waiting:
                yield _keyed(function, *waiting.pop(0))
        remaining = (time.perf_counter() - started) * len(waiting)
        cores = min(joblib.cpu_count(), len(waiting)) if remaining > _WORTH_WORKERS_SECONDS else 1
    if waiting:
        ordered = not backend.supports_return_generator
        run = joblib.Parallel(
            cores or configured or -1,
            return_as="list" if ordered else "generator_unordered",
            batch_size=1,
        )
        yield from run(joblib.delayed(_keyed)(function, *task) for task in waiting)


def run_tasks(
    function: Callable[..., Any],
    tasks: Mapping[_Key, tuple[Any, ...]],
    cores: int | None,
    progress: str | None,
) -> Iterator[tuple[_Key, Any]]:
    """Yield (key, result) as tasks finish. `progress` titles a progress bar."""
    if cores is not None:
        check_count("cores", cores)
    if progress is None:
        yield from _results(function, tasks, cores)
        return
    with Progress() as bar:
        yield from bar.track(_results(function, tasks, cores), len(tasks), description=progress)
