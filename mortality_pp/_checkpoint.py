"""Keeping the finished pieces of long work, so that a killed run can resume."""

import hashlib
import io
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ._errors import DataError
from ._files import PathLike, made_folder, missing_folders, remove_if_empty, write_whole
from ._version import __version__

Arrays: TypeAlias = dict[str, Any]  # Arrays, or whatever NumPy turns into one.
_MANIFEST = "checkpoint.txt"


def _as_bytes(values: NDArray) -> bytes:
    """Return the same bytes for the same values, whatever their type or kind of NaN."""
    if values.dtype.kind in "iufb":
        return np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes()
    return repr(values.tolist()).encode()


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
            digest.update(_as_bytes(values))
    return digest.hexdigest()


def _check_holds(folder: Path, identity: bytes) -> None:
    if (folder / _MANIFEST).read_bytes().strip() != identity:
        raise DataError(
            f"{folder} holds work from other data, other settings or another version. "
            "Name a new folder, or delete this one."
        )


def _claim(folder: Path, identity: bytes) -> None:
    if folder.is_file() or (folder.is_dir() and any(folder.glob("[!.]*"))):
        raise DataError(f"{folder} exists and is not a checkpoint. Name a new or empty folder.")
    with made_folder(folder):
        write_whole(folder / _MANIFEST, identity + b"\n")


def check_seeded(folder: PathLike | None, random_seed: object) -> None:
    if folder is not None and not isinstance(random_seed, int | np.integer):
        raise ValueError("Work that can resume needs a whole number as its random_seed.")


class Checkpoint:
    """Pieces of this `work` in a folder, which may hold no other. Without one nothing is kept."""

    def __init__(self, folder: PathLike | None = None, *work: object):
        self._folder = None if folder is None else Path(folder).expanduser()
        self._is_new = False
        if self._folder is None:
            return
        self._new_folders = missing_folders(self._folder)
        identity = checksum(__version__, *work).encode()
        if (self._folder / _MANIFEST).is_file():
            _check_holds(self._folder, identity)
        else:
            _claim(self._folder, identity)
            self._is_new = True

    @property
    def is_kept(self) -> bool:
        return self._folder is not None

    def path_of(self, file_name: str) -> Path:
        assert self._folder is not None
        return self._folder / file_name

    def write(self, path: Path, content: bytes | memoryview) -> None:
        """Keep one piece. If not even the first can be written, the folder is left as it was."""
        try:
            write_whole(path, content)
        except OSError:
            if self._is_new:
                path.with_name(_MANIFEST).unlink(missing_ok=True)
                remove_if_empty(self._new_folders)
            raise
        self._is_new = False

    def get(self, name: str) -> Arrays | None:
        if self._folder is None:
            return None
        try:
            with self.path_of(f"{name}.npz").open("rb") as file:
                return dict(np.load(file, allow_pickle=False))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None  # A missing or damaged piece is computed again.

    def put(self, name: str, arrays: Arrays) -> None:
        if self._folder is not None:
            content = io.BytesIO()
            np.savez(content, **arrays)
            self.write(self.path_of(f"{name}.npz"), content.getbuffer())

    def remember(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        arrays = self.get(name)
        if arrays is None:
            arrays = compute()
            self.put(name, arrays)
        return arrays
