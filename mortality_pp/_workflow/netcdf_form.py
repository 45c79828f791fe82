"""Datasets in a form that netCDF holds faithfully, and back.

netCDF has numbers and text. Whatever else a user's data bring along, such as an attribute
that is None or a key that is stacked, is described in an attribute of JSON.
"""

import datetime
import json
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

Json: TypeAlias = Any
Attrs: TypeAlias = Mapping[Hashable, object]

_OTHER_ATTRS = "mortality_pp_attrs"
_LABELS = "mortality_pp_labels"
_LAYOUT = "mortality_pp_layout"

# HDF5 keeps these names for itself, or xarray would act on them and change the values.
_RESERVED_NAMES = {
    *("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"),
    *("scale_factor", "add_offset", "missing_value", "dtype", "coordinates", "calendar"),
}


def _to_json(value: object) -> Json:
    """Tag what JSON has no type for. Any other object is kept as its text."""
    match value:
        case np.datetime64():
            return _to_json(pd.Timestamp(value))
        case np.generic():
            return _to_json(value.item())
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [_to_json(item) for item in value]
        case tuple():
            return {"tuple": _to_json(list(value))}
        case np.ndarray():
            return {"array": _to_json(value.tolist())}
        case Mapping():
            return {"dict": _to_json([[key, item] for key, item in value.items()])}
        case datetime.datetime():
            return {"time": value.isoformat()}
        case datetime.date():
            return {"date": value.isoformat()}
        case pd.Period():
            return {"period": [str(value), value.freqstr]}
        case pd.Interval():
            return {"interval": _to_json([value.left, value.right, value.closed])}
    return str(value)


def _from_json(stored: Json) -> Any:
    match stored:
        case list():
            return [_from_json(item) for item in stored]
        case {"tuple": items}:
            return tuple(_from_json(items))
        case {"array": items}:
            return np.array(_from_json(items))
        case {"dict": pairs}:
            return dict(_from_json(pairs))
        case {"time": text}:
            return pd.Timestamp(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"period": [text, frequency]}:
            return pd.Period(text, frequency)
        case {"interval": parts}:
            return pd.Interval(*_from_json(parts))
    return stored


def _described(value: object) -> str:
    return json.dumps(_to_json(value))


def _read(description: str) -> Any:
    return _from_json(json.loads(description))


def _is_plain_attr(name: Hashable, value: object) -> bool:
    """Say whether netCDF gives this attribute back as it is, and leaves the values alone."""
    if not isinstance(name, str) or not name[:1].isalpha() or not name.isprintable():
        return False
    if name in _RESERVED_NAMES:
        return False
    if isinstance(value, str):
        makes_dates = name == "units" and "since" in value
        return value.isprintable() and not makes_dates
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "iuf" and value.ndim == 1 and value.size > 1
    return isinstance(value, int | float | np.number) and np.asarray(value).dtype.kind in "iuf"


def stored_attrs(attrs: Attrs) -> dict[Hashable, object]:
    plain = {name: value for name, value in attrs.items() if _is_plain_attr(name, value)}
    others = {name: value for name, value in attrs.items() if name not in plain}
    return {**plain, _OTHER_ATTRS: _described(others)} if others else plain


def restored_attrs(attrs: Attrs) -> dict[Hashable, object]:
    plain = dict(attrs)
    others = _read(str(plain.pop(_OTHER_ATTRS))) if _OTHER_ATTRS in plain else {}
    return {**plain, **others}


def _stored_variable(variable: xr.Variable) -> xr.Variable:
    """Write labels that are neither numbers nor text as text, and describe each one once."""
    values = np.asarray(variable.values)
    attrs = stored_attrs(variable.attrs)
    if values.dtype != object or all(isinstance(each, str) for each in values.flat):
        return xr.Variable(variable.dims, values, attrs)
    # Descriptions tell apart labels that print alike, such as 1 and "1".
    descriptions = [_described(each) for each in values.flat]
    labels = {}
    texts = {}
    for description in dict.fromkeys(descriptions):
        label = _read(description)
        text = str(label)
        while text in labels:
            text += "'"
        labels[text] = label
        texts[description] = text
    as_text = np.array([texts[each] for each in descriptions]).reshape(values.shape)
    return xr.Variable(variable.dims, as_text, {**attrs, _LABELS: _described(labels)})


def _restored_variable(variable: xr.Variable, is_coord: bool) -> xr.Variable:
    values = variable.values
    attrs = restored_attrs(variable.attrs)
    if _LABELS in attrs:
        labels = _read(str(attrs.pop(_LABELS)))
        objects = np.fromiter((labels[text] for text in values.flat), dtype=object)
        values = objects.reshape(values.shape)
    elif is_coord and values.dtype == object:
        values = values.astype(str)
    return xr.Variable(variable.dims, values, attrs)


def _layout(group: xr.Dataset) -> dict[str, Any]:
    """Describe the stacked keys, pandas' own types, and coordinates that netCDF cannot mark."""
    stacked = {
        dim: list(index.names)
        for dim, index in group.indexes.items()
        if dim in group.dims and isinstance(index, pd.MultiIndex)
    }
    categorical = {
        name: (variable.dtype.categories.tolist(), variable.dtype.ordered)
        for name, variable in group.variables.items()
        if isinstance(variable.dtype, pd.CategoricalDtype)
    }
    typed = [
        name
        for name, variable in group.variables.items()
        if isinstance(variable.dtype, pd.IntervalDtype | pd.PeriodDtype | pd.DatetimeTZDtype)
    ]
    # netCDF lists a variable's coordinates with spaces between them.
    spaced = [
        name for name in group.coords if name not in group.dims and len(str(name).split()) > 1
    ]
    parts = {"stacked": stacked, "categorical": categorical, "typed": typed, "spaced": spaced}
    return {kind: part for kind, part in parts.items() if part}


def stored_group(group: xr.Dataset) -> xr.Dataset:
    layout = _layout(group)
    flat = group.reset_index(list(layout.get("stacked", {})))
    variables = {name: _stored_variable(variable) for name, variable in flat.variables.items()}
    coords = [name for name in flat.coords if name not in layout.get("spaced", [])]
    attrs = stored_attrs(group.attrs)
    if layout:
        attrs[_LAYOUT] = _described(layout)
    return xr.Dataset(variables, attrs=attrs).set_coords(coords)


def restored_group(stored: xr.Dataset) -> xr.Dataset:
    attrs = restored_attrs(stored.attrs)
    layout = _read(str(attrs.pop(_LAYOUT))) if _LAYOUT in attrs else {}
    coords = [*stored.coords, *layout.get("spaced", [])]
    variables = {
        name: _restored_variable(variable, is_coord=name in coords)
        for name, variable in stored.variables.items()
    }
    for name, (categories, ordered) in layout.get("categorical", {}).items():
        plain = variables[name]
        values = pd.CategoricalIndex(plain.values, categories, ordered)
        variables[name] = xr.Variable(plain.dims, values, plain.attrs)
    for name in layout.get("typed", []):
        plain = variables[name]
        variables[name] = xr.Variable(plain.dims, pd.Index(plain.values.tolist()), plain.attrs)
    group = xr.Dataset(variables, attrs=attrs).set_coords(coords)
    return group.set_index(layout["stacked"]) if "stacked" in layout else group
