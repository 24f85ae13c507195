"""Readers that turn users' files and models into problems."""

from pathlib import Path

from ..errors import located
from ..problem import Problem
from .toml_file import read_toml

EXAMPLES = Path(str(__import__("importlib.resources").resources.files("optigate"))) / "examples"


def load(source: str | Path) -> Problem:
    """The problem in a file, or the bundled example of that name."""
    path = Path(source) if Path(source).exists() else EXAMPLES / f"{source}.toml"
    with located(path.name):
        return read_toml(path)
