"""Problem files in TOML."""

from __future__ import annotations

import inspect
import re
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from optigate.problem.declarations import Loop, Parameter, Solver, Time, Variable, numbers, shape_of
from optigate.problem.problem import KEYS, Problem
from optigate.support.errors import OptigateError, located, unknown

from .data import Samples, read_array
from .lcp import complementarity_problem
from .mpc import mpc
from .network_file import with_network_read
from .text import read_text
from .toml_text import parse_toml

VERSION = 1
_KEYS = ("version", "complementarity", "mpc", *KEYS)
_SPELLINGS = {"minimise": "minimize", "maximise": "maximize"}
_STATEMENT_KEYS = ("minimize", "maximize", "subject_to", "outputs", "fallback", "complementarity")
_SETTINGS: dict[str, type] = {"time": Time, "loop": Loop, "solver": Solver}
_REQUIRED = {
    "time": ("sample", "the gap between samples in seconds"),
    "loop": ("next", 'the next value of each parameter that moves, as in { state = "A @ state + B @ u" }'),
}
_CONTROLLER_KEYS = {name.lower(): name for name in inspect.signature(mpc).parameters}
_SHARED_WITH_CONTROLLER = ("name", "subject_to", "constants", "parameters", "solver")  # In [mpc], or outside it.
_PARTS = ("plant", "disturbance")  # Several matrices, in a list or by name.
_WRITTEN_OUT = ("soft", "scenario", "labels")
# What other tools call a key, where the nearest spelling would point to the wrong one.
_OTHER_WORDS = {
    **dict.fromkeys(("constraints", "constraint", "such_that", "st", "s.t."), "subject_to"),
    **dict.fromkeys(("objective", "cost"), "minimize"),
    **dict.fromkeys(("lower", "lb", "low"), "min"),
    **dict.fromkeys(("upper", "ub", "high"), "max"),
    **dict.fromkeys(("shape", "length", "dim"), "size"),
    **dict.fromkeys(("plant", "simulation", "closed_loop"), "loop"),
    **dict.fromkeys(("update", "dynamics"), "next"),
    **dict.fromkeys(("n", "np", "prediction_horizon"), "horizon"),
    **dict.fromkeys(("nc", "nu"), "control_horizon"),
    **dict.fromkeys(("ts", "dt"), "period"),
    **dict.fromkeys(("reference", "setpoint", "ref"), "target"),
    **dict.fromkeys(("load", "output_load"), "scenario"),
    "x0": "state",
    "steps": "samples",
    "inputs": "parameters",
    "data": "constants",
}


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


def _controller_argument(key: str, value: Any, folder: Path, keys: Collection[str]) -> Any:
    """A table is an input of the core, unless it names a file."""
    if key in _PARTS and isinstance(value, list):
        return tuple(_data(part, folder, key) for part in value)
    if key in _PARTS and isinstance(value, dict):
        return {name: _data(part, folder, name) for name, part in value.items()}
    if key in _WRITTEN_OUT or not isinstance(value, dict):
        return value
    return _data(value, folder, key) if "file" in map(_key, value) else _parameter(value, folder, key, keys)


def _lift_shared_keys(document: dict[str, Any]) -> None:
    """Moves the keys that any problem has out of [mpc], and spells the rest as the arguments of `mpc`."""
    with located("mpc"):
        table = _known(document["mpc"], _CONTROLLER_KEYS)
        for key in table.keys() & _SHARED_WITH_CONTROLLER:
            if key in document:
                raise OptigateError(f"{key!r} is given twice, here and outside [mpc]")
            document[key] = table.pop(key)
        if others := document.keys() - {"mpc", "outputs", "fallback", *_SHARED_WITH_CONTROLLER}:
            raise OptigateError(f"it states the whole problem and its loop, so leave out {min(others)!r}")
        for key in ("A", "horizon"):
            if key.lower() not in table:
                raise OptigateError(f"give {key!r}")
    document["mpc"] = {_CONTROLLER_KEYS[key]: value for key, value in table.items()}


def _controller(document: dict[str, Any], folder: Path) -> Problem:
    arguments = {key: document[key] for key in _SHARED_WITH_CONTROLLER if key in document}
    for key, value in document["mpc"].items():
        with located(f"mpc.{key}"):
            arguments[key] = _controller_argument(key, value, folder, document["mpc"])
    with located("mpc"):
        problem = mpc(**arguments)
    ports = {key: document[key] for key in ("outputs", "fallback") if key in document}
    return problem.replace(**ports) if ports else problem


def read_toml(path: Path) -> Problem:
    """The problem in a TOML file. Data files are found from the folder that holds it."""
    document = parse_toml(read_text(path))
    if "rates" in document:
        raise OptigateError("this is a network, since it has [rates]; give it with --network, beside a problem")
    document = _known(document, _KEYS)
    if (version := document.pop("version", VERSION)) != VERSION:
        raise OptigateError(f"version: this release reads version {VERSION}, not {version!r}")
    if "mpc" in document:
        _lift_shared_keys(document)
    _read_declarations(document, path.parent)
    _read_settings(document)
    if "solver" in document:
        with located("solver.network"):
            document["solver"] = with_network_read(document["solver"], path.parent)
    document.setdefault("name", Path(path.name.removesuffix(".gz")).stem)
    if "mpc" in document:
        return _controller(document, path.parent)
    if "complementarity" in document:
        return complementarity_problem(**document)
    return Problem(**document)
