"""The bundled examples."""

from importlib.resources import files
from pathlib import Path

from optigate.support.errors import unknown


def examples() -> dict[str, Path]:
    """The file of each bundled example, by name."""
    return {path.stem: path for path in sorted(Path(str(files("optigate")), "examples").glob("*.toml"))}


def example(name: str) -> Path:
    """The file of the bundled example `name`."""
    if name not in (bundled := examples()):
        raise unknown("example", name, bundled)
    return bundled[name]
