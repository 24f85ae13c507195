"""The bundled examples."""

from importlib.resources import files
from pathlib import Path

from optigate.reference.support.errors import unknown


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(str(files("optigate")), "examples").glob("*.toml"))}


def example(name: str) -> Path:
    if name not in (bundled := examples()):
        raise unknown("example", name, bundled)
    return bundled[name]
