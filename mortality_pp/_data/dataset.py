"""The standard form of mortality data."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError, listing
from .ages import spacing, whole_if_possible
from .limits import check_grid
from .tidy import MEASURES, from_frame

# Attributes that mark a user's own variable, and a population's label, in a fit's data.
_FURTHER = "is_further"
_LABEL = "is_label"


def describe_cell(flags: Any) -> str:
    """Name the first cell that is flagged."""
    place = np.unravel_index(int(np.argmax(flags.values)), flags.shape)
    return ", ".join(
        f"{dim} {flags[dim].values[i]}" for dim, i in zip(flags.dims, place, strict=True)
    )


def keys_of(data: xr.Dataset | xr.DataArray) -> list[str]:
    """Return the dimensions that tell populations apart."""
    own = ("chain", "draw", "age", "year", "cohort")
    cells = without_further_variables(data) if isinstance(data, xr.Dataset) else data
    return [str(dim) for dim in cells.sizes if dim not in own]


def time_of(data: xr.Dataset | xr.DataArray) -> str:
    """Name the axis that a forecast continues. A cohort index does not make it `cohort`."""
    return "cohort" if "cohort" in data.dims and "year" not in data.dims else "year"


def _checked_axis(data: xr.Dataset, dim: str) -> xr.Dataset:
    if dim not in data.coords:
        raise DataError(f"The dimension {dim!r} has no labels. Add them with assign_coords.")
    labels = data[dim].values
    if labels.dtype.kind not in "iuf" or not np.isfinite(labels).all():
        raise DataError(f"The {dim} labels must be numbers, not {listing(map(repr, labels), 3)}.")
    if not labels.size:
        raise DataError(f"The data hold no {dim}s. Check the selection.")
    index = data.indexes[dim]
    if not index.is_unique:
        raise DataError(f"The data repeat {dim} {listing(index[index.duplicated()])}. Keep one.")
    data = data.assign_coords({dim: whole_if_possible(labels)})
    return data if index.is_monotonic_increasing else data.sortby(dim)


def _checked_widths(data: xr.Dataset) -> xr.Dataset:
    ages = data["age"].values
    if ages[0] < 0:
        raise DataError(f"Age {ages[0]} is negative.")
    if "age_width" not in data.coords:
        return data.assign_coords(age_width=("age", spacing(ages)))
    widths = data["age_width"].broadcast_like(data["age"]).values.astype(float)
    wrong = ~(widths > 0) | (ages + widths > np.append(ages[1:], np.inf) + 1e-9)
    if wrong.any():
        raise DataError(
            f"The age group at {ages[wrong][0]} has width {widths[wrong][0]:g}, so it is empty "
            "or overlaps the next. Correct the ages or age_width."
        )
    return data.assign_coords(age_width=("age", widths))


def _checked_values(values: xr.DataArray) -> xr.DataArray:
    if values.dtype.kind not in "iufb":
        try:
            values = values.astype(float)
        except (TypeError, ValueError):
            raise DataError(f"{values.name} must hold numbers, not text.") from None
    wrong = np.isinf(values) if values.name == "offset" else np.isinf(values) | (values < 0)
    if wrong.any():
        raise DataError(
            f"{values.name} is negative or infinite at {describe_cell(wrong)}. "
            "Correct it, or leave the cell empty."
        )
    return values.astype(float)


def further_variables(data: xr.Dataset) -> list[str]:
    """Name the user's own variables, such as covariates."""
    return [str(name) for name, values in data.items() if _FURTHER in values.attrs]


def without_further_variables(data: xr.Dataset) -> xr.Dataset:
    """Drop them, and any dimension that they alone have."""
    further = further_variables(data)
    return data[[name for name in data.data_vars if name not in further]] if further else data


def with_labels_as_variables(data: xr.Dataset) -> xr.Dataset:
    """Mark and demote coordinates such as sex="male", on which PyMC 5 would crash."""
    labels = {name: each.variable.copy() for name, each in data.coords.items() if not each.ndim}
    for label in labels.values():
        label.attrs[_LABEL] = 1
    return data.drop_vars(labels).assign(labels)


