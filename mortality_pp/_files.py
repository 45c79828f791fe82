"""Writing files so that a reader never sees half of one."""

import hashlib
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` only if the block succeeds."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    scratch = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _stem(labels: tuple[object, ...]) -> str:
    """Turn labels into part of a file name. Labels that had to change get a checksum."""
    texts = [str(label) for label in labels]
    safe = [re.sub(r"[^\w-]|_", "-", text, flags=re.ASCII).strip("-")[:40] for text in texts]
    suffix = "" if safe == texts else "-" + hashlib.sha256(repr(texts).encode()).hexdigest()[:8]
    return "_".join(safe) + suffix


def unique_stems(
    prefix: str, populations: Iterable[tuple[object, ...]]
) -> dict[tuple[object, ...], str]:
    """Name each population's file, apart from the others even where letter case is ignored."""
    stems, taken = {}, set()
    for labels in populations:
        stem = f"{prefix}_{_stem(labels)}" if labels else prefix
        while stem.lower() in taken:
            stem += "_"
        taken.add(stem.lower())
        stems[labels] = stem
    return stems
