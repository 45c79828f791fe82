"""Keeping the finished pieces of long work, so that a killed run can resume."""

import hashlib
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ._errors import DataError
from ._files import PathLike, replacing
from ._version import __version__

Arrays = dict[str, Any]
_MANIFEST = "checkpoint.txt"


def checksum(*parts: object) -> str:
    """Return the SHA-256 of datasets, by their labels and values, and of plain values."""
    digest = hashlib.sha256()
    for part in parts:
        if not isinstance(part, xr.Dataset):
            digest.update(repr(part).encode())
            continue
        for name in sorted(part.variables, key=str):
            values = part[name].values
            digest.update(repr((name, part[name].dims, values.shape)).encode())
            if values.dtype.kind in "iufb":
                digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
            else:
                digest.update(repr(values.tolist()).encode())
    return digest.hexdigest()


def claim_folder(folder: PathLike, *work: object) -> Path:
    """Mark a folder as holding this work, and refuse one that holds other work."""
    path, identity = Path(folder).expanduser(), checksum(__version__, *work)
    manifest = path / _MANIFEST
    if manifest.is_file():
        if manifest.read_bytes().strip() != identity.encode():
            raise DataError(
                f"{path} holds work from other data, other settings or another version. "
                "Name a new folder, or delete this one."
            )
    elif path.is_file() or (path.is_dir() and any(path.glob("[!.]*"))):
        raise DataError(f"{path} exists and is not a checkpoint. Name a new or empty folder.")
    else:
        path.mkdir(parents=True, exist_ok=True)
        with replacing(manifest) as scratch:
            scratch.write_text(identity + "\n")
    return path


def check_seeded(folder: PathLike | None, random_seed: object) -> None:
    if folder is not None and not isinstance(random_seed, int | np.integer):
        raise ValueError("Work that can resume needs a whole number as its random_seed.")


class Checkpoint:
    """Named sets of arrays in a folder. Without a folder nothing is kept."""

    def __init__(self, folder: PathLike | None = None, *work: object):
        self._folder = None if folder is None else claim_folder(folder, *work)

    @property
    def is_kept(self) -> bool:
        return self._folder is not None

    def get(self, name: str) -> Arrays | None:
        if self._folder is None:
            return None
        try:
            with (self._folder / f"{name}.npz").open("rb") as file:
                return dict(np.load(file, allow_pickle=False))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None  # A missing or damaged piece is computed again.

    def put(self, name: str, arrays: Arrays) -> None:
        if self._folder is not None:
            with replacing(self._folder / f"{name}.npz") as scratch, scratch.open("wb") as file:
                np.savez(file, **arrays)

    def remember(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        if (arrays := self.get(name)) is None:
            self.put(name, arrays := compute())
        return arrays
