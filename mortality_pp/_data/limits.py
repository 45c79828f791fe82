"""Sizes past which a job is refused before it takes the memory."""

import math
from collections.abc import Mapping

from .._errors import DataError

MOST_FILE_BYTES = 300_000_000
MOST_CELLS = 30_000_000
MOST_RESULT_VALUES = 1_000_000_000


def check_result_size(draws: int, cells: int) -> None:
    if draws * cells > MOST_RESULT_VALUES:
        raise DataError(
            f"{draws:,} draws of {cells:,} cells would take {draws * cells * 8e-9:,.0f} GB; the "
            f"limit is {MOST_RESULT_VALUES * 8e-9:.0f} GB. Ask for fewer draws, paths, ages "
            "or years."
        )


def check_grid(sizes: Mapping[str, int], source: str) -> None:
    if math.prod(sizes.values()) > MOST_CELLS:
        spans = " by ".join(f"{size} {dim}" for dim, size in sizes.items())
        raise DataError(
            f"{source} spans {spans}: over {MOST_CELLS:,} cells. Select less, or remove extra "
            "columns."
        )
