"""Problem files in TOML."""

from __future__ import annotations

import math
import re
import tomllib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from optigate.reference.problem.declarations import Parameter, Solver, Time, Variable, shape_of
from optigate.reference.problem.problem import KEYS, Problem
from optigate.reference.support.errors import OptigateError, located, unknown

from .data import read_array
from .text import read_text

VERSION = 1
_KEYS = ("version", *KEYS)
_SPELLINGS = {"minimise": "minimize", "maximise": "maximize"}
_TYPOGRAPHY = str.maketrans(
    {
        "“": '"',
        "”": '"',
        "„": '"',
        "‘": "'",
        "’": "'",
        "−": "-",
        "–": "-",
        "\xa0": " ",
        "\u200b": "",
        "∞": "inf",
    }
)


def _parse(text: str) -> dict[str, Any]:
    """TOML as written, or else with a word processor's characters undone and keys such as α quoted."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        text = text.translate(_TYPOGRAPHY)
    text = re.sub(r"(?m)^(\s*)(\w*[^\W\x00-\x7f]\w*|(?i:subject to))(\s*=)", r'\1"\2"\3', text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = "; write decimals with a point" if re.search(r"=\s*-?\d+,\d", line) else ""
        raise OptigateError(f"this is not valid TOML: {error}{f': {line[:60]!r}' if line else ''}{hint}") from None


def _known(table: Any, keys: Iterable[str]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise OptigateError(f"expected a table with keys from {', '.join(keys)}, found {str(table)[:40]}")
    found: dict[str, Any] = {}
    for written, value in table.items():
        key = re.sub(r"[ -]", "_", written.strip().lower())
        key = _SPELLINGS.get(key, key)
        if key not in keys:
            raise unknown("key", written, keys)
        if key in found:
            raise OptigateError(f"the key {key!r} is given twice")
        found[key] = value
    return found


def _data(value: Any, folder: Path, name: str, columns: int | None = None) -> Any:
    if not isinstance(value, dict):
        return value
    source = _known(value, ("file", "key"))
    if not isinstance(source.get("file"), str) or not isinstance(source.get("key", ""), str):
        raise OptigateError('expected { file = "data.csv" }, with a key in quotes for an archive')
    path = folder / source["file"].replace("\\", "/")
    return read_array(path, source.get("key"), default_key=name, columns=columns)


def _declaration(kind: Any, table: Any, folder: Path, name: str) -> Any:
    entries = _known(table, [field.name for field in fields(kind)])
    columns = math.prod(shape_of(entries["size"])) if "size" in entries else None
    for key, value in entries.items():
        with located(key):
            if key in ("value", "min", "max", "start", "samples"):
                entries[key] = _data(value, folder, name, columns if key == "samples" else None)
    if kind is Time and "sample" not in entries:
        raise OptigateError("give 'sample', the gap between samples in seconds")
    return kind(**entries)


def read_toml(path: Path) -> Problem:
    try:
        document = _known(_parse(read_text(path)), _KEYS)
    except RecursionError:
        raise OptigateError("its lists are nested too deeply") from None
    if (version := document.pop("version", VERSION)) != VERSION:
        raise OptigateError(f"version: this release reads version {VERSION}, not {version!r}")
    for section, kind in (("variables", Variable), ("parameters", Parameter), ("constants", None)):
        table = document.setdefault(section, {})
        if not isinstance(table, dict):
            raise OptigateError(f"{section}: expected a table, as in [{section}]")
        for name, value in table.items():
            with located(f"{section}.{name}"):
                if name in ("minimize", "maximize", "subject_to"):
                    raise OptigateError(f"move {name} above the first [table]")
                table[name] = _declaration(kind, value, path.parent, name) if kind else _data(value, path.parent, name)
    for section, single in (("time", Time), ("solver", Solver)):
        if section in document:
            with located(section):
                document[section] = _declaration(single, document[section], path.parent, section)
    return Problem(**{"name": Path(path.name.removesuffix(".gz")).stem, **document})
