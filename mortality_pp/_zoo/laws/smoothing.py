"""Fitting a law to many curves of rates."""

import math

import numpy as np
import xarray as xr

from ..._errors import FitWarning, warn
from ..._numerics.jit import Floats
from . import kernel
from .classical import LawLikelihood
from .model import MortalityLaw

# The typical curve is smoother than the others, which would crawl from so small a variance.
_LEAST_FIRST_VARIANCE = 1e-4
# Only the curve is returned, so a bound matters if it multiplies the curve's error by this.
_SPOILING = 1.5


def smoothed(model: MortalityLaw, mx: Floats, ages: xr.DataArray) -> tuple[Floats, int]:
    """Fit (curve, age) by least squares on log rates; also count the fits that did not converge.

    A search fits the typical curve, and each of the others starts from its result.
    """
    if model._engine is not model:
        raise TypeError(
            f"{type(model).__name__} changes the law's graph, which smooth does not use. Give a "
            "MortalityLaw with your own formula."
        )
    typical = xr.Dataset({"mx": ages.copy(data=np.exp(np.log(mx).mean(axis=0)))})
    problem = model._problem(model._prepare(typical))
    likelihood = LawLikelihood(problem, model.constrained)
    best = likelihood.maximum()

    # At the best variance, the log-likelihood is -ages * log(root mean square error).
    pressures = likelihood.pressures(best.parameters)
    if pressures and pressures[0].gain > ages.size * math.log(_SPOILING):
        warn(
            f"The law fits badly because {pressures[0].name} is held at its bound, "
            f"{pressures[0].bound:g}. Give MortalityLaw({model.name!r}, constrained=False).",
            FitWarning,
        )

    start = best.parameters | {"sigma2": max(best.parameters["sigma2"], _LEAST_FIRST_VARIANCE)}
    fits = [best] if len(mx) == 1 else [likelihood.maximum(start, np.log(row)) for row in mx]
    values = np.array([[fit.parameters[name] for name in problem.law_names] for fit in fits])
    failures = sum(not fit.converged for fit in fits)
    return kernel.rates(problem.target.curve, values), failures
