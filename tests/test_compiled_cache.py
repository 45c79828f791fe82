"""A damaged or unwritable cache of compiled kernels costs only a compilation."""

import os
import struct
import subprocess
import sys
from pathlib import Path

import pytest

_MODULE = """
from mortality_pp._numerics.jit import kernel
"""
_KERNEL = """
@kernel
def {name}(x):
    return x + 1234.5
"""
_RUN = """
import tiny
for name in {names}:
    function = getattr(tiny, name)
    assert function(1.0) == 1235.5, name
    print(name, "cached" if function.stats.cache_hits else "compiled")
"""


def _write_kernels(names):
    Path("tiny.py").write_text(_MODULE + "".join(_KERNEL.format(name=name) for name in names))


def _run(names, first=""):
    """Call the kernels in a new process; return whether each was "cached" or "compiled"."""
    command = [sys.executable, "-B", "-c", first + _RUN.format(names=list(names))]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path("cache").resolve())}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert (run.returncode, run.stderr) == (0, "")
    return dict(line.split() for line in run.stdout.splitlines())


def _file(name, suffix):
    (path,) = Path("cache").rglob(f"tiny.{name}_*.{suffix}")
    return path


def _with_another_constant(content):
    """Leave a file that loads, but whose machine code adds the wrong number."""
    right = struct.pack("d", 1234.5)
    assert right in content
    return content.replace(right, struct.pack("d", 99.0))


_DAMAGE = {
    "empty_index": ("nbi", lambda content: b""),
    "truncated_index": ("nbi", lambda content: content[: len(content) // 2]),
    "garbled_index": ("nbi", lambda content: content[::-1]),
    "truncated_data": ("nbc", lambda content: content[: len(content) // 2]),
    "zeroed_data": ("nbc", lambda content: bytes(len(content))),
    "altered_code": ("nbc", _with_another_constant),
}


def test_damaged_files_are_compiled_again_and_replaced():
    names = ["sound", *_DAMAGE]
    _write_kernels(names)
    assert _run(names) == dict.fromkeys(names, "compiled")
    for name, (suffix, damage) in _DAMAGE.items():
        path = _file(name, suffix)
        path.write_bytes(damage(path.read_bytes()))
    assert _run(names) == {"sound": "cached"} | dict.fromkeys(_DAMAGE, "compiled")
    assert _run(names) == dict.fromkeys(names, "cached")


_SIDE_BY_SIDE = """
import multiprocessing
import tiny
from mortality_pp._progress import watched

def work(barrier):
    barrier.wait()
    assert tiny.add(1.0) == 1235.5
    print("cached" if tiny.add.stats.cache_hits else "compiled")

context = multiprocessing.get_context("fork")
barrier = context.Barrier(3)
workers = [context.Process(target=work, args=(barrier,)) for _ in range(3)]
with watched(True):
    for worker in workers:
        worker.start()
for worker in workers:
    worker.join()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_workers_compile_once_between_them_and_say_so():
    _write_kernels(["add"])
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path("cache").resolve())}
    command = [sys.executable, "-B", "-c", _SIDE_BY_SIDE]
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert (first.stdout.count("compiled"), first.stdout.count("cached")) == (1, 2)
    assert first.stderr.count("Compiling") == 1
    assert (second.stdout.count("cached"), second.stderr) == (3, "")


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
@pytest.mark.parametrize(("limit", "written"), [(0, []), (4000, [".nbi"])])
def test_a_kernel_runs_when_its_files_do_not_fit_on_the_disk(limit, written):
    _write_kernels(["add"])
    small_disk = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
    assert _run(["add"], first=small_disk) == {"add": "compiled"}
    assert [path.suffix for path in Path("cache").rglob("tiny.*")] == written


_VIEWS = """
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba.core.runtime import rtsys

import tiny

shared = np.arange(1000.0)
tiny.last(shared)
assert "atomic" not in tiny.last.inspect_llvm(tiny.last.signatures[0])
references = sys.getrefcount(shared)
with ThreadPoolExecutor(4) as pool:
    assert {view[0] for view in pool.map(tiny.last, [shared] * 2000)} == {999}
assert sys.getrefcount(shared) == references
counts = rtsys.get_allocation_stats()
assert counts.mi_alloc == counts.mi_free > 2000, counts
"""
_VIEWING_KERNELS = """
@kernel
def rest(x):
    return x[1:]

@kernel
def last(x):
    while x.size > 1:
        x = rest(x.copy() if x.size == 3 else x)
    return x
"""


def test_threads_share_an_array_although_kernels_count_references_plainly(monkeypatch):
    monkeypatch.setenv("NUMBA_NRT_STATS", "1")
    Path("tiny.py").write_text(_MODULE + _VIEWING_KERNELS)
    assert _run([], first=_VIEWS) == {}
