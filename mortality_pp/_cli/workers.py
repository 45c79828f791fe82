"""Running a command's populations side by side, each with a seed of its own."""

import multiprocessing
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import xarray as xr
from rich.progress import track

from .._data.dataset import keys_of
from .._errors import DataError, collected, warn
from .._files import Labels
from . import inputs, outputs

_Result = TypeVar("_Result")
_Population = TypeVar("_Population", bound="Population")
# Each worker holds a fit and its forecast in memory.
_MOST_WORKERS = 4
# A forked worker inherits its job, so a fit that the job holds is shared and never copied.
_inherited_job: ContextVar[Callable[[Any, bool], Any]] = ContextVar("job")


@dataclass(frozen=True)
class Population:
    """Data to be fitted, and the labels that tell them from the others of this run."""

    labels: Labels
    data: xr.Dataset

    @property
    def name(self) -> str:
        return outputs.printable(", ".join(map(str, self.labels)))

    def says(self, message: str) -> str:
        return f"{self.name}: {message}" if self.name else message

    def seed(self, options: Namespace) -> int:
        """Derive a seed from the population's own labels, whatever else is fitted beside it."""
        from .._workflow.parallel import task_seed

        labels = [coord.item() for coord in self.data.coords.values() if not coord.ndim]
        return task_seed(options.seed, *labels) if labels else int(options.seed)


def populations_of(data: xr.Dataset, together: bool = False) -> list[Population]:
    parts = inputs.populations(data, [] if together else None)
    populations = [Population(labels, part) for labels, part in parts]
    if not populations:
        raise DataError(f"The selected {' and '.join(keys_of(data))} have no data.")
    return populations


def fit_options(options: Namespace, seed: int) -> dict[str, Any]:
    return {"method": options.method, "draws": options.draws, "random_seed": seed}


def _run(
    job: Callable[[_Population, bool], _Result], population: _Population, progressbar: bool
) -> _Result:
    """Run a job, and name the population in its errors and warnings."""
    try:
        with collected() as notes:
            result = job(population, progressbar)
    except DataError as error:
        raise DataError(population.says(str(error))) from None
    for category, message in notes:
        warn(population.says(message), category)
    return result


def usable_cores() -> int:
    """On Linux forked workers start at once; elsewhere they would cost more than they save."""
    if multiprocessing.current_process().daemon:
        return 1  # The worker of a pool may start no processes.
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1


def _start_worker(job: Callable[[Any, bool], Any]) -> None:
    # Ctrl-C is left to the main process, which then ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _inherited_job.set(job)


def _run_inherited(population: Population) -> Any:
    return _run(_inherited_job.get(), population, False)


def _worker_count(tasks: int) -> int:
    cores = usable_cores()
    # One task more than the cores shares them, since it would otherwise run alone at the end.
    has_one_left_over = cores > 1 and tasks == cores + 1
    return min(tasks, cores + has_one_left_over, _MOST_WORKERS)


def for_each(
    job: Callable[[_Population, bool], _Result], populations: list[_Population]
) -> list[_Result]:
    """Call `job` with each population, and with whether it should show its progress."""
    is_watched = sys.stdout.isatty()
    workers = _worker_count(len(populations))
    if workers == 1:
        return [_run(job, population, is_watched) for population in populations]

    not_ours = set(multiprocessing.active_children())
    with ProcessPoolExecutor(
        max_workers=workers,
        mp_context=multiprocessing.get_context("fork"),
        initializer=_start_worker,
        initargs=(job,),
    ) as pool:
        try:
            futures = [pool.submit(_run_inherited, population) for population in populations]
            awaited = track(futures, "Fitting") if is_watched else futures
            return [future.result() for future in awaited]
        except BaseException as error:
            for process in set(multiprocessing.active_children()) - not_ours:
                process.kill()
            if isinstance(error, BrokenProcessPool):
                # A worker that vanishes has most likely been killed for its memory.
                raise MemoryError from None
            raise
