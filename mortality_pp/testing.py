"""A check of the whole contract, for models of your own."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr

from ._compat import Fit, groups_of
from ._core.engine import Fitted
from ._core.model import Model
from ._core.predict import forecast, rates
from ._data.dataset import time_of
from ._errors import collected, listing
from ._numerics.jit import Floats
from ._workflow.judge import goodness_of_fit, log_likelihood, posterior_predictive
from ._workflow.storage import load, save

__all__ = ["check_model"]

_DRAWS = 100
_PRIOR_DRAWS = 3
# NumPy does the work, since compiling would take longer than these few calls.
_UNCOMPILED = "FAST_COMPILE"
_LOG_LIKELIHOOD_GAP = 1e-6
# How far two sets of replicates may differ in the typical cell: in its mean, measured in sds;
# and in its log sd.
_ALLOWED_GAPS = np.array([0.4, np.log(1.2)])
# Cells that share a state err together, and chance alone can then exceed those. So a gap must
# also be this many times what exchanges of replicates between the sets give.
_TIMES_CHANCE = 4
_EXCHANGES = 50


@contextmanager
def _part(model: Model, what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{type(model).__name__} fails at {what}: {error}") from error


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise AssertionError(problem)


def _by_draw(fit: Fit, group: str) -> Floats:
    (values,) = groups_of(fit)[group].values()
    return values.values.reshape(values.sizes["chain"] * values.sizes["draw"], -1)


def _check_prior(graph: pm.Model, seed: int) -> None:
    _require(not graph.potentials, f"it would ignore the potentials {graph.potentials}.")
    pm.draw(graph.basic_RVs, _PRIOR_DRAWS, random_seed=seed, mode=_UNCOMPILED)


def _check_variables(graph: pm.Model, fit: Fit) -> None:
    stored = groups_of(fit)["posterior"]
    absent = [variable.name for variable in graph.free_RVs if variable.name not in stored]
    _require(not absent, f"it lacks {listing(absent)}, which PyMC would draw from the prior.")


def _check_log_likelihood(graph: pm.Model, fit: Fit) -> None:
    computed = pm.compute_log_likelihood(
        fit.copy(), model=graph, progressbar=False, compile_kwargs={"mode": _UNCOMPILED}
    )
    theirs = _by_draw(computed, "log_likelihood")
    ours = _by_draw(log_likelihood(fit.copy()), "log_likelihood")
    agree = ours.shape == theirs.shape and np.allclose(ours, theirs, atol=_LOG_LIKELIHOOD_GAP)
    _require(agree, "PyMC's differs from the library's.")
    _require(np.isfinite(goodness_of_fit(fit)["loglik"]), "it is not finite.")


def _gaps(ours: Floats, theirs: Floats) -> Floats:
    """Return how far two sets of (draw, cell) differ, as `_ALLOWED_GAPS` measures it."""
    sd = ours.std(axis=0)
    varied = sd > 0
    shifts = np.abs(ours.mean(axis=0) - theirs.mean(axis=0))[varied] / sd[varied]
    ratios = theirs.std(axis=0)[varied] / sd[varied]
    with np.errstate(divide="ignore"):
        return np.array([np.median(shifts), np.log(np.median(ratios))])


def _chance_gaps(ours: Floats, theirs: Floats, seed: int) -> Floats:
    """Return the root mean square of the gaps when each draw's two replicates may change sets."""
    swaps = np.random.default_rng(seed).random((_EXCHANGES, len(ours), 1)) < 0.5
    gaps = [_gaps(np.where(swap, theirs, ours), np.where(swap, ours, theirs)) for swap in swaps]
    return np.sqrt(np.mean(np.square(gaps), axis=0))


def _check_replicates(graph: pm.Model, fit: Fit, seed: int) -> None:
    sampled = pm.sample_posterior_predictive(
        fit, model=graph, random_seed=seed, progressbar=False, compile_kwargs={"mode": _UNCOMPILED}
    )
    theirs = _by_draw(sampled, "posterior_predictive")
    ours = _by_draw(posterior_predictive(fit.copy(), seed), "posterior_predictive")
    gaps = _gaps(ours, theirs)
    limits = np.maximum(_ALLOWED_GAPS, _TIMES_CHANCE * _chance_gaps(ours, theirs, seed))
    shift, log_ratio = gaps
    _require(
        (np.abs(gaps) < limits).all(),
        f"PyMC's replicates are {shift:.2f} sds from the library's, and {np.exp(log_ratio):.2f} "
        "times as wide.",
    )


def _check_forecast(fit: Fit, horizon: int, covariates: xr.Dataset | None, seed: int) -> None:
    def paths() -> xr.DataArray:
        return forecast(fit, horizon, include_past=True, random_seed=seed, covariates=covariates)

    mx = paths()
    past = rates(fit)
    time = time_of(past)
    _require(np.isfinite(mx).all(), "some rates are not finite.")
    _require(np.allclose(mx.sel({time: past[time].values}), past), "its past is not the fit's.")
    _require(mx.equals(paths()), "one seed gives two results.")


def _check_storage(fit: Fit) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.nc")
        save(fit, path)
        _require(rates(load(path)).equals(rates(fit)), "the rates change.")


def check_model(
    model: Model,
    data: xr.Dataset,
    *,
    horizon: int = 5,
    covariates: xr.Dataset | None = None,
    method: str = "laplace",
    random_seed: int = 0,
) -> None:
    """Try everything that the library and PyMC ask of a model. Small data keep it quick.

    It checks that the parts work and agree, not that the model suits the data or converges.

    Parameters
    ----------
    model : Model
    data : xarray.Dataset
    horizon, covariates
        As in `forecast`, which is tried if the data have several years or cohorts.
    method : {"laplace", "mcmc", "nuts"}
        How the short trial fit is made.
    random_seed : int

    Raises
    ------
    AssertionError
        For the first part that fails, with its cause.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(70, 75), year=slice(2000, None))
    >>> mpp.testing.check_model(mpp.LeeCarter(), data)
    """
    with collected(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Short chains, and advice on speed.
        with _part(model, "build"):
            graph = model.build(data)
        with _part(model, "the prior predictive"):
            _check_prior(graph, random_seed)
        with _part(model, "the diagram"):
            pm.model_to_mermaid(graph)
        with _part(model, "fit"):
            fit = model.fit(
                data, method, _DRAWS, chains=2, random_seed=random_seed, progressbar=False
            )
            _check_variables(graph, fit)
        with _part(model, "rates"):
            _require(np.isfinite(rates(fit)).all(), "some are not finite.")
        with _part(model, "the log-likelihood"):
            _check_log_likelihood(graph, fit)
        with _part(model, "the posterior predictive"):
            _check_replicates(graph, fit, random_seed)
        fitted_data = Fitted.of(fit).data
        if fitted_data.sizes.get(time_of(fitted_data), 1) > 1:
            with _part(model, "forecast"):
                _check_forecast(fit, horizon, covariates, random_seed)
        with _part(model, "save and load"):
            _check_storage(fit)
