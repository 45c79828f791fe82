"""``python -m mortality_pp`` is the command ``mortality-pp``."""

import sys

from ._cli.main import console

if __name__ == "__main__":
    sys.exit(console())
