"""The arguments of `read`, as its steps need them."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Options:
    """`chosen` holds the user's names for columns, and `time` says what a matrix's years are."""

    chosen: Mapping[str, str] = field(default_factory=dict)
    time: str | None = None
    values: str | None = None
    exposure: str | None = None
    select: Mapping[str, object] = field(default_factory=dict)
    sheet: str | None = None
    open_age: float | None = None
    decimal: str | None = None
    encoding: str | None = None
