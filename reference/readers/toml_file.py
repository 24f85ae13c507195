"""Problem files in TOML."""

from __future__ import annotations

import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..declarations import Parameter, Solver, Time, Variable
from ..errors import OptigateError, located, unknown
from ..problem import Problem
from .data import read_array


def _build(kind: Any, table: Any, folder: Path) -> Any:
    if not isinstance(table, dict):
        raise OptigateError(f"expected a table, found {table!r}")
    for key in table:
        if key not in (known := [field.name for field in fields(kind)]):
            raise unknown("key", key, known)
    return kind(**{key: value if key == "options" else _data(value, folder) for key, value in table.items()})


def _data(value: Any, folder: Path) -> Any:
    return read_array(folder / value["file"], value.get("key")) if isinstance(value, dict) else value


def read_toml(path: Path) -> Problem:
    document = tomllib.loads(path.read_text())
    document.setdefault("name", path.stem)
    for section, kind in (("variables", Variable), ("parameters", Parameter), ("constants", None)):
        for name, value in document.get(section, {}).items():
            with located(f"{section}.{name}"):
                document[section][name] = _build(kind, value, path.parent) if kind else _data(value, path.parent)
    for section, single in (("time", Time), ("solver", Solver)):
        if section in document:
            document[section] = _build(single, document[section], path.parent)
    return Problem(**document)
