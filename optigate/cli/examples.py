"""`optigate examples`: lists the bundled problems and networks, or prints one."""

from argparse import Namespace
from pathlib import Path

from optigate.readers.examples import example, example_networks, examples

from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    if arguments.name:
        text = example(arguments.name).read_text(encoding="utf-8")
        return Reply({"name": arguments.name, "text": text}, text.rstrip("\n"))
    titles = {name: _title(path) for name, path in examples().items()}
    networks = {name: _title(path) for name, path in example_networks().items()}
    text = f"{_listed(titles)}\n\nNetwork files, for --network:\n{_listed(networks)}"
    return Reply({"examples": titles, "networks": networks}, text)


def _listed(titles: dict[str, str]) -> str:
    return "\n".join(f"{name:40} {title}" for name, title in titles.items())


def _title(path: Path) -> str:
    """The comment on an example's first line."""
    first_line = path.read_text(encoding="utf-8").partition("\n")[0]
    return first_line.lstrip("# ")
