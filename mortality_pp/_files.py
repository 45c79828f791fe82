"""Writing files so that a reader never sees half of one, and a failure leaves nothing behind."""

import errno
import hashlib
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]
# What tells one population from the others, such as ("Denmark", "male").
Labels: TypeAlias = tuple[object, ...]

_REMEDIES = {
    errno.ENOSPC: "Free some space, or choose another place.",
    errno.EDQUOT: "Free some space, or choose another place.",
    errno.EFBIG: "Raise the limit on the size of files, or choose another place.",
}
_LONGEST_LABEL = 40


def write_failure(path: Path, error: OSError) -> OSError:
    """Return an error of the same kind that names the user's own path, and a remedy."""
    number = error.errno or errno.EIO
    cause = os.strerror(number).lower()
    remedy = _REMEDIES.get(number, "Choose another place.")
    return OSError(number, f"Cannot write {path}: {cause}. {remedy}")


def write_whole(path: PathLike, content: bytes | memoryview) -> None:
    """Write a scratch file, which takes the place of `path` only once it is complete.

    Callers build the content in memory: HDF5 crashes the process if a write of its own fails.
    """
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    scratch = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise write_failure(target, error) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def missing_folders(folder: Path) -> list[Path]:
    """Return the folder and those above it that do not exist yet, innermost first."""
    absolute = folder.absolute()
    return [path for path in (absolute, *absolute.parents) if not path.exists()]


def remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def made_folder(folder: Path) -> Iterator[None]:
    """Make a folder and its parents, and take them away again if the block fails."""
    missing = missing_folders(folder)
    try:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_failure(folder, error) from None
        yield
    except BaseException:
        remove_if_empty(missing)
        raise


def _safe(text: str) -> str:
    # An underscore is kept for joining labels.
    return re.sub(r"[^A-Za-z0-9-]", "-", text).strip("-")[:_LONGEST_LABEL]


def _stem(labels: Labels) -> str:
    """Turn labels into part of a file name. Labels that had to change get a checksum."""
    texts = [str(label) for label in labels]
    safe = [_safe(text) for text in texts]
    if safe == texts:
        return "_".join(safe)
    checksum = hashlib.sha256(repr(texts).encode()).hexdigest()[:8]
    return f"{'_'.join(safe)}-{checksum}"


def unique_stems(prefix: str, populations: Iterable[Labels]) -> dict[Labels, str]:
    """Name each population's file, apart from the others even where letter case is ignored."""
    stems = {}
    taken = set()
    for labels in populations:
        stem = f"{prefix}_{_stem(labels)}" if labels else prefix
        while stem.lower() in taken:
            stem += "_"
        taken.add(stem.lower())
        stems[labels] = stem
    return stems
