"""What the Lee-Carter models of Pedroza and of Czado share."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_untransformed_name, is_transformed_name
from pytensor.tensor import TensorVariable

from .._core import grid
from .._core.engine import Fitted, Future, at_fitted_ages
from .._core.family import Family
from .._core.likelihoods import with_weights
from .._core.problem import joined
from .._data.dataset import one_population
from .._numerics.jit import Floats
from .._sampling.drivers import Draws

_FEWEST_YEARS = 5
_CONSTRAINTS = 2  # sum(beta) = 1 and sum(kappa) = 0.


def value_variables(graph: pm.Model, names: Iterable[str]) -> list[TensorVariable]:
    """Return the coordinates in which a step method moves these variables, in this order."""
    return [graph.rvs_to_values[graph[name]] for name in names]


def positions_of(draws: Draws, names: Iterable[str]) -> Floats:
    """Join draws of the value variables in the order of `names`, with one draw a row."""
    by_name = {
        get_untransformed_name(name) if is_transformed_name(name) else name: values
        for name, values in draws.items()
    }
    return joined({name: by_name[name] for name in names})


@dataclass(frozen=True, repr=False)
class GibbsLeeCarter(Family):
    """``log m = alpha + beta kappa``, on a grid that holds every calendar year."""

    _bootstraps: ClassVar[tuple[str, ...]] = ()

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        data = grid.yearly(one_population(data, self._title), self._title)
        data = with_weights(data, self._likelihood)
        grid.check_enough(data["weight"], self._title, _FEWEST_YEARS)
        return data

    @abstractmethod
    def _future_kappa(self, fitted: Fitted, future: Future) -> Floats:
        """Return a path for each draw, as (draw, coming year)."""

    def _whole_kappa(self, fitted: Fitted, future: Future) -> tuple[Floats, Floats]:
        """Return the fitted and coming years, and kappa in them as (draw, year)."""
        kappa = np.hstack([fitted.draws("kappa"), self._future_kappa(fitted, future)])
        return fitted.data["year"].values[0] + np.arange(kappa.shape[1]), kappa

    def _rates_at(self, fitted: Fitted, kappa: Floats) -> Floats:
        log_mx = fitted.draws("beta")[..., None] * kappa[:, None]
        log_mx += fitted.draws("alpha")[..., None]
        return np.exp(log_mx, out=log_mx)

    def _rates(self, fitted: Fitted, ages: Floats | None) -> xr.DataArray:
        mx = self._rates_at(fitted, fitted.draws("kappa"))
        return at_fitted_ages(fitted.label(mx), ages)

    def _indexes(self, fitted: Fitted, future: Future) -> xr.Dataset:
        years, kappa = self._whole_kappa(fitted, future)
        past = fitted.posterior["kappa"]
        coords = {"chain": past["chain"].values, "draw": past["draw"].values, "year": years}
        return xr.Dataset({"kappa": (past.dims, kappa.reshape(*past.shape[:2], -1))}, coords)

    def _forecast(self, fitted: Fitted, future: Future) -> xr.DataArray:
        years, kappa = self._whole_kappa(fitted, future)
        wanted = slice(-future.past - future.horizon, None)
        return fitted.label(self._rates_at(fitted, kappa[:, wanted]), year=years[wanted])

    def _parameter_count(self, fitted: Fitted) -> float:
        used = fitted.observations.used
        years_with_data = int(used.any("age").sum())
        dispersion = self._likelihood.dispersion_name
        variances = fitted.draws(dispersion)[0].size if dispersion else 0
        return 2 * used.sizes["age"] + years_with_data - _CONSTRAINTS + variances
