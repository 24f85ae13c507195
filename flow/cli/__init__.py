"""The `optigate` command. Its first imports are light, so that --help answers at once.

It may import all of Optigate.
"""

from .entry import main

__all__ = ["main"]
