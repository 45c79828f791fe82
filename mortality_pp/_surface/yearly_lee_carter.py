"""What the two models share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from .._core import grid
from .._core.engine import Fitted, Future, at_fitted_ages
from .._core.likelihoods import with_weights
from .._core.model import Family
from .._data.dataset import one_population
from .._numerics.jit import Floats


@dataclass(frozen=True, repr=False)
class GibbsLeeCarter(Family):
    """``log m = alpha + beta kappa``, on a grid that holds every calendar year."""

    _bootstraps: ClassVar[tuple[str, ...]] = ()

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        data = grid.yearly(one_population(data, self._title), self._title)
        data = with_weights(data, self._likelihood)
        grid.check_enough(data["weight"], self._title, 5)
        return data

    @abstractmethod
    def _future_kappa(self, fitted: Fitted, future: Future) -> Floats: ...

    def _surface(self, fitted: Fitted, kappa: Floats) -> Floats:
        eta = fitted.draws("beta")[..., None] * kappa[:, None]
        eta += fitted.draws("alpha")[..., None]
        return np.exp(eta, out=eta)

    def _rates(self, fitted: Fitted, ages: Any) -> xr.DataArray:
        return at_fitted_ages(fitted.label(self._surface(fitted, fitted.draws("kappa"))), ages)

    def _indexes(self, fitted: Fitted, future: Future) -> xr.Dataset:
        past = fitted.posterior["kappa"]
        whole = np.hstack([fitted.draws("kappa"), self._future_kappa(fitted, future)])
        coords = {
            "chain": past["chain"].values,
            "draw": past["draw"].values,
            "year": past["year"].values[0] + np.arange(whole.shape[1]),
        }
        return xr.Dataset({"kappa": (past.dims, whole.reshape(*past.shape[:2], -1))}, coords)

    def _forecast(self, fitted: Fitted, future: Future) -> xr.DataArray:
        kappa = self._indexes(fitted, future)["kappa"][..., -future.past - future.horizon :]
        return fitted.label(
            self._surface(fitted, kappa.values.reshape(fitted.count, -1)), year=kappa["year"].values
        )

    def _parameter_count(self, fitted: Fitted) -> float:
        used, name = fitted.observations.used, self._likelihood.dispersion_name
        variances = fitted.draws(name)[0].size if name else 0
        return 2 * used.sizes["age"] + int(used.any("age").sum()) - 2 + variances
