"""The record of what reading leaves out.

Every row and column that holds numbers is used, or is named in a warning or an error. Only what
repeats the numbers that are used, such as a correct total, is merely recorded.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..._errors import DataWarning, warn

_record: ContextVar[list[str] | None] = ContextVar("omissions", default=None)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Gather a line for each thing that is left out."""
    lines: list[str] = []
    token = _record.set(lines)
    try:
        yield lines
    finally:
        _record.reset(token)


def record(source: str, what: str) -> None:
    """Note something whose absence loses nothing."""
    lines = _record.get()
    if lines is not None:
        lines.append(f"{source}: {what}")


def leave_out(source: str, what: str, remedy: str = "") -> None:
    """Warn of numbers that are not used."""
    record(source, what)
    warn(f"{source}: left out {what}. {remedy}".strip(), DataWarning)
