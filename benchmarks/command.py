"""Time and memory of the whole Danish command, beside importing PyMC."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from measure import run_parts, target


def _run(*arguments: str) -> tuple[float, float]:
    """Return the wall seconds and the peak memory in MB."""
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def _compare(*options: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        jobs = [("-c", "import pymc"), ("-m", "mortality_pp", "forecast", "--out", out, *options)]
        runs = [[_run(*job) for job in jobs] for _ in range(6)][1:]
    bare, whole = (statistics.median(run[i][0] for run in runs) for i in (0, 1))
    memory = max(run[1][1] for run in runs)
    target(f"{whole:.1f} s, {whole / bare:.1f} times the import of PyMC", whole <= 5 * bare)
    target(f"{memory:.0f} MB", memory < 1000)


def default() -> None:
    _compare()


def lee_carter() -> None:
    _compare("--model", "LeeCarter", "--no-report")


if __name__ == "__main__":
    run_parts(default, lee_carter)
