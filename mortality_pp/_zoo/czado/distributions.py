"""A prior cut to an interval, and the logarithm of a variable that has a prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..._core import priors
from ..._core.priors import Prior
from ..._numerics.jit import Floats


def _distribution(prior: Prior, name: str, shape: tuple[int, ...]) -> TensorVariable:
    family = getattr(pm, prior.distribution)
    return family.dist(**priors.arguments(prior, name, shape), shape=shape)


def cut_variable(prior: Prior, name: str, lower: float, upper: float) -> TensorVariable:
    """Add a number whose prior is cut to an interval."""
    least, most = priors.support(prior)
    if most <= lower or upper <= least:
        raise ValueError(f"The prior of {name} must allow values between {lower} and {upper}.")
    if lower <= least and most <= upper:
        return priors.variable(prior, name)
    bounds = {"lower": max(lower, least), "upper": min(upper, most)}
    if prior.distribution in ("Normal", "TruncatedNormal"):
        return pm.TruncatedNormal(name, **priors.arguments(prior, name, ()) | bounds)
    return pm.Truncated(name, _distribution(prior, name, ()), **bounds)


def _log_gamma_density(
    value: TensorVariable, shape: TensorVariable, rate: TensorVariable
) -> TensorVariable:
    return shape * (value + pt.log(rate)) - rate * pt.exp(value) - pt.gammaln(shape)


def _log_gamma_draw(
    shape: Floats, rate: Floats, rng: np.random.Generator, size: tuple[int, ...]
) -> Floats:
    """Use Gamma(a) = Gamma(a + 1) U^(1 / a), since with a small shape a plain draw rounds to 0."""
    log_uniform = -rng.standard_exponential(size)
    return np.log(rng.gamma(shape + 1, 1 / rate, size)) + log_uniform / shape


def log_variable(prior: Prior, name: str, dims: str) -> TensorVariable:
    """Add a vector whose exponential has this prior, cut to positive numbers."""
    prior_name = f"exp_{name}"
    shape = (len(pm.modelcontext(None).coords[dims]),)
    if prior.distribution == "Gamma":
        given = priors.arguments(prior, prior_name, shape)
        return pm.CustomDist(
            name,
            given["alpha"],
            given["beta"],
            logp=_log_gamma_density,
            random=_log_gamma_draw,
            class_name="LogGamma",
            shape=shape,
            dims=dims,
        )

    def logarithm(size: TensorVariable) -> TensorVariable:
        positive = _distribution(prior, prior_name, shape)
        if priors.support(prior)[0] < 0:
            positive = pm.Truncated.dist(positive, lower=0, shape=shape)
        return pt.log(positive)

    def log_density(value: TensorVariable) -> TensorVariable:
        return pm.logp(_distribution(prior, prior_name, shape), pt.exp(value)) + value

    return pm.CustomDist(name, dist=logarithm, logp=log_density, shape=shape, dims=dims)
