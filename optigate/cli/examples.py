"""`optigate examples`: lists the bundled problems, or prints one."""

from argparse import Namespace
from pathlib import Path

from optigate.readers.examples import example, examples

from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    if arguments.name:
        text = example(arguments.name).read_text(encoding="utf-8")
        return Reply({"name": arguments.name, "text": text}, text.rstrip("\n"))
    titles = {name: _title(path) for name, path in examples().items()}
    return Reply({"examples": titles}, "\n".join(f"{name:40} {title}" for name, title in titles.items()))


def _title(path: Path) -> str:
    """The comment on an example's first line."""
    first_line = path.read_text(encoding="utf-8").partition("\n")[0]
    return first_line.lstrip("# ")
