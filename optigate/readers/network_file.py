"""Network files in TOML."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from optigate.problem.declarations import Solver
from optigate.problem.network import TABLES, Network
from optigate.support.errors import OptigateError, located, unknown

from .examples import example_networks
from .text import read_text
from .toml_text import parse_toml

_KEYS = ("name", *TABLES)
_PROBLEM_KEYS = ("minimize", "maximize", "subject_to", "variables")


def read_network(path: Path) -> Network:
    """The network in a TOML file. Its name is the file's, unless it gives one."""
    with located(path.name):
        return network_from({"name": path.stem} | parse_toml(read_text(path)), path.name)


def network_from(document: Mapping[str, Any], file: str = "") -> Network:
    """The network with a file's keys."""
    for key in document:
        if key in _PROBLEM_KEYS:
            raise OptigateError(f"this is a problem, since it has {key!r}; a network file has [rates]")
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)
    return Network(**document, file=file)


def document_of(network: Network) -> dict[str, Any]:
    return {key: getattr(network, key) for key in _KEYS}


def network_named(given: str | os.PathLike[str] | Network, folder: Path = Path()) -> str | Network:
    """The network in the file `given`, from `folder`, or in the example of that name. Any other name stays."""
    if isinstance(given, Network):
        return given
    if isinstance(given, str) and not Path(given).suffix and len(Path(given).parts) <= 1:
        return read_network(example_networks()[given]) if given in example_networks() else given
    return read_network(folder / given)


def with_network_read(solver: Solver, folder: Path = Path()) -> Solver:
    """The same choices, which no longer need a network's file."""
    return solver if solver.network is None else replace(solver, network=network_named(solver.network, folder))
