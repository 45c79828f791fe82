"""Immutable specifications, and their JSON form."""

import dataclasses
import importlib
import json
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import numpy as np

from .._errors import DataError


class FrozenMap(Mapping[Any, Any]):
    """A mapping that can be hashed and cannot be changed."""

    def __init__(self, items: Mapping[str, Any] | None = None):
        self._items = dict(items or {})

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def frozen(value: Any) -> Any:
    """Return an immutable copy, made of plain Python values."""
    if isinstance(value, Mapping):
        return FrozenMap({key: frozen(item) for key, item in value.items()})
    if isinstance(value, np.generic) or hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    return tuple(map(frozen, value)) if isinstance(value, list | tuple | range) else value


@dataclasses.dataclass(frozen=True, repr=False)
class Spec:
    """A value that a stored fit can name. Subclasses are frozen dataclasses."""

    def __post_init__(self) -> None:
        self._set(**{name: frozen(value) for name, value in self._arguments().items()})

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _arguments(self) -> dict[str, Any]:
        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
        return {field.name: getattr(self, field.name) for field in fields if field.init}

    @classmethod
    def _summary(cls) -> str:
        return " ".join((cls.__doc__ or "").split("\n\n")[0].replace("`", "").split()).split(
            " Options as in"
        )[0]

    def _repr_html_(self) -> str:
        shown = {k: v for k, v in self._arguments().items() if v not in (None, (), {})}
        rows = "".join(
            f'<tr><th>{name}</th><td style="text-align: left">'
            f"<code>{escape(repr(value))}</code></td></tr>"
            for name, value in shown.items()
        )
        return (
            f"<p><b>{escape(type(self).__name__)}</b>: "
            f"{escape(self._summary())}</p><table>{rows}</table>"
        )

    def __repr__(self) -> str:
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        given = {k: v for k, v in self._arguments().items() if v != defaults[k] and v != {}}
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in given.items())})"


def _public(name: str) -> type[Spec] | None:
    package = importlib.import_module("mortality_pp")
    found = getattr(package, name) if name in package.__all__ else None
    return found if isinstance(found, type) and issubclass(found, Spec) else None


def is_public(spec: Spec) -> bool:
    return _public(type(spec).__name__) is type(spec)


def _plain(value: Any) -> Any:
    if isinstance(value, Spec) and is_public(value):
        return {"class": type(value).__name__, **value._arguments()}
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{value!r} cannot be stored with a fit. Use numbers, text or a formula.")


def to_json(spec: Spec) -> str:
    return json.dumps(spec, default=_plain)


def from_plain(entries: dict[str, Any]) -> Any:
    """Build the public specification that `entries["class"]` names. Nothing else can be called."""
    if "class" not in entries:
        return entries
    kind = _public(str(entries["class"]))
    if kind is None:
        raise DataError(f"{entries['class']!r} is not known to this version of mortality_pp.")
    return kind(**{name: value for name, value in entries.items() if name != "class"})


def from_json(text: str) -> Any:
    return json.loads(text, object_hook=from_plain)


def public_classes() -> dict[str, type[Spec]]:
    names = importlib.import_module("mortality_pp").__all__
    return {name: kind for name in names if name[0].isupper() and (kind := _public(name))}
