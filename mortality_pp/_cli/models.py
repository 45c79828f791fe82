"""``mortality-pp models``."""

import textwrap
from argparse import Namespace

from .._core.model import public_models
from .._zoo.laws.catalogue import LAWS


def run(options: Namespace) -> None:
    for name, kind in public_models().items():
        print(textwrap.fill(f"{name:<23}{kind._summary()}", 100, subsequent_indent=" " * 23))
    print("\n" + textwrap.fill(f"The laws of MortalityLaw: {', '.join(LAWS)}.", 100))
