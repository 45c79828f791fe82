"""``mortality-pp models``."""

import textwrap
from argparse import Namespace

from .._core.model import public_models
from .._zoo.laws.catalogue import LAWS

_LINE_WIDTH = 100
_NAME_WIDTH = 23


def run(options: Namespace) -> None:
    for name, kind in public_models().items():
        line = name.ljust(_NAME_WIDTH) + kind._summary()
        print(textwrap.fill(line, _LINE_WIDTH, subsequent_indent=" " * _NAME_WIDTH))
    print()
    print(textwrap.fill(f"The laws of MortalityLaw: {', '.join(LAWS)}.", _LINE_WIDTH))
