"""Forecasting any graph: build it on more years, hold each draw's past, and continue the rest."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import support_point
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._data.dataset import describe_cell, further_variables
from .._errors import DataError
from .._numerics.jit import Floats
from .drawwise import Drawwise
from .engine import Future

_CONTINUED = "independent elements, pm.GaussianRandomWalk, pm.RandomWalk and pm.AR"


def longer_data(data: xr.Dataset, coming: Floats, covariates: xr.Dataset | None) -> xr.Dataset:
    """Add empty years to the data. Yearly covariates whose future is not given are dropped."""
    longer = data.reindex(year=np.append(data["year"].values, coming))
    longer["weight"] = longer["weight"].fillna(0)
    for name in further_variables(data):
        if "year" not in data[name].dims:
            continue
        if covariates is None or name not in covariates:
            longer = longer.drop_vars(name)
            continue
        like = longer[name].sel(year=coming).reset_coords(drop=True)
        given = covariates[name].reset_coords(drop=True)
        if not set(given.dims) <= set(like.dims):
            raise DataError(f"The covariate {name} must lie along {like.dims}, not {given.dims}.")
        future = given.reindex_like(like).broadcast_like(like).transpose(*like.dims)
        if future.isnull().any():
            raise DataError(f"covariates has no {name} at {describe_cell(future.isnull())}.")
        whole = np.concatenate([data[name].values, future.values], like.get_axis_num("year"))
        longer[name] = (like.dims, whole)
    return longer


def _refusal(name: str, reason: str) -> DataError:
    return DataError(f"The variable {name} cannot be continued into the future: {reason}.")


def _grown_axis(name: str, before: tuple[int, ...], after: tuple[int, ...]) -> int | None:
    if before == after:
        return None
    growth = np.subtract(after, before) if len(before) == len(after) else np.array([-1])
    if (growth < 0).any() or (growth > 0).sum() > 1:
        raise _refusal(name, f"with more years its shape goes from {before} to {after}")
    return int(growth.argmax())


def _autoregression(
    variable: TensorVariable,
    parents: list[TensorVariable],
    draws: Mapping[str, Floats],
    length: int,
    future: Future,
) -> Floats:
    """Continue x[t] = constant + sum(rho[k] x[t-k]) + sigma e[t]."""
    op = variable.owner.op
    past = draws[variable.name]
    rho, sigma = (Drawwise(each, parents)(draws, len(past)) for each in variable.owner.inputs[:2])
    # Give each parameter the series' own axes, after that of the draws.
    rho = np.expand_dims(rho, tuple(range(1, 1 + past.ndim - rho.ndim)))
    sigma = np.expand_dims(sigma, tuple(range(1, past.ndim - sigma.ndim)))
    constant = rho[..., 0] if op.constant_term else 0.0
    rho = rho[..., -op.ar_order :]
    path = np.empty((*past.shape[:-1], length))
    path[..., : past.shape[-1]] = past
    for t in range(past.shape[-1], length):
        latest_first = path[..., t - op.ar_order : t][..., ::-1]
        noise = sigma * future.shocks(*past.shape[:-1])
        path[..., t] = constant + (rho * latest_first).sum(axis=-1) + noise
    return path


def _continued(
    variable: TensorVariable,
    parents: list[TensorVariable],
    draws: Mapping[str, Floats],
    axis: int,
    length: int,
    future: Future,
) -> Floats:
    """Return the variable's past and future, given the `draws` of its past and of its parents."""
    op = variable.owner.op
    past = draws[variable.name]
    in_time = axis == variable.ndim - getattr(op, "ndim_supp", 0)
    if isinstance(op, AutoRegressiveRV) and in_time:
        return _autoregression(variable, parents, draws, length, future)
    is_walk = isinstance(op, RandomWalkRV) and in_time
    is_flat = isinstance(op, pm.Flat.rv_type | pm.HalfFlat.rv_type)
    is_independent = axis < variable.ndim - getattr(op, "ndim_supp", variable.ndim)
    if is_flat or not (is_walk or is_independent):
        raise _refusal(variable.name, f"a forecast continues {_CONTINUED}")
    fresh = pt.as_tensor(support_point(variable)) if future.central else variable
    whole = Drawwise(fresh, parents, future.rng)(draws, len(past))
    known = past.shape[axis + 1]
    before, after = np.split(whole, [known], axis + 1)
    if is_walk:  # The fresh walk's steps are as good as any.
        after = after + (past - before).take([-1], axis + 1)
    return np.concatenate([past, after], axis + 1)


def continue_variables(
    graph: pm.Model,
    shapes: Mapping[str, tuple[int, ...]],
    held: Mapping[str, Floats],
    future: Future,
) -> dict[str, Floats]:
    """Return draws of the longer `graph`'s free variables, which have these `shapes`."""
    draws = dict(held)
    parents: list[TensorVariable] = []
    for variable in graph.free_RVs:
        if variable.name not in draws:
            raise _refusal(variable.name, "it is not in the fit")
        axis = _grown_axis(variable.name, draws[variable.name].shape[1:], shapes[variable.name])
        if axis is not None:
            for potential in graph.potentials:
                if variable in ancestors([potential]):
                    raise _refusal(variable.name, f"the potential {potential.name} bears on it")
            length = shapes[variable.name][axis]
            draws[variable.name] = _continued(variable, parents, draws, axis, length, future)
            if not np.isfinite(draws[variable.name]).all():
                raise _refusal(variable.name, "its prior is not finite in years without data")
        parents.append(variable)
    return draws


def check_past(
    log_rates: Drawwise, draws: Mapping[str, Floats], held: Mapping[str, Floats], fitted: Floats
) -> None:
    """Refuse a longer graph that does not give back the first draw's `fitted` log rates."""

    def past(values: Mapping[str, Floats]) -> Floats:
        return log_rates(values, 1)[0][:, : fitted.shape[1]]

    found = past(draws)
    if np.allclose(found, fitted, rtol=0, atol=1e-7, equal_nan=True):
        return
    for name in log_rates.names:
        moved = draws[name][:1] + 1.0
        known = tuple(map(slice, held[name][:1].shape))
        moved[known] = draws[name][known]
        if not np.allclose(past({**draws, name: moved}), found, rtol=0, atol=1e-9):
            raise _refusal(name, "its future changes the fitted rates, as it does if it is centred")
    raise DataError(
        "On more years this model no longer gives the fitted rates, so it cannot be forecast. "
        "Something in log_rates is computed from all the years, such as the mean of year or of "
        "a covariate. Use a fixed number, or the first year."
    )
