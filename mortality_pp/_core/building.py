"""The graph that is being built, and what a built-in `log_rates` may need to know of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import TypeVar

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from .grid import common_step
from .problem import Problem

_Model = TypeVar("_Model")


@dataclass
class Building:
    """The graph of `model` on `data`.

    `problems` lists the built-in parts in it, with the `model`'s own under the key None. In a
    forecast, `stand_in` replaces that part. `priors` are the names that `Model.prior` has used.
    """

    graph: pm.Model
    model: object
    data: xr.Dataset
    problems: dict[int | None, Problem] = field(default_factory=dict)
    stand_in: Callable[[], TensorVariable] | None = None
    priors: set[str] = field(default_factory=set)

    def is_own(self, model: object, data: xr.Dataset) -> bool:
        return model is self.model and data is self.data


_current: ContextVar[Building | None] = ContextVar("building", default=None)


def current() -> Building | None:
    return _current.get()


def birth_years(data: xr.Dataset) -> NDArray[np.int64]:
    """Return a regular run of cohorts that holds every cell's year - age."""
    ages, years = data["age"].values, data["year"].values
    step = int(np.gcd(common_step(ages), common_step(years)))
    return np.arange(years[0] - ages[-1], years[-1] - ages[0] + 1, step)


@contextmanager
def new_graph(model: object, data: xr.Dataset) -> Iterator[Building]:
    """Open a graph with the data's coordinates, apart from any that the caller has open."""
    coords = {str(dim): labels.to_numpy() for dim, labels in data.indexes.items()}
    if "year" in coords and "cohort" not in coords and data["age"].dtype.kind == "i":
        coords["cohort"] = birth_years(data)
    with pm.Model(coords=coords, model=None) as graph:
        building = Building(graph, model, data)
        token = _current.set(building)
        try:
            yield building
        finally:
            _current.reset(token)


def forecasts_itself(
    log_rates: Callable[[_Model, xr.Dataset], TensorVariable],
) -> Callable[[_Model, xr.Dataset], TensorVariable]:
    """Mark a family's `log_rates`. In a subclass's forecast, the family's own paths stand in."""

    @wraps(log_rates)
    def marked(self: _Model, data: xr.Dataset) -> TensorVariable:
        building = current()
        if building and building.stand_in and building.is_own(self, data):
            return building.stand_in()
        return log_rates(self, data)

    return marked
