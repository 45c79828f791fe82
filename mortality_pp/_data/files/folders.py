"""A folder of the Human Mortality Database's files, by country or by kind."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from ..._errors import DataError, listing
from . import omissions
from .labels import is_selected

_HMD_NAME = re.compile(r"(?:(.+)[._])?(Deaths|Exposures|Mx)_(\d+)x(\d+)\.(?:txt|csv)", re.I)
_DEEPEST = 3
# The first of these that a country has is read.
_SETS_OF_KINDS = (
    ("deaths", "exposures"),
    ("mx", "exposures"),
    ("mx",),
    ("deaths",),
    ("exposures",),
)


class _File(NamedTuple):
    path: Path
    country: str
    kind: str
    grouping: tuple[int, int]


def _hmd_files(folder: Path) -> list[_File]:
    paths = [
        path for depth in range(_DEEPEST + 1) for path in folder.glob("*/" * depth + "*_*x*.*")
    ]
    files = []
    for path in sorted(paths):
        if match := _HMD_NAME.fullmatch(path.name):
            parents = (up.name for up in path.resolve().parents if up.name.upper() != "STATS")
            country = match[1] or next(parents)
            files.append(_File(path, country, match[2].lower(), (int(match[3]), int(match[4]))))
    return files


def files_by_country(folder: Path, select: Mapping[str, object]) -> dict[str, list[Path]]:
    """Return the one or two files to read of each country, at the finest grouping that there is."""
    everything = _hmd_files(folder)
    if not everything:
        raise DataError(
            f"The folder {folder} has no files named like SWE.Deaths_1x1.txt. Name a file in it."
        )
    files = [file for file in everything if is_selected("country", file.country, select)]
    if not files:
        present = listing(dict.fromkeys(file.country for file in everything), 12)
        raise DataError(f"The folder {folder} has no country {select['country']!r}, but {present}.")

    finest = min(file.grouping for file in files)
    found: dict[str, dict[str, Path]] = {}
    for file in files:
        if file.grouping == finest:
            found.setdefault(file.country, {})[file.kind] = file.path
    chosen = {}
    for country, paths in found.items():
        kinds = next(kinds for kinds in _SETS_OF_KINDS if set(kinds) <= set(paths))
        chosen[country] = [paths[kind] for kind in kinds]

    absent = dict.fromkeys(file.country for file in files if file.country not in chosen)
    if absent:
        omissions.leave_out(
            str(folder),
            f"{listing(absent, 12)}, for lack of {finest[0]}x{finest[1]} files",
            "Download the same grouping for all.",
        )
    unread = [file.path.name for file in files if file.path not in chosen.get(file.country, [])]
    if unread:
        omissions.record(str(folder), f"the files {listing(unread)}")
    return chosen
