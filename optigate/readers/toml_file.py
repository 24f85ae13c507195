"""Problem files in TOML."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from optigate.problem.declarations import Loop, Parameter, Solver, Time, Variable, numbers, shape_of
from optigate.problem.problem import KEYS, Problem
from optigate.support.errors import OptigateError, located, unknown

from .data import Samples, read_array
from .lcp import complementarity_problem
from .text import read_text

VERSION = 1
_KEYS = ("version", "complementarity", *KEYS)
_SPELLINGS = {"minimise": "minimize", "maximise": "maximize"}
_STATEMENT_KEYS = ("minimize", "maximize", "subject_to", "outputs", "fallback", "complementarity")
_SETTINGS: dict[str, type] = {"time": Time, "loop": Loop, "solver": Solver}
_REQUIRED = {
    "time": ("sample", "the gap between samples in seconds"),
    "loop": ("next", 'the next value of each parameter that moves, as in { state = "A @ state + B @ u" }'),
}
# What other tools call a key, where the nearest spelling would point to the wrong one.
_OTHER_WORDS = {
    **dict.fromkeys(("constraints", "constraint", "such_that", "st", "s.t."), "subject_to"),
    **dict.fromkeys(("objective", "cost"), "minimize"),
    **dict.fromkeys(("lower", "lb", "low"), "min"),
    **dict.fromkeys(("upper", "ub", "high"), "max"),
    **dict.fromkeys(("shape", "length", "dim"), "size"),
    **dict.fromkeys(("plant", "simulation", "closed_loop"), "loop"),
    **dict.fromkeys(("update", "dynamics"), "next"),
    "steps": "samples",
    "inputs": "parameters",
    "data": "constants",
}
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


def _key(written: str) -> str:
    """A key as the format spells it: `Subject To` is `subject_to`."""
    key = re.sub(r"[ -]", "_", written.strip().lower())
    return _SPELLINGS.get(key, key)


def _known(table: Any, keys: Collection[str]) -> dict[str, Any]:
    """A table under the format's own spelling of its keys, all of which must be among `keys`."""
    if not isinstance(table, dict):
        raise OptigateError(f"expected a table with keys from {', '.join(keys)}, found {str(table)[:40]}")
    found: dict[str, Any] = {}
    for written, value in table.items():
        key = _key(written)
        if key not in keys:
            if _OTHER_WORDS.get(key) in keys:
                raise OptigateError(f"unknown key {written!r}; did you mean {_OTHER_WORDS[key]!r}?")
            _refuse_misplaced(written, value)
            raise unknown("key", written, keys)
        if key in found:
            raise OptigateError(f"the key {key!r} is given twice")
        found[key] = value
    return found


def _refuse_misplaced(written: str, value: Any) -> None:
    """Refuse a top-level key that stands below a [table]'s heading, and so belongs to that table."""
    key = _OTHER_WORDS.get(_key(written), _key(written))
    is_text = isinstance(value, str) or (isinstance(value, list) and all(isinstance(item, str) for item in value))
    if key in _STATEMENT_KEYS and is_text:
        renaming = "" if key == _key(written) else f", and call it {key!r}"
        raise OptigateError(f"move {written} above the first [table]{renaming}")


def _data(value: Any, folder: Path, name: str, samples: Samples | None = None) -> Any:
    """A value as it is written, or the array in the file that it names."""
    if not isinstance(value, dict):
        return value
    source = _known(value, ("file", "key", "sheet"))
    if "file" not in source or not all(isinstance(text, str) for text in source.values()):
        raise OptigateError('expected { file = "data.csv" }, with any key or sheet in quotes')
    path = folder / source["file"].replace("\\", "/")
    return read_array(path, source.get("key"), name=name, sheet=source.get("sheet"), samples=samples)


def _entries(kind: Any, table: Any) -> dict[str, Any]:
    """The arguments for the record `kind` that a table gives."""
    return _known(table, [field.name for field in fields(kind)])


def _declared(kind: Any, table: Any, folder: Path, name: str) -> dict[str, Any]:
    """The entries of a variable or a parameter, with the files of all but its samples read."""
    entries = _entries(kind, table)
    for key in entries.keys() & {"value", "min", "max", "start"}:
        with located(key):
            entries[key] = _data(entries[key], folder, name)
    return entries


def _parameter(table: Any, folder: Path, name: str, parameters: Collection[str]) -> Parameter:
    entries = _declared(Parameter, table, folder, name)
    shape = None
    if "size" in entries:
        shape = shape_of(entries["size"])
    elif "value" in entries:
        with located("value"):
            shape = numbers(entries["value"]).shape
    if "samples" in entries:
        with located("samples"):
            others = [other for other in parameters if other != name]
            entries["samples"] = _data(entries["samples"], folder, name, Samples(shape, others))
    return Parameter(**entries)


def _read_declarations(document: dict[str, Any], folder: Path) -> None:
    for section in ("variables", "parameters", "constants"):
        table = document.setdefault(section, {})
        if not isinstance(table, dict):
            raise OptigateError(f"{section}: expected a table, as in [{section}]")
        for name, value in table.items():
            with located(f"{section}.{name}"):
                _refuse_misplaced(name, value)
                if section == "variables":
                    table[name] = Variable(**_declared(Variable, value, folder, name))
                elif section == "parameters":
                    table[name] = _parameter(value, folder, name, table)
                else:
                    table[name] = _data(value, folder, name)


def _read_settings(document: dict[str, Any]) -> None:
    for section, kind in _SETTINGS.items():
        if section in document:
            with located(section):
                entries = _entries(kind, document[section])
                if section in _REQUIRED and _REQUIRED[section][0] not in entries:
                    raise OptigateError("give {!r}, {}".format(*_REQUIRED[section]))
                document[section] = kind(**entries)


def read_toml(path: Path) -> Problem:
    """The problem in a TOML file. Data files are found from the folder that holds it."""
    try:
        document = _known(_parse(read_text(path)), _KEYS)
    except RecursionError:
        raise OptigateError("its lists are nested too deeply") from None
    if (version := document.pop("version", VERSION)) != VERSION:
        raise OptigateError(f"version: this release reads version {VERSION}, not {version!r}")
    _read_declarations(document, path.parent)
    _read_settings(document)
    document.setdefault("name", Path(path.name.removesuffix(".gz")).stem)
    if "complementarity" in document:
        return complementarity_problem(**document)
    return Problem(**document)
