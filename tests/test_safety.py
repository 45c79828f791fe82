"""Interruptions, and read-only installations."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support import ROOT, lee_carter

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses process groups and /proc")


def _group(leader):
    """Return the live processes of a process group, and the CPU seconds of each."""
    found = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            fields = stat.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        if int(fields[2]) == leader and fields[0] != "Z":
            found[int(stat.parent.name)] = int(fields[11]) / os.sysconf("SC_CLK_TCK")
    return found


_FIT = (
    "import mortality_pp as m; m.LeeCarter().fit(m.datasets.denmark().sel(sex='male'), "
    "tune=10**6, cores=2)"
)


@pytest.mark.parametrize(
    "arguments",
    [["-m", "mortality_pp", "forecast", "--model", "LeeCarter", "--draws", "100000"], ["-c", _FIT]],
)
def test_ctrl_c_leaves_no_process_and_no_output(arguments):
    lee_carter()
    with Path("log").open("w") as log:
        run = subprocess.Popen(
            [sys.executable, *arguments],
            stdout=log,
            stderr=log,
            start_new_session=True,
            # A shell's background jobs pass on an ignored SIGINT, which a terminal does not.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    try:
        for _ in range(1200):
            time.sleep(0.1)
            busy = _group(run.pid)
            if sum(busy.values()) - busy.get(run.pid, 0) > 2 or busy.get(run.pid, 0) > 15:
                break
        os.killpg(run.pid, signal.SIGINT)
        assert run.wait(60) != 0
        time.sleep(0.5)
        assert not _group(run.pid)
    finally:
        for pid in _group(run.pid):
            os.kill(pid, signal.SIGKILL)
    assert "Interrupt" in Path("log").read_text()
    assert [path.name for path in Path().iterdir()] == ["log"]


def test_kernels_run_where_no_cache_can_be_written():
    shutil.copytree(
        ROOT / "mortality_pp", "mortality_pp", ignore=shutil.ignore_patterns("__pycache__")
    )
    # Files in the folders' places stop even the superuser.
    for blocked in ("mortality_pp/_numerics/__pycache__", "home"):
        Path(blocked).touch()
    code = (
        "import mortality_pp._numerics.linear as k, numpy;print(k.total(numpy.ones(3)), k.__file__)"
    )
    environment = {"HOME": str(Path("home").resolve()), "PYTHONPATH": "."}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.startswith(f"3.0 {Path.cwd()}")


def test_an_edit_to_a_kernel_in_another_folder_recompiles_its_callers():
    callee = Path("package/shared/callee.py")
    caller = Path("package/family/caller.py")
    for path in (callee, caller):
        path.parent.mkdir(parents=True)
    header = "from mortality_pp._numerics.jit import kernel\n"
    caller.write_text(f"{header}from ..shared import callee\n@kernel\ndef f(): return callee.g()")
    command = [sys.executable, "-B", "-c", "from package.family.caller import f; print(f())"]
    for value in ("1", "2"):
        callee.write_text(f"{header}@kernel\ndef g(): return {value}")
        assert subprocess.check_output(command, text=True).strip() == value
    assert list(caller.parent.glob("__pycache__/*.nbc"))
