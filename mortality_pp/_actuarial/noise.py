"""The noise that new data would show about a closed table."""

import numpy as np
import xarray as xr

from .._data.dataset import describe_cell
from .._errors import DataError, listing
from .schedule import Array


def _by_cell(name: str, given: float | xr.DataArray, mx: xr.DataArray) -> Array:
    """Spread a positive quantity over the cells of `mx`; older ages take its last value."""
    if np.ndim(given) and not isinstance(given, xr.DataArray):
        raise TypeError(f"{name} must be a number or a DataArray, not {type(given).__name__}.")
    values = xr.DataArray(given).reset_coords(drop=True)
    if foreign := set(values.dims) - set(mx.dims):
        raise DataError(f"{name} varies by {listing(foreign)}, but the rates do not. Select one.")
    if "age" in values.indexes:
        ages = np.minimum(mx["age"].values, values["age"].values.max())
        values = values.reindex(age=ages).assign_coords(age=mx["age"].values)
    values = values.reindex_like(mx).broadcast_like(mx).transpose(*mx.dims)
    unusable = ~((values > 0) & (values < np.inf))
    if unusable.any():
        raise DataError(
            f"{name} must be a positive number, but is not at {describe_cell(unusable)}."
        )
    return values.values


def with_noise(
    mx: xr.DataArray,
    exposure: float | xr.DataArray | None,
    sigma: float | xr.DataArray | None,
    rng: np.random.Generator,
) -> xr.DataArray:
    """Return crude rates for an `exposure`, or rates times lognormal noise of sd `sigma`."""
    if exposure is not None and sigma is not None:
        raise ValueError("Give either exposure or sigma: they are two models of the same noise.")
    if exposure is not None:
        if (mx < 0).any():
            raise DataError(
                f"The rate at {describe_cell(mx < 0)} is negative, so it has no deaths."
            )
        lived = _by_cell("exposure", exposure, mx)
        noisy = rng.poisson(mx.values * lived) / lived
    elif sigma is not None:
        noisy = mx.values * np.exp(rng.normal(0, _by_cell("sigma", sigma, mx)))
    else:
        return mx
    # An open group without deaths would live for ever, so it keeps the curve's rate.
    return mx.copy(data=noisy).where(np.isfinite(mx["age_width"]), mx)
