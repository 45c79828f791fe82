"""Settings for the tests and for the examples in docstrings and docs."""

import os

# The tests run in parallel, so threads would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import matplotlib
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

import mortality_pp as mpp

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


@pytest.fixture(autouse=True)
def _isolated(doctest_namespace, tmp_path, monkeypatch):
    doctest_namespace.update(mpp=mpp, np=np, xr=xr)
    monkeypatch.chdir(tmp_path)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
