"""Running a model from its graph alone: a user's own, or a built-in one that a user has changed."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from .._data.dataset import (
    describe_cell,
    further_variables,
    keys_of,
    one_population,
    without_further_variables,
)
from .._errors import DataError, SamplerWarning, listing, warn
from .._numerics.jit import Floats
from .._sampling.drivers import Settings
from . import grid, likelihoods, priors
from .building import Building, new_graph
from .drawwise import Drawwise
from .engine import Engine, Fitted, Future, Observed, at_fitted_ages
from .graph_forecast import check_past, continue_variables, longer_data
from .graph_problem import GraphProblem, dims_of, shapes_of
from .own_observations import CrudeRates, OwnObserved
from .problem import HELPER, Estimate, sample
from .spec import Spec

_STAND_IN = "built_in_log_mx"
# A fit keeps the log rates of this many cells, to know its class again.
_SIGNATURE_CELLS = 12


def _trial(log_mx: TensorVariable, graph: pm.Model) -> Floats:
    """Return the log rates at fixed and arbitrary values of the variables."""
    log_rates = Drawwise(log_mx, graph.free_RVs)
    shapes = shapes_of(graph)
    values = {
        name: np.linspace(0.2, 0.4, math.prod(shapes[name])).reshape(1, *shapes[name])
        for name in log_rates.names
    }
    with np.errstate(all="ignore"):
        return log_rates(values, 1)[0]


class Definition(Protocol):
    """The public side of a model."""

    joint: ClassVar[bool]

    @property
    def priors(self) -> Mapping[str, priors.Prior]: ...

    def log_rates(self, data: xr.Dataset) -> TensorVariable: ...

    def observe(self, log_mx: TensorVariable, data: xr.Dataset) -> None: ...


class GraphEngine(Engine):
    """`family` is the model itself if it extends a built-in one, whose data and shocks it keeps."""

    _methods = ("mcmc", "nuts", "laplace")
    _bootstraps = ()
    _takes_covariates = True

    def __init__(self, model: Definition, family: Engine | None, own_observe: bool):
        self._model = model
        self._family = family
        self._own_observe = own_observe
        self._past: tuple[xr.Dataset, Building, Drawwise] | None = None

    @property
    def _spec(self) -> Spec:
        assert isinstance(self._model, Spec)
        return self._model

    @property
    def _joint(self) -> bool:  # type: ignore[override]
        return self._model.joint

    @cached_property
    def _likelihood(self) -> likelihoods.Likelihood:
        if self._own_observe:
            return CrudeRates()
        return self._family._likelihood if self._family else likelihoods.Poisson()

    @property
    def _likelihood_ahead(self) -> likelihoods.Likelihood | None:
        return self._family._likelihood_ahead if self._family else self._likelihood

    # Data

    def _weighted(self, data: xr.Dataset) -> xr.Dataset:
        return self._family._weighted(data) if self._family else data

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        if self._family:
            data = data if self._joint else one_population(data, self._title)
            prepared = self._family._prepare(without_further_variables(data))
            further = data[further_variables(data)]
            if clash := [name for name in further.data_vars if name in prepared.variables]:
                raise DataError(f"{self._title} has its own {listing(clash)}. Rename yours.")
            aligned = further.reindex_like(prepared)
            return xr.merge([prepared, aligned.drop_vars(list(prepared.coords), errors="ignore")])
        data = data.squeeze([key for key in keys_of(data) if data.sizes[key] == 1])
        if "offset" in data:
            raise DataError(f"{self._title} takes no offset. Rename it, and add it in log_rates.")
        if "year" in data.dims:
            grid.check_years(data, self._title)
            data = grid.on_regular_years(data)  # Or a walk would take a gap as one step.
        return likelihoods.with_weights(data, self._likelihood)

    # The graph

    def _log_rates(self, data: xr.Dataset, absent: str) -> TensorVariable:
        """Call the user's method; `absent` ends the message about a variable that the data lack."""
        try:
            log_mx = self._model.log_rates(data)
        except KeyError as error:
            if not str(error).strip('"').startswith("No variable named"):
                raise
            name = str(error).split("'")[1]
            raise DataError(f"{self._title} needs the covariate {name!r}. {absent}") from None
        if log_mx is None:
            raise TypeError(f"{self._title}.log_rates must return the log rates, not None.")
        return pt.as_tensor(log_mx.values if isinstance(log_mx, xr.DataArray) else log_mx)

    def _check_shape(self, shape: tuple[int, ...], data: xr.Dataset) -> None:
        cells = data["weight"]
        if shape != cells.shape:
            lacks_keys = keys_of(cells) and len(shape) < cells.ndim
            advice = " Select one population, or use fit_many." if lacks_keys else ""
            raise ValueError(
                f"{self._title}.log_rates gives the shape {shape}, but the data's cells are "
                f"{dict(cells.sizes)}.{advice}"
            )

    def _built(self, data: xr.Dataset) -> tuple[Building, TensorVariable]:
        with new_graph(self._model, data) as building:
            log_mx = self._log_rates(data, "Add it to the data.")
            free = building.graph.free_RVs
            if discrete := [each.name for each in free if not each.dtype.startswith("float")]:
                raise ValueError(
                    f"NUTS cannot sample the discrete {listing(discrete)}. Sum it out."
                )
            self._check_shape(_trial(log_mx, building.graph).shape, data)
            self._model.observe(log_mx, data)
        if not self._family:
            priors.check_names(self._model.priors, sorted(building.priors) or ["none"])
        if not building.graph.free_RVs:
            raise ValueError(f"{self._title}.log_rates defines no random variable to estimate.")
        return building, log_mx

    def _problem(self, data: xr.Dataset) -> GraphProblem:
        building, log_mx = self._built(data)
        problem = GraphProblem(building, log_mx)
        if (wrong := data["weight"].copy(data=~np.isfinite(problem.first_log_rates))).any():
            gaps = [name for name in further_variables(data) if data[name].isnull().any()]
            advice = f" Fill in the covariate {listing(gaps)}." if gaps else ""
            raise DataError(
                f"{self._title}.log_rates is not finite at {describe_cell(wrong)}.{advice}"
            )
        if self._own_observe:
            OwnObserved.of(building.graph, data["weight"], self._model.observe)
        problem.check_start()
        return problem

    def _graph(self, data: xr.Dataset) -> pm.Model:
        return self._problem(data).graph()

    def _estimate(self, data: xr.Dataset, method: str, settings: Settings) -> Estimate:
        problem = self._problem(data)
        if self._family and method == "mcmc":
            warn(
                f"{self._title} changes a built-in graph, so it uses NUTS, which is slower than "
                "that model's own sampler. method='nuts' says so without this warning.",
                SamplerWarning,
            )
        estimate = sample(problem, problem.graph, method, settings)
        estimate.attrs["signature"] = self._signature(data)
        return estimate

    # Rates in the fitted years

    def _past_graph(self, data: xr.Dataset) -> tuple[Building, Drawwise]:
        if self._past is None or self._past[0] is not data:
            building, log_mx = self._built(data)
            self._past = (data, building, Drawwise(log_mx, building.graph.free_RVs))
        return self._past[1:]

    def _signature(self, data: xr.Dataset) -> str:
        building, log_rates = self._past_graph(data)
        cells = _trial(log_rates.output, building.graph).ravel()
        chosen = np.linspace(0, cells.size - 1, _SIGNATURE_CELLS).astype(int)
        return " ".join(map(repr, cells[chosen].tolist()))

    def _past_log_rates(self, fitted: Fitted) -> Floats:
        is_new = self._past is None or self._past[0] is not fitted.data
        if is_new and (stored := fitted.posterior.attrs.get("signature")):
            then = np.array(stored.split(), float)
            now = np.array(self._signature(fitted.data).split(), float)
            if not np.allclose(then, now, rtol=1e-6, atol=1e-6, equal_nan=True):
                self._past = None
                raise DataError(
                    f"The class {self._title} no longer gives the rates that it gave when this "
                    "was fitted. Restore its log_rates, or fit it again."
                )
        return self._past_graph(fitted.data)[1](fitted.all_draws(), fitted.count)

    def _rates(self, fitted: Fitted, ages: Floats | None) -> xr.DataArray:
        return at_fitted_ages(fitted.label(np.exp(self._past_log_rates(fitted))), ages)

    def _parameter_count(self, fitted: Fitted) -> float:
        free = self._past_graph(fitted.data)[0].graph.free_RVs
        return sum(fitted.draws(variable.name)[0].size for variable in free)

    def _spread(self, fitted: Fitted) -> xr.DataArray:
        assert self._family is not None  # The Poisson has none.
        return self._family._spread(fitted)

    def _observed(self, fitted: Fitted) -> Observed | None:
        if not self._own_observe:
            return None
        building, _ = self._past_graph(fitted.data)
        return OwnObserved.of(building.graph, fitted.data["weight"], self._model.observe)

    def _completed(self, fitted: Fitted, rng: np.random.Generator) -> xr.Dataset:
        return self._family._completed(fitted, rng) if self._family else fitted.posterior

    def _add_shocks(self, fitted: Fitted, mx: xr.DataArray, future: Future | None = None) -> None:
        if self._family:
            self._family._add_shocks(fitted, mx, future)

    def _shock_advice(self, years: list[int]) -> str | None:
        return self._family._shock_advice(years) if self._family else super()._shock_advice(years)

    # The future

    def _family_future(self, fitted: Fitted, future: Future) -> tuple[Floats, dict[str, Floats]]:
        """Return the coming years, and the built-in part's own paths by variable."""
        assert self._family is not None
        own = Fitted(self._family, fitted.data, fitted.posterior)
        whole = dataclasses.replace(future, past=fitted.data.sizes["year"])
        twin = dataclasses.replace(whole, rng=copy.deepcopy(future.rng))
        indexes = Fitted(self._family, fitted.data, self._family._indexes(own, twin))
        mx = self._family._forecast(own, whole)
        log_mx = np.log(mx.values).reshape(fitted.count, *mx.shape[2:])
        return mx["year"].values[whole.past :], indexes.all_draws() | {_STAND_IN: log_mx}

    def _stand_in(self, fitted: Fitted, draws: dict[str, Floats]) -> Callable[[], TensorVariable]:
        """Make a function that adds the built-in part's variables, to be filled with `draws`."""
        problems = self._past_graph(fitted.data)[0].problems
        layout = problems[None].layout if None in problems else None

        def add() -> TensorVariable:
            assert layout is not None
            for name, dims in layout.dims.items():
                is_helper = layout.attrs.get(name) == HELPER  # The family does not continue those.
                if name in draws and name != self._family_dispersion and not is_helper:
                    in_time = dims if set(dims) <= set(pm.modelcontext(None).coords) else None
                    pm.Flat(name, shape=draws[name].shape[1:], dims=in_time or None)
            return pm.Flat(_STAND_IN, shape=draws[_STAND_IN].shape[1:])

        return add

    @property
    def _family_dispersion(self) -> str | None:
        return self._family._likelihood.dispersion_name if self._family else None

    def _continued(
        self, fitted: Fitted, future: Future
    ) -> tuple[Building, Drawwise, dict[str, Floats]]:
        """Return the longer graph, its log rates, and draws of its variables."""
        if "year" not in fitted.data.dims:
            raise DataError(f"This fit of {self._title} has no years to continue.")
        first = self._past_log_rates(fitted.take(np.zeros(1, int)))[0]
        held = fitted.all_draws()
        data = fitted.data
        if self._family:
            coming, paths = self._family_future(fitted, future)
            held |= paths
        elif future.offset is not None:
            raise DataError(f"{self._title} takes no offset. Give covariates= for its log_rates.")
        else:
            coming = grid.coming_years(data["year"].values, future.horizon)
        longer = longer_data(data, coming, future.covariates)
        with new_graph(self._model, longer) as building:
            building.stand_in = self._stand_in(fitted, held) if self._family else None
            advice = f"Give its values for {coming[0]}-{coming[-1]} in a Dataset, as covariates=."
            log_mx = self._log_rates(longer, advice)
        draws = continue_variables(building.graph, shapes_of(building.graph), held, future)
        log_rates = Drawwise(log_mx, building.graph.free_RVs)
        check_past(log_rates, draws, held, first)
        return building, log_rates, draws

    def _forecast(self, fitted: Fitted, future: Future) -> xr.DataArray:
        building, log_rates, draws = self._continued(fitted, future)
        wanted = slice(fitted.data.sizes["year"] - future.past, None)
        log_mx = log_rates(draws, fitted.count)
        self._check_shape(log_mx.shape[1:], building.data)
        if not np.isfinite(log_mx).all():
            raise DataError(
                f"{self._title}.log_rates is not finite in the future, where the data's deaths "
                "and exposure are empty. It must not use them."
            )
        return fitted.label(np.exp(log_mx[:, :, wanted]), year=building.data["year"].values[wanted])

    def _indexes(self, fitted: Fitted, future: Future) -> xr.Dataset:
        building, _, draws = self._continued(fitted, future)
        samples = {dim: fitted.posterior[dim].values for dim in ("chain", "draw")}
        indexes = {}
        for variable in building.graph.free_RVs:
            values = draws[variable.name]
            coords = samples | dims_of(building.graph, variable.name, values.shape[1:])
            if {"year", "cohort"} & set(coords):
                shape = [len(labels) for labels in coords.values()]
                indexes[variable.name] = xr.DataArray(values.reshape(shape), coords, list(coords))
        if not indexes:
            raise DataError(f"{self._title} has no variable with the dims 'year' or 'cohort'.")
        return xr.Dataset(indexes)
