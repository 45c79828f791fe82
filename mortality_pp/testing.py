"""A check of the whole contract, for models of your own."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ._compat import Fit, groups_of
from ._core.engine import Fitted
from ._core.model import Model
from ._core.predict import forecast, rates
from ._errors import collected
from ._workflow.judge import goodness_of_fit, log_likelihood, posterior_predictive
from ._workflow.storage import load, save

__all__ = ["check_model"]

_DRAWS = 100
_PRIOR_DRAWS = 3
# How far two sets of replicates may differ: in the typical cell's mean, in sds; and in its sd.
_MEAN_GAP = 0.4
_SD_RATIO = 1.2


@contextmanager
def _part(model: Model, what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{type(model).__name__} fails at {what}: {error}") from error


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise AssertionError(problem)


def _by_draw(fit: Fit, group: str) -> np.ndarray:
    (values,) = groups_of(fit)[group].values()
    return values.values.reshape(values.sizes["chain"] * values.sizes["draw"], -1)


def _check_log_likelihood(graph: pm.Model, fit: Fit) -> None:
    options = {"model": graph, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    theirs = _by_draw(pm.compute_log_likelihood(fit.copy(), **options), "log_likelihood")
    ours = _by_draw(log_likelihood(fit.copy()), "log_likelihood")
    _require(np.allclose(ours, theirs, atol=1e-6), "PyMC's differs from the library's.")


def _check_replicates(graph: pm.Model, fit: Fit, seed: int) -> None:
    options = {"model": graph, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    sampled = pm.sample_posterior_predictive(fit, random_seed=seed, **options)
    theirs = _by_draw(sampled, "posterior_predictive")
    ours = _by_draw(posterior_predictive(fit.copy(), seed), "posterior_predictive")
    spread, their_spread = ours.std(axis=0), theirs.std(axis=0)
    varied = spread > 0
    gap = np.median(np.abs(ours.mean(axis=0) - theirs.mean(axis=0))[varied] / spread[varied])
    ratio = np.median(their_spread[varied] / spread[varied])
    _require(
        gap < _MEAN_GAP and 1 / _SD_RATIO < ratio < _SD_RATIO,
        f"PyMC's replicates are {gap:.2f} sds from the library's, and {ratio:.2f} times as wide.",
    )


def _check_forecast(fit: Fit, horizon: int, covariates: xr.Dataset | None, seed: int) -> None:
    options: dict[str, Any] = {"covariates": covariates, "random_seed": seed, "include_past": True}
    mx, past = forecast(fit, horizon, **options), rates(fit)
    _require(np.isfinite(mx).all(), "some rates are not finite.")
    _require(np.allclose(mx.sel(year=past["year"].values), past), "its past is not the fit's.")
    _require(mx.equals(forecast(fit, horizon, **options)), "one seed gives two results.")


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
        As in `forecast`, which is tried if the data have several years.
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
            _require(not graph.potentials, f"it would ignore the potentials {graph.potentials}.")
            pm.draw(graph.basic_RVs, _PRIOR_DRAWS, random_seed=random_seed, mode="FAST_COMPILE")
        with _part(model, "the diagram"):
            pm.model_to_mermaid(graph)
        with _part(model, "fit"):
            options: dict[str, Any] = {"random_seed": random_seed, "progressbar": False}
            fit = model.fit(data, method, _DRAWS, chains=2, **options)
        with _part(model, "rates"):
            _require(np.isfinite(rates(fit)).all(), "some are not finite.")
        with _part(model, "the log-likelihood"):
            _check_log_likelihood(graph, fit)
            _require(np.isfinite(goodness_of_fit(fit)["loglik"]), "it is not finite.")
        with _part(model, "the posterior predictive"):
            _check_replicates(graph, fit, random_seed)
        if Fitted.of(fit).data.sizes.get("year", 1) > 1:
            with _part(model, "forecast"):
                _check_forecast(fit, horizon, covariates, random_seed)
        with _part(model, "save and load"), tempfile.TemporaryDirectory() as folder:
            save(fit, Path(folder, "fit.nc"))
            _require(rates(load(Path(folder, "fit.nc"))).equals(rates(fit)), "the rates change.")
