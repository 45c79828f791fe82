"""Smoothing any rates by a law."""

import dataclasses
import math

import numpy as np
import xarray as xr

from .._actuarial.given_rates import Rates, as_rates
from .._data.dataset import describe_cell
from .._errors import ConvergenceWarning, DataError, warn
from .._zoo.laws.model import MortalityLaw
from .._zoo.laws.smoothing import smoothed


def smooth(mx: Rates, law: str | MortalityLaw) -> xr.DataArray:
    """Replace each curve of rates by the law that is closest to it in log rates.

    Parameters
    ----------
    mx : xarray.DataArray, pandas.Series or data
        Central death rates. Every draw, year and population gets its own least-squares
        fit, which takes a fraction of a millisecond; thin a large forecast with `paths`.
    law : str or MortalityLaw
        A law's name or formula, or a specification.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> mx = mpp.forecast(mpp.LeeCarter().fit(data, method="mle"), 10, central=True)
    >>> bool((mpp.smooth(mx, "makeham").diff("age") > 0).all())
    True
    """
    model = MortalityLaw(law) if isinstance(law, str) else law
    if not isinstance(model, MortalityLaw):
        raise TypeError(f"law must be a name such as 'makeham', or a MortalityLaw, not {law!r}.")
    model = dataclasses.replace(model, likelihood="lognormal")
    mx = as_rates(mx)
    if (unsound := ~((mx > 0) & (mx < np.inf))).any():
        raise DataError(
            f"The rate at {describe_cell(unsound)} is not a positive number, so it has no "
            "logarithm to smooth. Fit a MortalityLaw to the deaths instead."
        )
    sample = [dim for dim in ("chain", "draw") if dim in mx.dims]
    ordered = mx.transpose(..., *sample, "age")
    age_labels = {name: mx[name].variable for name in ("age", "age_width")}
    ages = xr.DataArray(mx["age"].values, coords=age_labels, dims="age")
    draws = math.prod(mx.sizes[dim] for dim in sample)
    # A block holds all the draws of one year and population.
    blocks = ordered.values.reshape(-1, draws, ages.size)
    curves, failures = zip(*(smoothed(model, block, ages) for block in blocks), strict=True)
    if sum(failures):
        warn(
            f"{sum(failures)} of {mx.size // ages.size} fits of the law stopped before they "
            "converged. Their curves are still smooth; a simpler law would converge.",
            ConvergenceWarning,
        )
    return ordered.copy(data=np.reshape(curves, ordered.shape)).transpose(*mx.dims)
