"""``mortality-pp models``."""

import textwrap
from argparse import Namespace

from .._zoo.laws.catalogue import LAWS
from .._zoo.model import public_models


def run(options: Namespace) -> None:
    for name, kind in public_models().items():
        print(textwrap.fill(f"{name:<23}{kind._summary()}", 100, subsequent_indent=" " * 23))
    print("\n" + textwrap.fill(f"The laws of MortalityLaw: {', '.join(LAWS)}.", 100))
