"""The package's errors and warnings."""

import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path
from typing import NamedTuple


class DataError(ValueError):
    """Data or a file cannot be used. The message names the place, the cause and the remedy."""


class DataWarning(UserWarning):
    """Some of the data were treated specially, as the message says."""


class ConvergenceWarning(UserWarning):
    """A sampler or an optimiser did not reach a result that can be trusted."""


class FitWarning(UserWarning):
    """A fit has converged, but to something that its user may not expect."""


class SamplerWarning(UserWarning):
    """A fit uses a slower sampler than the model's own."""


class Note(NamedTuple):
    """A warning that was gathered, to be given later or elsewhere."""

    category: type[Warning]
    message: str


_notes: ContextVar[list[Note] | None] = ContextVar("notes", default=None)


@contextmanager
def collected() -> Iterator[list[Note]]:
    """Gather the package's warnings in place of giving them; a filter is not thread-safe."""
    notes: list[Note] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's own code."""
    if (notes := _notes.get()) is not None:
        notes.append(Note(category, message))
        return
    package = str(Path(__file__).parent)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join the first few items for a message."""
    words = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def spans(years: Sequence[int]) -> str:
    """Write sorted years as runs, such as "1918, 1940-1945"."""
    firsts = [year for year in years if year - 1 not in years]
    lasts = [year for year in years if year + 1 not in years]
    runs = zip(firsts, lasts, strict=True)
    return ", ".join(f"{first}-{last}" if last > first else str(first) for first, last in runs)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        valid = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {valid}, not {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_probability(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
