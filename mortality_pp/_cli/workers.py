"""Running a command's populations side by side."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

import xarray as xr
from rich.progress import track

from .._data.dataset import keys_of
from .._errors import DataError, collected, warn
from . import inputs, outputs

_MOST_WORKERS = 4


class Done(NamedTuple):
    labels: tuple[Any, ...]
    name: str
    result: Any


# Takes one population's data and labels, and whether to show its progress.
Job = Callable[[xr.Dataset, tuple[Any, ...], bool], Any]


def _run(job: Job, labels: tuple[Any, ...], data: xr.Dataset, progressbar: bool) -> Done:
    name = outputs.printable(", ".join(map(str, labels)))
    prefix = f"{name}: " if name else ""
    try:
        with collected() as notes:
            result = job(data, labels, progressbar)
    except DataError as error:
        raise DataError(f"{prefix}{error}") from None
    for category, message in notes:
        warn(prefix + message, category)
    return Done(labels, name, result)


def for_each_population(job: Job, data: xr.Dataset, together: bool = False) -> list[Done]:
    """On Linux forked workers start at once; elsewhere they would cost more than they save."""
    parts, shown = list(inputs.populations(data, [] if together else None)), sys.stdout.isatty()
    if not parts:
        raise DataError(f"The selected {' and '.join(keys_of(data))} have no data.")
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
    workers = min(len(parts), cores, _MOST_WORKERS)
    if workers == 1:
        return [_run(job, *part, shown) for part in parts]
    others = set(multiprocessing.active_children())
    ignore_interrupt = (signal.SIGINT, signal.SIG_IGN)
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(workers, context, signal.signal, ignore_interrupt) as pool:
        try:
            futures = [pool.submit(_run, job, *part, False) for part in parts]
            return [each.result() for each in (track(futures, "Fitting") if shown else futures)]
        except BaseException as error:
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            raise MemoryError if isinstance(error, BrokenProcessPool) else error from None
