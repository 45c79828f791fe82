"""Every notebook runs to its end, and nothing in it warns."""

from pathlib import Path

import nbclient
import nbformat
import pytest

from support import shared


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("*.ipynb")), ids=lambda p: p.stem
)
def test_runs_without_a_warning(path, monkeypatch):
    if path.stem.startswith("paper"):
        monkeypatch.setenv("MORTALITY_PP_DATA", str(shared("data").resolve()))
    notebook = nbformat.read(path, 4)
    assert any("image/png" in output.get("data", ()) for output in _outputs(notebook))
    nbclient.execute(notebook, timeout=900)
    assert [output.text for output in _outputs(notebook) if output.get("name") == "stderr"] == []


def _outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]
