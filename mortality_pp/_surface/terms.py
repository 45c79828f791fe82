"""The terms of a log-bilinear surface, and the data that can carry them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._core import formula
from .._core.grid import check_enough, check_years, common_step, on_regular_years, with_whole_offset
from .._core.likelihoods import Likelihood, with_weights
from .._core.processes import Process, RandomWalk
from .._data import periods
from .._data.ages import central_ages
from .._data.dataset import one_population
from .._errors import DataError, listing
from .._numerics.jit import Floats
from .indexes import Naming

AgeFunction = str | Callable[[Floats], Any] | Sequence[float]


class Dynamics(NamedTuple):
    """A process, and the rows (counted from 0) of `kappa` or `gamma` that follow it."""

    process: Process
    naming: Naming
    parameter: str
    rows: slice


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The fields mean what they do in `GAPC`. By default they are Lee and Carter's."""

    likelihood: Likelihood
    static_age: bool = True
    period: Sequence[AgeFunction] = ("free",)
    cohort: AgeFunction | None = None
    age_trend: bool = False
    clip: int = 0
    period_process: Process | Sequence[Process] = RandomWalk()
    cohort_process: Process = RandomWalk()

    @property
    def trend_name(self) -> str:
        return "trend" if "free" in self.period else "beta"

    @property
    def dynamics(self) -> list[Dynamics]:
        count, given = len(self.period), self.period_process
        result = []
        if isinstance(given, RandomWalk) and count:
            result.append(Dynamics(given, Naming(series=count), "kappa", slice(0, count)))
        else:
            for row, process in enumerate([given] * count if isinstance(given, Process) else given):
                naming = Naming(suffix=f"_{row + 1}" if count > 1 else "")
                result.append(Dynamics(process, naming, "kappa", slice(row, row + 1)))
        if self.cohort is not None:
            result.append(Dynamics(self.cohort_process, Naming("cohort_"), "gamma", slice(0, 1)))
        return result


def age_values(function: AgeFunction, x: Floats) -> Floats:
    """Evaluate an age function at the central ages; a free one is NaN."""
    if isinstance(function, str) and function in ("free", "constant"):
        return np.full(x.size, np.nan if function == "free" else 1.0)
    if isinstance(function, str):
        values = formula.evaluate(function, {"x": x, "xbar": x.mean(), "s2": x.var()})
    else:
        values = function(x.copy()) if callable(function) else function
    values = np.asarray(values, dtype=float)
    if values.shape not in ((), x.shape):
        raise DataError(
            f"An age function has {values.size} values, but the data have {x.size} ages."
        )
    values = np.broadcast_to(values, x.shape)
    if not np.isfinite(values).all():
        raise DataError(
            f"The age function {function!r} is not finite at {listing(x[~np.isfinite(values)])}."
        )
    if not values.any():
        raise DataError(f"The age function {function!r} is zero at all these ages. Use more ages.")
    return values


def check_formula(text: str) -> None:
    if text not in ("free", "constant"):
        formula.evaluate(text, dict.fromkeys(("x", "xbar", "s2"), np.float64(1)))


def _check_cohort_grid(data: xr.Dataset) -> None:
    ages, widths = data["age"].values, data["age_width"].values
    widths, step = np.unique(widths[np.isfinite(widths)]), common_step(data["year"].values)
    if widths.size > 1 or ages.dtype.kind == "f" or common_step(ages) != step:
        raise DataError(
            "Cohorts need age groups of one width, as far apart as the years. Here the groups are "
            f"{listing(widths)} wide and the years {step} apart. Regroup or select the data, or "
            "choose a model without a cohort term."
        )


def _clipped(data: xr.Dataset, clip: int) -> xr.DataArray:
    born = data["year"] - data["age"]
    cohorts = np.unique(born)
    if 2 * clip >= cohorts.size:
        raise DataError(f"clip={clip} leaves none of the {cohorts.size} cohorts. Lower it.")
    return data["weight"].where((born >= cohorts[clip]) & (born <= cohorts[-1 - clip]), 0.0)


def prepare(terms: Terms, data: xr.Dataset, name: str) -> xr.Dataset:
    """Check the data for the model `name`, and store the fixed age functions with them."""
    data = one_population(data, name)
    check_years(data, name)
    if not isinstance(terms.period_process, RandomWalk):
        data = on_regular_years(data)
    data = with_weights(data, terms.likelihood)
    if terms.clip:
        data["weight"] = _clipped(data, terms.clip)
    check_enough(data["weight"], name)
    data = with_whole_offset(data)
    x = central_ages(data["age"].values, data["age_width"].values)
    if terms.period:
        functions = np.array([age_values(function, x) for function in terms.period])
        data = data.assign(age_function=(("term", "age"), functions))
        data = data.assign_coords(term=np.arange(1, len(functions) + 1))
    if terms.cohort is not None:
        _check_cohort_grid(data)
        data["cohort_age_function"] = ("age", age_values(terms.cohort, x).copy())
    if terms.age_trend:
        dates = periods.middles(data)
        data["centred_year"] = ("year", dates - dates.mean())
    return data
