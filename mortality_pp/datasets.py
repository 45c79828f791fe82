"""Data that ship with the package."""

from pathlib import Path

import xarray as xr

from ._data.files.read import read as _read

__all__ = ["denmark"]


def denmark() -> xr.Dataset:
    """Load Danish deaths and exposures by age (0-98 and 99+), year (1974-2012) and sex.

    The source is Statistics Denmark, as tabulated in the R package Epi.

    Returns
    -------
    xarray.Dataset
        `deaths` and `exposure`. Age 99 is the open group.

    Examples
    --------
    >>> dict(mpp.datasets.denmark().sizes)
    {'age': 100, 'year': 39, 'sex': 2}
    """
    package = Path(__file__).parent
    folder = package / "_bundled"
    if not folder.is_dir():  # A checkout keeps the data beside the package.
        folder = package.parent / "data"
    return _read(folder / "denmark.csv", open_age=99)
