"""Running a command, and turning its failures into one message."""

import gc
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .parser import make_parser


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    # Other libraries' warnings are advice for programmers.
    if category.__module__.startswith("mortality_pp"):
        print(f"warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = make_parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default")
            warnings.showwarning = _show_warning
            importlib.import_module(f"{__package__}.{options.command}").run(options)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print("error: Out of memory. Select fewer ages, years or draws.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted; nothing was written.", file=sys.stderr)
        return 130
    return 0


def console() -> int:
    # Collecting garbage among PyMC's many long-lived objects would take a fifth of the run.
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    return status
