"""Time and memory of reading files of about 60 MB, beside pandas.read_csv."""

import multiprocessing
import re
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from measure import run_parts, target, timed

import mortality_pp as mpp

_MOST_TIMES_SIZE = 8
_MOST_TIMES_PANDAS = 10
_AGES = range(111)
_YEARS = range(1960, 2020)


def _memory(name: str) -> int:
    """Return this process's resident (VmRSS) or peak (VmHWM) bytes, as Linux counts them."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{name}:\s*(\d+)", status)[0])


def _measured(read: Callable[[Path], object], path: Path) -> tuple[float, int]:
    before = _memory("VmRSS")
    seconds = timed(lambda: read(path))[0]
    return seconds, _memory("VmHWM") - before


def _cost(read: Callable[[Path], object], path: Path) -> tuple[float, int]:
    """Return CPU seconds and the added peak of memory, in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, read, path).result()


def _made_up(n_regions: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    regions = [f"region {number}" for number in range(n_regions)]
    cells = pd.MultiIndex.from_product(
        [regions, ["female", "male"], _YEARS, _AGES], names=["region", "sex", "year", "age"]
    )
    exposure = rng.uniform(1e4, 1e5, len(cells)).round(2)
    rates = 0.0003 + 2e-5 * np.exp(0.09 * cells.get_level_values("age").to_numpy())
    return pd.DataFrame({"deaths": rng.poisson(exposure * rates), "exposure": exposure}, cells)


def _compare(job: str, table: pd.DataFrame, read: Callable[[Path], object]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        table.to_csv(path)
        size = path.stat().st_size
        seconds, memory = _cost(read, path)
        pandas_seconds = timed(lambda: pd.read_csv(path), repeats=3)[0]
    target(
        f"{job}, {size / 1e6:.0f} MB: {seconds:.1f} s, {seconds / pandas_seconds:.1f} times "
        f"pandas; {memory / 1e6:.0f} MB, {memory / size:.1f} times the file",
        seconds <= _MOST_TIMES_PANDAS * pandas_seconds and memory <= _MOST_TIMES_SIZE * size,
    )


def _read(path: Path) -> object:
    return mpp.read(path)


def _read_rates(path: Path) -> object:
    return mpp.read(path, values="mx")


def _refuse(path: Path) -> None:
    try:
        mpp.read(path)
    except mpp.DataError as error:
        if "cells" in str(error):
            return
    raise AssertionError("The file was not refused for its size.")


def long() -> None:
    _compare("a row for each cell", _made_up(120), _read)


def wide() -> None:
    table = _made_up(500)
    rates = (table["deaths"] / table["exposure"]).round(6)
    _compare("years across", rates.unstack("year"), _read_rates)


def too_large() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        path.write_text("age,year,deaths,exposure\n" + "60,2000,1,90\n" * 8_000_000)
        size = path.stat().st_size
        seconds, memory = _cost(_refuse, path)
    target(
        f"refusing 32 million cells, {size / 1e6:.0f} MB: {seconds:.1f} s, {memory / 1e6:.0f} MB",
        memory <= 2 * size,
    )


if __name__ == "__main__":
    run_parts(long, wide, too_large)
