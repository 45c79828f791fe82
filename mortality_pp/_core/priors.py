"""Prior distributions as plain values."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._errors import check_choice, listing
from .._numerics.jit import Floats
from .spec import FrozenMap, Spec, frozen

# The parameters of each PyMC distribution, in the order in which its graph holds them.
_FAMILIES: dict[str, tuple[str | None, ...]] = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Laplace": ("mu", "b"),
    "Cauchy": ("alpha", "beta"),
    "Logistic": ("mu", "s"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "Beta": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "HalfNormal": (None, "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "HalfCauchy": ("beta",),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "Weibull": ("alpha", "beta"),
}
_STORED_AS_SCALE = {("Exponential", "lam"), ("Gamma", "beta")}
_ANY_SIGN = {"mu", "lower", "upper"}
_ON_ALL_NUMBERS = ("Normal", "StudentT", "Laplace", "Cauchy", "Logistic")
# A start is moved inside by this share of the support's width or of its own size, if that is less.
_MARGIN = 0.05
_LEAST_MARGIN = 1e-6


@dataclass(frozen=True, init=False, repr=False)
class Prior(Spec):
    """A prior distribution, named and parameterised as in PyMC.

    Wherever a prior is expected, ``pm.Normal.dist(0, 1)`` serves too.

    Parameters
    ----------
    distribution : str
        A univariate PyMC distribution, such as "Normal", "HalfNormal" or "Gamma".
    **parameters
        Its parameters: numbers, or arrays that broadcast to the model's parameter.

    Examples
    --------
    >>> mpp.LeeCarter(priors={"drift": mpp.Prior("Normal", mu=-1, sigma=0.5)})
    LeeCarter(priors={'drift': Prior('Normal', mu=-1.0, sigma=0.5)})
    """

    distribution: str
    parameters: Mapping[str, Any]

    def __init__(self, distribution: str, **parameters: Any):
        check_choice("distribution", distribution, _FAMILIES)
        if set(parameters) != set(filter(None, _FAMILIES[distribution])):
            # PyMC supplies the defaults and converts other parameterisations.
            try:
                parameters = _parameters_of(getattr(pm, distribution).dist(**parameters))[1]
            except TypeError:
                names = listing(filter(None, _FAMILIES[distribution]))
                raise ValueError(f"A {distribution} prior takes the parameters {names}.") from None
        arrays = {name: np.asarray(value, dtype=float) for name, value in parameters.items()}
        for name, values in arrays.items():
            signed = name in _ANY_SIGN or (distribution, name) == ("Cauchy", "alpha")
            if np.isnan(values).any() or not (signed or (values > 0).all()):
                raise ValueError(f"{name} of a {distribution} prior cannot be {values}.")
        self._set(distribution=distribution, parameters=frozen(arrays))

    def _arguments(self) -> dict[str, Any]:
        return {"distribution": self.distribution, **self.parameters}

    def __repr__(self) -> str:
        given = "".join(f", {name}={value!r}" for name, value in self.parameters.items())
        return f"Prior({self.distribution!r}{given})"


def _parameters_of(variable: TensorVariable) -> tuple[str, dict[str, Floats]]:
    """Read the name and the parameters of a PyMC distribution from its graph."""
    op = variable.owner.op
    matches = (name for name in _FAMILIES if isinstance(op, getattr(pm, name).rv_type))
    if (family := next(matches, None)) is None:
        raise ValueError(f"A prior must be one of {', '.join(_FAMILIES)}, not {op}.")
    inputs = op.dist_params(variable.owner)
    if any(each.owner and hasattr(each.owner.op, "dist_params") for each in ancestors(inputs)):
        raise ValueError("A prior's parameters must be numbers. For a hierarchy, extend the graph.")
    parameters = {}
    for name, value in zip(_FAMILIES[family], inputs, strict=True):
        if name is not None:
            number = value.eval(mode="FAST_COMPILE")
            parameters[name] = 1 / number if (family, name) in _STORED_AS_SCALE else number
    return family, parameters


def as_prior(name: str, value: Any) -> Prior:
    if isinstance(value, Prior):
        return value
    if isinstance(value, Mapping) and "distribution" in value:
        return Prior(**value)
    if getattr(value, "owner", None) is not None:
        distribution, parameters = _parameters_of(value)
        return Prior(distribution, **parameters)
    raise TypeError(
        f"The prior of {name} must be like Prior('Normal', mu=0, sigma=1) or "
        f"pm.Normal.dist(0, 1), not {value!r}."
    )


def merged(defaults: Mapping[str, Prior], given: Mapping[str, Prior]) -> FrozenMap:
    check_names(given, defaults)
    return FrozenMap({**defaults, **given})


def check_names(given: Collection[str], valid: Collection[str]) -> None:
    if unknown := [name for name in given if name not in valid]:
        raise ValueError(
            f"This model has no prior named {listing(unknown)}. Its priors are "
            f"{listing(valid, 40)}."
        )


def arguments(prior: Prior, name: str, shape: tuple[int, ...]) -> dict[str, Floats]:
    """Return the prior's parameters, broadcast to the shape of the parameter `name`."""
    try:
        return {
            key: np.broadcast_to(value, shape).copy() for key, value in prior.parameters.items()
        }
    except ValueError:
        raise ValueError(f"The prior of {name} must fit its shape, {shape}.") from None


