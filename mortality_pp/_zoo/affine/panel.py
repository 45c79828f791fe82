"""The observations of an affine model."""

import math
from typing import Any

import numpy as np
import xarray as xr

from ..._core.likelihoods import Lognormal, Observations
from ..._data import periods
from ..._data.dataset import cell_weights, describe_cell, observed_rates, one_population, time_of
from ..._errors import DataError, DataWarning, listing, warn
from ..._numerics.jit import Floats
from .kalman import Panel


class Rates(Lognormal):
    """Gaussian noise on the observed scale itself, where a "rate" is the expected observation."""

    response_name = "mx"
    dispersion_name = None

    def response_and_size(self, data: xr.Dataset) -> tuple[Floats, Floats]:
        rates = observed_rates(data).values
        return rates, np.ones(rates.shape)

    def to_rate(self, eta: Floats) -> Floats:
        return eta

    def to_predictor(self, mx: Floats) -> Floats:
        return mx


class AverageForces(Rates):
    response_name = "average_force"

    def response_and_size(self, data: xr.Dataset) -> tuple[Floats, Floats]:
        rates, size = super().response_and_size(data)
        return rates.cumsum(axis=0) / size.cumsum(axis=0), size


def prepare(data: xr.Dataset, name: str, likelihood: Rates, factors: int) -> xr.Dataset:
    data, time = one_population(data, name), time_of(data)
    if set(data.dims) != {"age", time} or "offset" in data:
        raise DataError(
            f"{name} needs data by age and cohort, or by age and year, with no offset. For a "
            "single year use a graduation model."
        )
    ages, labels = data["age"].values, data[time].values
    if ages.dtype.kind == "f" or (data["age_width"].values[:-1] > 1).mean() > 0.5:
        raise DataError(f"{name} needs single ages, not groups. Use 1x1 data.")
    if labels.dtype.kind == "f" or labels[-1] - labels[0] > 1000:
        raise DataError(
            f"The {time}s must be whole numbers within 1000 years, not {listing(labels[[0, -1]])}."
        )
    last = data["age_width"].values[-1]
    data = data.reindex(age=np.arange(ages[0], ages[-1] + 1))
    data = periods.on_grid(data, np.arange(labels[0], labels[-1] + 1), time)
    data = data.assign_coords(
        age_width=(
            "age",
            np.append(np.ones(data.sizes["age"] - 1), last if math.isinf(last) else 1),
        )
    )
    weight = cell_weights(data)
    if (lost := (weight > 0) & np.isnan(likelihood.response_and_size(data)[0])).any():
        warn(
            f"{int(lost.sum())} cells (the first at {describe_cell(lost)}) lie above an empty "
            "age of their "
            f"{time}, so they have no average force and get no weight. observe='rates' uses them.",
            DataWarning,
        )
    data["weight"] = weight.where(~lost, 0.0)
    used = data["weight"].values > 0
    if used.any(axis=0).sum() < 5 or used.any(axis=1).sum() < factors + 3:
        raise DataError(
            f"{name} needs usable data for at least {factors + 3} ages and 5 {time}s; these have "
            f"{used.any(axis=1).sum()} and {used.any(axis=0).sum()}. Use more, or start at an "
            "age that has data."
        )
    if not np.nansum(observed_rates(data).values[used]) > 0:
        raise DataError("The data hold no deaths, so no rates can be estimated from them.")
    # The initial state belongs just before the first observations.
    return data.isel({time: slice(used.any(axis=0).argmax(), None)})


def panel_of(cells: Observations) -> Panel:
    y, weight = (
        np.ascontiguousarray(cells.on_grid(values).T) for values in (cells.response, cells.weight)
    )
    return Panel(
        y, weight, (weight == 1).all(axis=1) * 1.0, isinstance(cells.likelihood, AverageForces)
    )


def typical_rates(data: xr.Dataset) -> tuple[float, float]:
    """Return the rates at the youngest and at the oldest ages that have deaths."""
    profile: Any = observed_rates(data).where(data["weight"] > 0).to_pandas().mean(axis=1)
    profile = profile[profile > 0]
    return float(profile[:3].mean()), float(profile[-8:].mean())
