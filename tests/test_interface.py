"""Nothing public disappears. After adding to the interface, run this file to record it."""

import argparse
import inspect
import json
from pathlib import Path

import mortality_pp as mpp
from mortality_pp._cli.parser import make_parser

RECORD = Path(__file__).with_name("interface.json")


def _public():
    for prefix, module in (
        ("", mpp),
        ("plot.", mpp.plot),
        ("datasets.", mpp.datasets),
        ("testing.", mpp.testing),
    ):
        for name in module.__all__:
            thing = getattr(module, name)
            if callable(thing):
                yield prefix + name, thing
            for method, function in (
                inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else ()
            ):
                inherited = thing is not mpp.Model and hasattr(mpp.Model, method)
                if (
                    method[0] != "_"
                    and function.__module__.startswith("mortality_pp")
                    and not inherited
                ):
                    yield f"{name}.{method}", function


def interface():
    """Return each name's arguments. Positional ones have their place, and required ones a mark."""
    found = {}
    for name, thing in _public():
        plain = inspect.isclass(thing) and issubclass(thing, Exception)
        found[name] = [
            p.name
            + f"@{place}" * (p.kind == p.POSITIONAL_OR_KEYWORD)
            + "!" * (p.default is p.empty)
            for place, p in enumerate(() if plain else inspect.signature(thing).parameters.values())
        ]
    (commands,) = (
        each for each in make_parser()._actions if isinstance(each, argparse._SubParsersAction)
    )
    for name, command in commands.choices.items():
        found[f"mortality-pp {name}"] = [
            (each.option_strings or [each.dest])[-1] for each in command._actions
        ]
    return found


def test_no_name_or_argument_has_gone_and_none_has_become_required():
    now = interface()
    for name, recorded in json.loads(RECORD.read_text()).items():
        assert {each.rstrip("!") for each in recorded.split()} <= {
            each.rstrip("!") for each in now[name]
        }, name
        assert {each for each in now[name] if each.endswith("!")} <= set(recorded.split()), name


def test_the_record_is_complete():
    recorded = json.loads(RECORD.read_text())
    assert {name: " ".join(arguments) for name, arguments in interface().items()} == recorded


def test_everything_public_has_an_example():
    for name, thing in _public():
        assert (
            inspect.isclass(thing) and issubclass(thing, Exception)
        ) or ">>>" in thing.__doc__, name


if __name__ == "__main__":
    RECORD.write_text(
        json.dumps({name: " ".join(each) for name, each in interface().items()}, indent=1) + "\n"
    )