def with_labels_as_coords(data: xr.Dataset) -> xr.Dataset:
    marked = [name for name, values in data.items() if _LABEL in values.attrs]
    return data.drop_vars(marked).assign_coords({name: data[name].values for name in marked})


def as_dataset(data: xr.Dataset | pd.DataFrame, further: bool = False) -> xr.Dataset:
    """Check data and return them sorted, with `age_width`, as (age, year or cohort, keys).

    Other variables than the measures are dropped, unless `further` keeps them.
    """
    if isinstance(data, pd.DataFrame):
        data = from_frame(data)
    if not isinstance(data, xr.Dataset):
        raise DataError(
            f"Data must be an xarray.Dataset or a tidy pandas.DataFrame, not "
            f"{type(data).__name__}. Use mortality_pp.read for a file."
        )
    data = with_labels_as_coords(data)
    if "age_width" in data.data_vars:
        data = data.set_coords("age_width")
    if not ({"deaths", "exposure"} <= set(data.data_vars) or "mx" in data.data_vars):
        raise DataError(
            "Data need the variables deaths and exposure, or mx; these have "
            f"{listing(data.data_vars) or 'none'}. Rename or add them."
        )
    others = data[[name for name in data.data_vars if further and name not in MEASURES]]
    data = data[[name for name in MEASURES if name in data.data_vars]]
    if "age" not in data.dims:
        raise DataError(f"Data need an 'age' dimension; these have {listing(data.dims) or 'none'}.")
    axes = [dim for dim in ("age", "year", "cohort") if dim in data.dims]
    for dim in axes:
        data = _checked_axis(data, dim)
    check_grid({str(dim): size for dim, size in data.sizes.items()}, "The data")
    if clash := {"chain", "draw"} & set(data.dims):
        raise DataError(
            f"The data have a dimension called {listing(clash)}, which fits need for "
            "themselves. Rename it."
        )
    (data,) = xr.broadcast(_checked_widths(data))
    data = data.transpose(*axes, ...)
    data = data.assign({name: _checked_values(data[name]) for name in data.data_vars})
    for name, values in others.reindex_like(data).items():
        in_order = values.transpose(*axes, ..., missing_dims="ignore")
        data[name] = in_order.drop_vars(list(data.coords), errors="ignore").assign_attrs(
            {_FURTHER: 1}
        )
    return data


def one_population(data: xr.Dataset, model: str) -> xr.Dataset:
    """Drop keys that have a single value, and refuse several populations."""
    for key in keys_of(data):
        labels = data[key].values.tolist()
        if len(labels) != 1:
            raise DataError(
                f"{model} fits one population, but {key} has {len(labels)} values "
                f"({listing(labels)}). Select one, as in data.sel({key}={[*labels, ...][0]!r}), "
                "fit each with fit_many, or fit them together with LiLee."
            )
        data = data.squeeze(key)
    return data


def observed_rates(data: xr.Dataset) -> xr.DataArray:
    """Return crude central rates, with NaN where there is no exposure."""
    if "deaths" in data and "exposure" in data:
        return (data["deaths"] / data["exposure"].where(data["exposure"] > 0)).rename("mx")
    return data["mx"]


def cell_weights(data: xr.Dataset) -> xr.DataArray:
    """Return the user's weights, with 0 for cells that are empty or have no exposure."""
    usable = observed_rates(data).notnull()
    return (usable * data["weight"].fillna(0) if "weight" in data else usable).astype(float)


def split(data: xr.Dataset, dims: Sequence[str]) -> Iterator[tuple[tuple[Any, ...], xr.Dataset]]:
    """Yield the labels and data of each combination along `dims` that is not wholly empty."""
    for places in np.ndindex(*(data.sizes[dim] for dim in dims)):
        part = data.isel(dict(zip(dims, places, strict=True)))
        if not dims or any(
            values.notnull().any() for values in without_further_variables(part).values()
        ):
            yield tuple(part[dim].item() for dim in dims), part
