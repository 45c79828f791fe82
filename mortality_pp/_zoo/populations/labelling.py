"""Between the kernels' numbered populations and the data's own keys.

Inside, populations lie along one dimension, and each one's process has parameters
such as `sigma_1`. A fit has the keys as dimensions, and one `sigma` along them.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..._core.engine import Fitted
from ..._core.priors import Prior
from ..._core.problem import Refit
from ..._data.dataset import keys_of
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from ..._surface.terms import Dynamics

_NUMBERED = re.compile(r"(.*?(?:drift|mean|sigma|ar|ma))_(\d+)")


def numbered_priors(given: Mapping[str, Prior], dynamics: list[Dynamics]) -> dict[str, Prior]:
    """Give a prior such as `specific_sigma` to each population's parameter."""
    result = dict(given)
    for naming in (each.naming for each in dynamics if each.naming.suffix):
        for base in ("drift", "mean", "sigma", "ar", "ma"):
            if naming.prefix + base in given:
                result.pop(naming.prefix + base, None)
                result.setdefault(naming(base), given[naming.prefix + base])
    return result


def by_keys(posterior: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """Processes whose orders were chosen apart, and differ, keep their numbered names."""
    keys = {key: data[key].values for key in keys_of(data["weight"])}
    sds = [
        values.attrs for name, values in posterior.items() if re.search(r"sigma_\d+$", str(name))
    ]
    alike = len({(tuple(attrs["order"]), attrs["has_constant"]) for attrs in sds}) == 1
    variables, coords = (
        {},
        {dim: posterior[dim].values for dim in posterior.dims if dim != "population"},
    )
    for name, values in posterior.items():
        variable = values.variable
        if alike and (match := _NUMBERED.fullmatch(str(name))):
            if match[2] != "1":
                continue
            name, parts = match[1], [posterior[f"{match[1]}_{i + 1}"] for i in range(len(sds))]
            attrs = values.attrs | (
                {"known": np.array([part.attrs["known"] for part in parts])} if values.attrs else {}
            )
            lags = {f"{name}_lag": values[dim].values for dim in values.dims[2:]}
            variable, coords = (
                xr.Variable(("population", "chain", "draw", *lags), np.array(parts), attrs),
                coords | lags,
            )
        if "population" in variable.dims:
            *dims, _ = (variable := variable.transpose(..., "population")).dims
            shape = (*variable.shape[:-1], *map(len, keys.values()))
            variable = xr.Variable(
                (*dims, *keys), np.ascontiguousarray(variable.values).reshape(shape), variable.attrs
            )
        variables[name] = variable
    used = dict.fromkeys(dim for variable in variables.values() for dim in variable.dims)
    return xr.Dataset(variables, {dim: (coords | keys)[dim] for dim in used})


def by_number(fitted: Fitted) -> Fitted:
    """Invert `by_keys`."""
    keys, variables = keys_of(fitted.data["weight"]), {}
    for name, values in fitted.posterior.items():
        variable = values.variable
        if keys[0] in variable.dims:
            ordered = variable.transpose("chain", "draw", *keys, ...)
            rest = dict(list(ordered.sizes.items())[2 + len(keys) :])
            flat = ordered.values.reshape(*ordered.shape[:2], -1, *rest.values())
            variable = xr.Variable(("chain", "draw", "population", *rest), flat, variable.attrs)
            for i in range(flat.shape[2] if _NUMBERED.fullmatch(f"{name}_1") else 0):
                variables[f"{name}_{i + 1}"] = one = variable.isel(population=i)
                if np.size(one.attrs.get("known", 0)) > 1:
                    one.attrs = one.attrs | {"known": one.attrs["known"][i]}
        variables[str(name)] = variable
    return Fitted(fitted.model, fitted.data, xr.Dataset(variables))


@dataclass(frozen=True)
class Regrouped:
    """Lays a refit's parameters out as in the fit, where the populations run fastest."""

    refit: Refit
    names: list[str]
    by_population: list[str]
    count: int

    def __call__(self, response: Floats) -> Draws | None:
        if (found := self.refit(response)) is None:
            return None
        result = {}
        for name in self.names:
            if name not in found:
                result[name] = np.stack([found[f"{name}_{i + 1}"] for i in range(self.count)], -1)
            elif name in self.by_population:
                result[name] = found[name].reshape(self.count, -1).T
            else:
                result[name] = found[name]
        return result
