"""Runs of NUTS on the models' graphs, recorded in the folder `nuts`. `make nuts` repeats them.

Compiling a graph for NUTS takes up to minutes, and the result changes only with the graph. So a
record holds the graph's log density at a few draws, and serves only a graph that has the same.
"""

import json
import os
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import mortality_pp as mpp
from mortality_pp._compat import groups_of

from support import QUIET

RECORDS = Path(__file__).with_name("nuts")
_LEVELS = (0.1, 0.5, 0.9)
_LOG_DENSITY_GAP = 1e-5


class Quantiles(NamedTuple):
    """The `shares` of draws below the `cuts`, and their standard errors, as (level, entry)."""

    cuts: np.ndarray
    shares: np.ndarray
    errors: np.ndarray


def _by_entry(draws):
    return draws.values.reshape(*draws.shape[:2], -1)


def moving_entries(draws):
    values = _by_entry(draws)
    return values.std(axis=(0, 1)) > 1e-10 * np.abs(values).max(initial=0)


def quantiles_of(draws, cuts=None):
    values = _by_entry(draws)
    if cuts is None:
        cuts = np.quantile(values, _LEVELS, axis=(0, 1))
    below = 1.0 * (values[:, :, None] < cuts)
    ess = az.ess(xr.Dataset({"x": (("chain", "draw", "level", "entry"), below)}), method="mean")
    errors = below.std(axis=(0, 1)) / np.sqrt(ess["x"].values)
    return Quantiles(cuts, below.mean(axis=(0, 1)), errors)


def log_density_by_name(graph):
    """Compile the graph's log density, as a function of its untransformed variables."""
    plain = pm.model.transform.conditioning.remove_value_transforms(graph)
    density = plain.compile_logp(mode="FAST_COMPILE")
    return lambda draw: density({each.name: np.asarray(draw[each.name]) for each in plain.free_RVs})


def _run(model, data, options):
    with warnings.catch_warnings():
        # The comparison itself fails if NUTS mixes too slowly.
        warnings.simplefilter("ignore", mpp.ConvergenceWarning)
        fit = model.fit(data, method="nuts", cores=1, **QUIET, **{"draws": 2000, **options})
    posterior = groups_of(fit)["posterior"]
    graph = model.build(data)
    log_density = log_density_by_name(graph)
    last_draws = [
        {each.name: posterior[each.name].values[chain, -1] for each in graph.free_RVs}
        for chain in posterior["chain"].values
    ]
    return {
        "versions": {name: version(name) for name in ("pymc", "nutpie")},
        "draws": last_draws,
        "log_densities": [log_density(draw) for draw in last_draws],
        "quantiles": {name: quantiles_of(draws)._asdict() for name, draws in posterior.items()},
    }


def recorded_quantiles(name, model, data, **options):
    """Return NUTS's `Quantiles` of each parameter, once they are shown to be of today's graph."""
    path = RECORDS / f"{name}.json"
    if os.environ.get("MORTALITY_PP_RUN_NUTS"):
        record = _run(model, data, options)
        path.write_text(json.dumps(record, default=lambda values: values.tolist()) + "\n")
    record = json.loads(path.read_text())

    log_density = log_density_by_name(model.build(data))
    gaps = np.subtract([log_density(draw) for draw in record["draws"]], record["log_densities"])
    assert np.ptp(gaps) < _LOG_DENSITY_GAP, "NUTS was run on another graph. Run `make nuts`."
    return {
        parameter: Quantiles(**{field: np.array(values) for field, values in fields.items()})
        for parameter, fields in record["quantiles"].items()
    }
