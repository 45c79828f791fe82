"""Judging a fit whose `observe` is the user's own."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from .._data.dataset import describe_cell, observed_rates
from .._errors import DataError
from .._numerics.jit import Floats
from .drawwise import Drawwise
from .engine import Fitted, Observed
from .likelihoods import Likelihood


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
        raise DataError(
            "A model with its own observe has no predictive rates. Use posterior_predictive."
        )


@dataclass(frozen=True)
class OwnObserved(Observed):
    """The one observed variable of a graph, which has a value for each used cell."""

    graph: pm.Model

    @classmethod
    def of(cls, graph: pm.Model, weight: xr.DataArray) -> "OwnObserved":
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
        return cls(variable.name, values.ravel(), graph)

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
        mean = fitted.posterior.mean(("chain", "draw"), keep_attrs=True)
        centre = Fitted(fitted.model, fitted.data, mean.expand_dims(chain=[0], draw=[0]))
        return float(next(self.log_likelihoods(centre)).sum())
