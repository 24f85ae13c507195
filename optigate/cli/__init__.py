"""The `optigate` command. Its first imports are light, so that --help answers at once.

`arguments` has the grammar. Each command is the module of its name, whose `execute` turns the parsed arguments into
a `Reply`; only the chosen one is imported."""

from .entry import main

__all__ = ["main"]
