"""Judging a fit whose `observe` is the user's own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy import special

from .._data.dataset import describe_cell, observed_rates
from .._errors import DataError
from .._numerics.jit import Floats
from .building import new_graph
from .drawwise import Drawwise
from .engine import Fitted, NewCells, Observed
from .graph_problem import shapes_of
from .likelihoods import Likelihood
from .noise import exposure_of
from .quantity import Quantity

Observe = Callable[[TensorVariable, xr.Dataset], None]
_GIVEN_RATES = "given_log_mx"


class CrudeRates(Likelihood):
    """Stands for any likelihood in residuals and errors: the Poisson deviance of crude rates."""

    response_name = "crude_mx"

    def response_and_size(self, data: xr.Dataset) -> tuple[Floats, Floats]:
        rates = observed_rates(data).values
        return rates, data["exposure"].values if "exposure" in data else np.ones(rates.shape)

    def mean(self, size: Floats, mx: Floats) -> Floats:
        return mx

    def crude_rate(self, response: Floats, size: Floats) -> Floats:
        return response

    def deviance(self, y: Floats, size: Floats, mean: Floats, dispersion: Any) -> Floats:
        return 2 * size * special.kl_div(y, mean)

    def log_density(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError("The density is that of the model's own observed variable.")

    def simulate(self, *_: Any) -> Floats:
        raise NotImplementedError("The noise is that of the model's own observed variable.")


class UnknownNoise(DataError):
    """A user's `observe` cannot be applied to new cells."""


@dataclass(frozen=True)
class OwnObserved(Observed):
    """The one observed variable of a graph, which has a value for each used cell."""

    graph: pm.Model
    observe: Observe

    @classmethod
    def of(cls, graph: pm.Model, weight: xr.DataArray, observe: Observe) -> "OwnObserved":
        if len(graph.observed_RVs) != 1:
            raise ValueError(
                f"observe must add one observed variable, not {len(graph.observed_RVs)}."
            )
        (variable,) = graph.observed_RVs
        values = np.asarray(graph.rvs_to_values[variable].eval(mode="FAST_COMPILE"), float)
        count = int((weight > 0).sum())
        if values.shape == weight.shape and (weight != 1).any():
            raise DataError(
                f"observe counts every cell alike, but that at {describe_cell(weight != 1)} is "
                "empty or has a weight. Observe only where data['weight'] > 0, and "
                "apply the weights."
            )
        if values.shape not in (weight.shape, (count,)):
            raise ValueError(
                f"The observed variable {variable.name} has the shape {values.shape}. It needs the "
                f"data's, {weight.shape}, or one value for each of the {count} cells with weight."
            )
        return cls(variable.name, values.ravel(), graph, observe)

    def _rows(self, function: Drawwise, fitted: Fitted) -> Iterator[Floats]:
        for part in fitted.in_parts(self.values.size):
            yield function(part.all_draws(), part.count).reshape(part.count, -1)

    def log_likelihoods(self, fitted: Fitted) -> Iterator[Floats]:
        (variable,) = self.graph.observed_RVs
        density = pm.logp(variable, self.graph.rvs_to_values[variable], warn_rvs=False)
        if density.ndim != variable.ndim:
            raise DataError(f"{self.name} is multivariate, so its cells have no likelihood each.")
        return self._rows(Drawwise(density, self.graph.free_RVs), fitted)

    def replicates(self, fitted: Fitted, rng: np.random.Generator) -> Iterator[Floats]:
        return self._rows(Drawwise(self.graph.observed_RVs[0], self.graph.free_RVs, rng), fitted)

    def central_log_likelihood(self, fitted: Fitted) -> float:
        return float(next(self.log_likelihoods(fitted.at_mean())).sum())

    def crude_rates(self, fitted: Fitted, cells: NewCells, rng: np.random.Generator) -> Floats:
        """Run `observe` again on the new cells, with each draw's rates and parameters."""
        quantity = Quantity.of(self.values, fitted.data, fitted.observations.used)
        if quantity is None:
            raise UnknownNoise(
                f"{self.name} is not the deaths, the rates or the log rates, so its draws give no "
                "crude rates. Use posterior_predictive."
            )
        data = _expected_data(fitted, cells)
        with new_graph(fitted.model._spec, data) as building:
            self.observe(pm.Flat(_GIVEN_RATES, shape=data["weight"].shape), data)
        graph = building.graph
        log_mx = np.log(cells.mx.values).reshape(fitted.count, *data["weight"].shape)
        draws = fitted.all_draws() | {_GIVEN_RATES: log_mx}
        for name, shape in shapes_of(graph).items():
            if name not in draws or draws[name].shape[1:] != shape:
                raise UnknownNoise(f"The fit has no values of {name} for the new cells.")
        values = Drawwise(graph.observed_RVs[0], graph.free_RVs, rng)(draws, fitted.count)
        exposure = data["exposure"].values if "exposure" in data else np.ones(log_mx.shape[1:])
        return quantity.to_rates(values.reshape(cells.mx.shape), exposure)


def _expected_data(fitted: Fitted, cells: NewCells) -> xr.Dataset:
    """Return data for the new cells, with the deaths that are expected in place of any seen."""
    typical = cells.mx.median(("chain", "draw"))
    data = fitted.data.reindex(age=typical["age"].values, method="nearest")
    if "year" in data.dims:
        data = data.reindex(year=typical["year"].values, method="nearest")
    data["weight"] = xr.ones_like(data["weight"])
    if "deaths" not in data:
        return data.assign(mx=(typical.dims, typical.values))
    exposure = exposure_of(fitted, cells)
    return data.assign(
        exposure=(typical.dims, exposure), deaths=(typical.dims, exposure * typical.values)
    )
