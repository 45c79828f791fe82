"""Fitting a law to many curves of rates."""

import numpy as np
import xarray as xr

from ..._numerics.jit import Floats
from . import kernel
from .model import MortalityLaw


def smoothed(model: MortalityLaw, mx: Floats, ages: xr.DataArray) -> tuple[Floats, int]:
    """Fit (curve, age) by least squares on log rates; also count the fits that did not converge.

    A search fits the typical curve, and each of the others starts from its result.
    """
    typical = xr.Dataset({"mx": ages.copy(data=np.exp(np.log(mx).mean(axis=0)))})
    problem = model._problem(model._prepare(typical))
    start, converged = problem.maximum()
    start["sigma2"] = np.maximum(start["sigma2"], 1e-4)
    fits = (
        [(start, converged)]
        if len(mx) == 1
        else [problem.maximum(start, np.log(row)) for row in mx]
    )
    draws = np.array([list(parameters.values())[:-1] for parameters, _ in fits])
    return kernel.rates(problem.target.curve, draws), sum(not converged for _, converged in fits)
