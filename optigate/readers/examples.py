"""The bundled examples."""

from importlib.resources import files
from pathlib import Path

from optigate.support.errors import unknown


def _files_in(folder: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(str(files("optigate")), folder).glob("*.toml"))}


def examples() -> dict[str, Path]:
    """The file of each bundled problem, by name."""
    return _files_in("examples")


def example_networks() -> dict[str, Path]:
    """The file of each bundled network, by name."""
    return _files_in("examples/networks")


def example(name: str) -> Path:
    """The file of the bundled example `name`."""
    if name not in (bundled := examples() | example_networks()):
        raise unknown("example", name, bundled)
    return bundled[name]
