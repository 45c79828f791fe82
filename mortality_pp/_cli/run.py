"""``mortality-pp run``: a recipe holds a command's options, so it can do no more than they can."""

import importlib
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from .._errors import DataError, listing
from .parser import make_parser

_COMMANDS = ("forecast", "graduate", "backtest")
_FILES = ("file", "exposure_file")


def _arguments(name: str, value: Any) -> list[str]:
    option = "--" + name.replace("_", "-")
    if isinstance(value, bool):
        return [option] * value
    if isinstance(value, dict):
        return [
            f"{option}={key}={each}"
            for key, given in value.items()
            for each in (given if isinstance(given, list) else [given])
        ]
    if isinstance(value, list) and all(isinstance(each, int) and each >= 0 for each in value):
        return [option, *map(str, value)]
    return [f"{option}={each}" for each in (value if isinstance(value, list) else [value])]


def run(options: Namespace) -> None:
    path: Path = options.recipe
    try:
        recipe = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise DataError(f"{path} is not valid TOML: {error}.") from None
    commands = [name for name in recipe if name in _COMMANDS]
    if (
        len(commands) != 1
        or set(recipe) - {"data", *commands}
        or not all(isinstance(table, dict) for table in recipe.values())
    ):
        raise DataError(
            f"{path} needs a table [data] and one of [forecast], [graduate] and [backtest]; "
            f"it has {listing(recipe)}."
        )
    parser, (command,) = make_parser(), commands
    given = {
        name.replace("-", "_"): value for table in recipe.values() for name, value in table.items()
    }
    # Where results go is for whoever runs the recipe to say.
    known = sorted(set(vars(parser.parse_args([command]))) - {"command", "out"})
    if unknown := set(given) - set(known):
        raise DataError(
            f"{path} has the unknown settings {listing(sorted(unknown))}. It may have "
            f"{listing(known, 30)}."
        )
    files = [str(path.absolute().parent / str(given.pop(name))) for name in _FILES if name in given]
    rest = [argument for name, value in given.items() for argument in _arguments(name, value)]
    chosen = parser.parse_args([command, *files, *rest, f"--out={options.out or path.stem}"])
    importlib.import_module(f"{__package__}.{command}").run(chosen)
