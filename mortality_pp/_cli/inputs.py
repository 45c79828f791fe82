"""From options to data and models."""

import ast
import re
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import xarray as xr

from .._data.dataset import keys_of, split
from .._data.files.read import read
from .._errors import DataError, listing
from ..datasets import denmark

if TYPE_CHECKING:
    from .._core.model import Model


def _select(data: xr.Dataset, key: str, wanted: list[str]) -> xr.Dataset:
    dim = next((str(dim) for dim in data.dims if str(dim).lower() == key), None)
    if dim is None:
        raise DataError(f"The data have no {key!r} to select by; they have {listing(data.dims)}.")
    labels, places = [str(label) for label in data[dim].values], []
    for text in wanted:
        for value in [text] if text.lower() in map(str.lower, labels) else text.split(","):
            matches = [i for i, label in enumerate(labels) if label.lower() == value.lower()]
            if not matches:
                raise DataError(
                    f"The data have no {dim} {value!r}; they have {listing(labels, 12)}."
                )
            places += [labels.index(value)] if value in labels else matches
    return data.isel({dim: sorted(set(places))})


def given_data(options: Namespace) -> xr.Dataset:
    reading = {
        name: getattr(options, name)
        for name in ("values", "exposure", "sheet", "open_age", "decimal", "encoding")
    }
    reading["columns"] = dict(options.column) or options.columns
    if options.file is None:
        return denmark()
    return read(options.file, options.exposure_file, **reading)


def selected_data(options: Namespace) -> xr.Dataset:
    return selected(given_data(options), options)


def selected(data: xr.Dataset, options: Namespace, every_year: bool = False) -> xr.Dataset:
    for key in dict.fromkeys(key.lower() for key, _ in options.select):
        if every_year and key == "year":
            continue
        data = _select(data, key, [value for name, value in options.select if name.lower() == key])
    for dim, limits in (
        ("age", options.ages),
        ("cohort" if "cohort" in data.dims else "year", options.years),
    ):
        if limits is None or (every_year and dim == "year"):
            continue
        if dim not in data.dims:
            raise DataError(f"The data have no {dim}s to select from.")
        labels, data = data[dim].values, data.sel({dim: slice(*limits)})
        if not data.sizes[dim]:
            raise DataError(
                f"None of those {dim}s is in the data, which cover {labels[0]}-{labels[-1]}."
            )
    return data


def populations(
    data: xr.Dataset, keys: list[str] | None = None
) -> Iterator[tuple[tuple[Any, ...], xr.Dataset]]:
    """Yield each population that has data, with the labels that tell it from the others."""
    keys = keys_of(data) if keys is None else keys
    for labels, part in split(data, keys):
        yield (
            tuple(label for key, label in zip(keys, labels, strict=True) if data.sizes[key] > 1),
            part,
        )


def _bare(name: str) -> str:
    return re.sub(r"[-_ ]", "", name).lower()


def _value(node: ast.expr) -> Any:
    """Evaluate literals and calls of public specifications, and nothing else."""
    from .._core.spec import public_classes

    match node:
        case ast.Call(func=ast.Name(id=name)) if name in public_classes():
            named = {str(given.arg): _value(given.value) for given in node.keywords}
            return public_classes()[name](*map(_value, node.args), **named)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_value(item) for item in items]
        case ast.Dict(keys=keys, values=values):
            return {
                _value(key): _value(value) for key, value in zip(keys, values, strict=True) if key
            }
        case ast.Name(id=word):
            return word
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise TypeError(f"{ast.unparse(node)} is not a number, a text or a specification") from None


def chosen_model(text: str) -> "Model":
    """Build a model from its name, or from a call such as ``M7(clip=3)``."""
    from .._core.model import public_models
    from .._zoo.laws.catalogue import LAWS

    models = {_bare(name): name for name in public_models()}
    name, bracket, rest = text.strip().partition("(")
    if _bare(name) in LAWS and _bare(name) not in models:
        name, bracket, rest = "MortalityLaw", "(", f"{_bare(name)}, {rest or ')'}"
    if _bare(name) not in models:
        raise ValueError(
            f"There is no model {name!r}. Choose from {', '.join(sorted(models.values()))}."
        )
    try:
        model = _value(ast.parse(models[_bare(name)] + (bracket + rest or "()"), mode="eval").body)
    except (SyntaxError, TypeError, RecursionError) as error:
        raise ValueError(
            f'Cannot build the model {text!r}: {error}. Write it like "M8(xc=110, clip=3)".'
        ) from None
    return model
