"""Settings for the tests and for the examples in docstrings and docs."""

import gc
import os

# The tests run in parallel, so threads would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# The package must not need a C compiler, which would also spend minutes on PyTensor's few calls.
os.environ.setdefault("PYTENSOR_FLAGS", "cxx=")
# The workers keep the memory that they free, since asking Linux for it again is slow.
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**30))
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))

import matplotlib
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

import mortality_pp as mpp

# Only the build of the manual has the libraries that this folder needs.
collect_ignore = ["docs/_site"]

# As in the command: collecting garbage among PyMC's many long-lived objects is slow.
gc.set_threshold(200_000)
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


GUIDES = {
    "README.md",
    "forecast-a-country.md",
    "small-populations.md",
    "pensions.md",
    "own-models.md",
    "from-r.md",
}


def pytest_collection_modifyitems(items):
    """A newcomer who follows a guide meets no warning of any of the package's kinds."""
    for item in items:
        if item.path.name in GUIDES:
            for kind in ("FitWarning", "SamplerWarning"):
                item.add_marker(pytest.mark.filterwarnings(f"error::mortality_pp.{kind}"))


@pytest.fixture(autouse=True)
def _isolated(request, doctest_namespace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A page of the manual imports what it uses, as its reader must.
    page = request.node.path
    doctest_namespace.clear()
    if page.suffix != ".md":
        doctest_namespace.update(mpp=mpp, np=np, xr=xr)
    if page.name == "hmd.md":
        from support import write_downloads

        write_downloads()
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
