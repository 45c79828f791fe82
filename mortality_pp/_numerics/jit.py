"""The one way kernels are compiled."""

import ast
import hashlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # NumPy's stubs lose the precision of floats in ordinary arithmetic.
Ints = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _imported_files(path: Path) -> Iterator[Path]:
    """Yield the package's modules that a file imports, from whichever folder."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            candidates = [base, *(base / alias.name for alias in node.names)]
            yield from (file for each in candidates if (file := each.with_suffix(".py")).is_file())


@cache
def _digest(path: Path) -> str:
    """Hash a kernel file together with all the files that it imports."""
    imported = "".join(map(_digest, _imported_files(path)))
    return hashlib.sha256(path.read_bytes() + imported.encode()).hexdigest()[:8]


def _compile(function: _Function, **options: Any) -> _Function:
    # numba's cache misses edits to a callee in another file, so the digest
    # goes into the name under which the function is cached.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename))}"
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return cast(_Function, numba.njit(**options)(function))


def kernel(function: _Function) -> _Function:
    """Compile and cache a function, keeping the order of its arithmetic."""
    return _compile(function, fastmath={"contract"})


def summing_kernel(function: _Function) -> _Function:
    """Compile and cache a function whose sums may be reordered, so that they vectorise."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def inlined(function: _Function) -> _Function:
    """Compile a scalar function into the loops that call it."""
    return _compile(function, fastmath={"contract"}, forceinline=True)


def inlined_sum(function: _Function) -> _Function:
    """Compile a sum that may be reordered into the loops that call it."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"}, forceinline=True)


def generic(function: _Function) -> _Function:
    """Compile a function that closes over a kernel. It is cached only as part of its callers."""
    return cast(_Function, numba.njit(error_model="numpy", fastmath={"contract"})(function))