def variable(
    prior: Prior, name: str, dims: tuple[str, ...] = (), positive: bool = False, **options: Any
) -> TensorVariable:
    """Add a random variable with this prior to the current graph."""
    if positive and support(prior)[0] < 0:
        raise ValueError(
            f"{name} is positive, so it needs a prior such as HalfNormal or LogNormal."
        )
    shape = tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)
    return shaped_variable(prior, name, shape, dims, **options)


def shaped_variable(
    prior: Prior, name: str, shape: tuple[int, ...], dims: tuple[str, ...] = (), **options: Any
) -> TensorVariable:
    family = getattr(pm, prior.distribution)
    return family(name, **arguments(prior, name, shape), shape=shape, dims=dims or None, **options)


def log_density(
    prior: Prior, name: str, value: TensorVariable, shape: tuple[int, ...]
) -> TensorVariable:
    """Return the prior's summed log density at a symbolic value."""
    family = getattr(pm, prior.distribution)
    return pm.logp(family.dist(**arguments(prior, name, shape)), value).sum()


def support(prior: Prior) -> tuple[float, float]:
    if "lower" in prior.parameters:
        return np.min(prior.parameters["lower"]), np.max(prior.parameters["upper"])
    if prior.distribution in _ON_ALL_NUMBERS:
        return -math.inf, math.inf
    return 0.0, 1.0 if prior.distribution == "Beta" else math.inf


def inside(prior: Prior, values: Floats) -> Floats:
    """Move starting values into the prior's support."""
    lowest, highest = support(prior)
    low = np.asarray(prior.parameters.get("lower", lowest))
    high = np.asarray(prior.parameters.get("upper", highest))
    margin = np.minimum(_MARGIN * (high - low), _MARGIN * np.abs(values) + _LEAST_MARGIN)
    return np.where(values <= low, low + margin, np.where(values >= high, high - margin, values))


class _LogScaleForm(NamedTuple):
    """log p(u) = -precision (u - mean)^2 / 2 + slope u - rate exp(power u), for u = log(value)."""

    mean: Floats | float = 0
    precision: Floats | float = 0
    slope: Floats | float = 0
    rate: Floats | float = 0
    power: float = 0


def log_scale_rows(prior: Prior, name: str, shape: tuple[int, ...]) -> Floats | None:
    """Return the kernels' form of a positive parameter's prior, or None if they have none."""
    given = arguments(prior, name, shape)
    match prior.distribution:
        case "LogNormal":
            form = _LogScaleForm(mean=given["mu"], precision=given["sigma"] ** -2)
        case "HalfNormal":
            form = _LogScaleForm(slope=1, rate=0.5 / given["sigma"] ** 2, power=2)
        case "Exponential":
            form = _LogScaleForm(slope=1, rate=given["lam"], power=1)
        case "Gamma":
            form = _LogScaleForm(slope=given["alpha"], rate=given["beta"], power=1)
        case "InverseGamma":
            form = _LogScaleForm(slope=-given["alpha"], rate=given["beta"], power=-1)
        case _:
            return None
    return np.stack(np.broadcast_arrays(*form), axis=-1).reshape(-1, len(form)).astype(float)
