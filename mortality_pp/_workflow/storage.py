"""Fits as netCDF files."""

from pathlib import Path

import numpy as np
import xarray as xr

from .._compat import Fit, groups_of, make_fit
from .._core.engine import Fitted
from .._core.spec import ClassNotDefined, is_public
from .._data.limits import MOST_RESULT_VALUES
from .._errors import DataError
from .._files import PathLike, replacing
from .._version import FORMAT_VERSION


def save(fit: Fit, path: PathLike) -> None:
    """Write a fit to one netCDF file, which `load` and plain ArviZ can read.

    A file already at `path` is replaced only once the new one is complete.

    Parameters
    ----------
    fit
        The result of a model's `fit`, with any groups added since.
    path : path

    Examples
    --------
    >>> fit = mpp.LeeCarter().fit(mpp.datasets.denmark().sel(sex="male"), method="mle")
    >>> mpp.save(fit, "fit.nc")
    """
    _check_usable(fit)
    groups = {name: group.drop_encoding() for name, group in groups_of(fit).items()}
    # Checksums turn a damaged number into an error on loading.
    encoding = {
        f"/{name}": {
            k: {"fletcher32": True}
            for k, v in group.items()
            if v.ndim and v.size and v.dtype.kind == "f"
        }
        for name, group in groups.items()
    }
    root = xr.Dataset(attrs={**fit.attrs, "format_version": FORMAT_VERSION})
    with replacing(path) as scratch:
        tree = xr.DataTree.from_dict({"/": root, **groups})
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


def _check_header(tree: xr.DataTree) -> None:
    attrs = tree["posterior"].attrs if "posterior" in tree.children else {}
    if "model" not in attrs or "format_version" not in attrs:
        raise DataError("it is a netCDF file, but not a fit from mortality_pp")
    version = max(int(attrs["format_version"]), int(tree.attrs.get("format_version", 0)))
    if version > FORMAT_VERSION:
        raise DataError(
            f"it has the newer format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade mortality_pp"
        )
    if tree.nbytes > 16 * MOST_RESULT_VALUES:
        raise DataError(f"it would take {tree.nbytes / 1e9:,.0f} GB of memory")


def _with_plain_text(group: xr.Dataset) -> xr.Dataset:
    text = {k: v.variable.astype(str) for k, v in group.coords.items() if v.dtype == object}
    return group.assign_coords(text).drop_encoding()


def _check_usable(fit: Fit) -> None:
    try:
        fitted = Fitted.of(fit)
    except ClassNotDefined:
        return  # The draws still open, and whatever needs the class will say so.
    if is_public(fitted.model._spec):  # A user's own code runs only when it is called for.
        fitted.model._rates(fitted.take(np.zeros(1, dtype=int)), None)


def load(path: PathLike) -> Fit:
    """Read a fit that `save` wrote, under any release up to this one. It runs no stored code.

    A fit of your own model needs that class to be defined, except for its bare draws.

    Parameters
    ----------
    path : path

    Returns
    -------
    arviz.InferenceData, or xarray.DataTree under ArviZ 1
        The fit, wholly in memory.

    Raises
    ------
    DataError
        If the file is missing, damaged, not a fit, or of a newer format.

    Examples
    --------
    >>> fit = mpp.LeeCarter().fit(mpp.datasets.denmark().sel(sex="male"), method="mle")
    >>> mpp.save(fit, "fit.nc")
    >>> mpp.rates(mpp.load("fit.nc")).equals(mpp.rates(fit))
    True
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"Cannot load {path}: there is no such file. Check the path.")
    try:
        with xr.open_datatree(file.resolve(), engine="h5netcdf", phony_dims="access") as tree:
            _check_header(tree)
            groups = {
                k: _with_plain_text(node.to_dataset().load()) for k, node in tree.children.items()
            }
            fit = make_fit(groups)
            fit.attrs.update({k: v for k, v in tree.attrs.items() if k != "format_version"})
        _check_usable(fit)
    except DataError as error:
        raise DataError(f"Cannot load {path}: {str(error).rstrip('.')}.") from None
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        RuntimeError,
        AttributeError,
        IndexError,
    ) as error:
        raise DataError(
            f"Cannot load {path}: it is truncated, damaged or not a saved fit ({error}). "
            "Copy or save it again."
        ) from None
    return fit
