"""Writes that fail, and a second run into the same folder."""

import errno
from contextlib import contextmanager
from pathlib import Path

import pytest

import mortality_pp as mpp
from mortality_pp._cli.main import main
from mortality_pp._cli.out_folder import staged

from support import QUIET, danes, lee_carter

FORECAST = "forecast --ages 60-69 --years 2000- --model CBD --method mle --paths 20 --horizon 2"
GRADUATE = "graduate --ages 60-90 --select year=2012 --model gompertz --method mle"
BACKTEST = "backtest --ages 60-69 --model CBD --method mle --origins 2010 --select sex=male"


def run(command, more=""):
    return main(f"{command} {more}".split())


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@contextmanager
def changing_nothing_with_files_limited_to(size):
    """Act as `ulimit -f` does."""
    resource = pytest.importorskip("resource")
    before = contents()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents() == before


WRITERS = {
    "save": lambda path: mpp.save(lee_carter("mle"), path),
    "report": lambda path: mpp.report(lee_carter("mle"), path, horizon=1),
    "bootstrap": lambda path: mpp.bootstrap(lee_carter("mle"), 20, checkpoint=path, **QUIET),
    "fit_many": lambda path: mpp.fit_many(
        mpp.CBD(), danes((60, 69), sex=None), method="mle", checkpoint=path, **QUIET
    ),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_failed_write_is_explained_and_leaves_the_folder_as_it_was(write):
    write("earlier")
    paths = ["earlier", "new"] if Path("earlier").is_file() else ["new/inner"]
    for path in paths:
        with (
            changing_nothing_with_files_limited_to(5000),
            pytest.raises(OSError, match=f"Cannot write .*{path}.*too large. Raise") as caught,
        ):
            write(path)
        assert caught.value.errno == errno.EFBIG


def test_a_failed_write_keeps_the_finished_pieces_of_a_checkpoint():
    WRITERS["fit_many"]("kept")
    Path("kept/fit_male.nc").unlink()
    with changing_nothing_with_files_limited_to(5000), pytest.raises(OSError, match="fit_male"):
        WRITERS["fit_many"]("kept")


@pytest.mark.parametrize(
    "command", [f"{FORECAST} --no-report", f"{GRADUATE} --no-report", BACKTEST]
)
def test_a_command_replaces_its_results_all_together_or_not_at_all(command, capsys):
    assert run(command, "--out out") == 0
    names = set(contents())
    assert run(command, "--out out --seed 2") == 0
    assert set(contents()) == names
    assert not capsys.readouterr().err
    for out in ("out", "new/inner"):
        with changing_nothing_with_files_limited_to(5000):
            assert run(command, f"--out {out}") == 1
        (message,) = capsys.readouterr().err.splitlines()
        assert message.startswith(f"error: Cannot write {out}: file too large")


def test_a_report_that_cannot_be_written_leaves_no_new_folder(capsys):
    mpp.save(lee_carter("mle"), "fit.nc")
    with changing_nothing_with_files_limited_to(5000):
        assert run("report fit.nc --horizon 1 --out new/page.html") == 1
    assert "page.html: file too large" in capsys.readouterr().err


def test_a_second_run_names_what_is_left_of_the_first_and_loses_no_file_of_the_user(capsys):
    assert run(FORECAST, "--out out --no-report") == 0
    mine = {"notes.txt": "a", "report.html": "b", "report.kept1.html": "c", "rates.png": ""}
    for name, text in mine.items():
        Path("out", name).write_text(text)
    for _ in range(2):
        assert run(GRADUATE, "--out out --select sex=male") == 0
    warnings = capsys.readouterr().err
    left = "fit_female.nc, fit_male.nc, life_expectancy.csv, life_expectancy.png, which"
    assert warnings.count(f"out also holds {left}") == 2
    assert warnings.count("so it is kept as") == 2
    kept = ["notes.txt", "report.kept2.html", "report.kept1.html", "rates.kept1.png"]
    assert [Path("out", name).read_text() for name in kept] == list(mine.values())


def test_files_that_have_arrived_go_back_if_a_later_one_cannot():
    Path("out/summary.csv").mkdir(parents=True)
    Path("out/scores.csv").write_text("model,cover95\n")
    Path("out/scores.png").write_text("mine")
    before = contents()
    with pytest.raises(mpp.DataError, match="is a folder"), staged(Path("out")) as folder:
        for name in ("fit.nc", "scores.csv", "scores.png", "summary.csv"):
            (folder / name).write_text("new")
    assert contents() == before
