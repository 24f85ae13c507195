"""`design.json`: all that a built core needs later.

It holds the integer program itself, so that a later release verifies this Verilog whatever it would build today.
"""

from __future__ import annotations

import json
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from optigate.fixedpoint.format import Format
from optigate.hdl.hardware import Hardware
from optigate.hdl.interface import Interface, Vector
from optigate.methods.checker import Checker, checker_for
from optigate.methods.core import Core
from optigate.methods.registry import core_of, record_types
from optigate.methods.results import plain
from optigate.problem.codes import Codes
from optigate.problem.declarations import Loop, Parameter, Solver, Time, Variable
from optigate.problem.network import Network
from optigate.problem.problem import Problem
from optigate.readers.text import read_text
from optigate.support import records
from optigate.support.errors import OptigateError, located

from .pending import finish

VERSION = 3  # Each version only adds records, and fields that have defaults, so the earlier ones read as they are.
NAME = "design.json"
_PROBLEM = (Loop, Variable, Parameter, Time, Solver, Network)
_SUMMARY: dict[str, Any] = {
    "network": str,
    "word": int,
    "warnings": list | None,
    "failure": str | None,
    "passed_over": dict | None,
    **dict.fromkeys(("worst_cycles", "luts", "brams"), int | None),
    "fits": bool | None,
    "deadline": int | str | None,
}
_SHARED = (Hardware, Interface, Vector, Format, Codes)  # The records that every kind of core has.


@dataclass(frozen=True, eq=False, kw_only=True)
class Stored:
    """A core with the problem that it solves. `summary` is for people and scripts; no core is rebuilt from it."""

    summary: dict[str, Any]
    tolerance: float
    problem: Problem
    core: Core

    @cached_property
    def checker(self) -> Checker:
        """It holds the core to the tolerance that it was built for."""
        checker = checker_for(self.problem, self.tolerance)
        checker.restore(self.summary.get("scales"))
        return checker


def _check_summary(table: dict[str, Any]) -> None:
    """Earlier releases wrote only the first two keys."""
    for key, kind in _SUMMARY.items():
        if not isinstance(table.get(key), kind):
            raise ValueError(f"{key!r} cannot be {table[key]!r:.40}" if key in table else f"{key!r} is missing")
    if not all(isinstance(text, str) for text in table.get("warnings") or ()):
        raise ValueError("'warnings' must be a list of texts")


def problem_to_json(problem: Problem) -> Any:
    return records.encode(problem.arguments())


def problem_from_json(data: Any) -> Problem:
    return Problem(**records.decode(data, _PROBLEM))


def _checksum(core: Any) -> int:
    return zlib.crc32(json.dumps(core, sort_keys=True).encode())


def design_text(stored: Stored) -> str:
    core = records.encode((stored.core.program, stored.core.hardware))
    head = {
        "version": VERSION,
        **plain(stored.summary),
        "tolerance": stored.tolerance,
        "checksum": _checksum(core),
    }
    body = {"problem": problem_to_json(stored.problem), "core": core}
    bulk = "".join(f',\n  "{key}": {json.dumps(value, separators=(",", ":"))}' for key, value in body.items())
    return json.dumps(head, indent=2).removesuffix("\n}") + bulk + "\n}\n"


def read_design(folder: Path) -> Stored:
    finish(folder)
    if not (folder / NAME).is_file():
        raise OptigateError(f"{folder}: there is no {NAME} here; give a folder that `optigate build` wrote")
    with located(str(folder / NAME)):
        try:
            table = json.loads(read_text(folder / NAME))
            if table["version"] not in range(1, VERSION + 1):
                raise OptigateError(
                    f"this release reads versions 1 to {VERSION}, not {table['version']!r}; upgrade Optigate"
                )
            if table["checksum"] != _checksum(table["core"]):  # The emulator trusts the program's indices.
                raise ValueError("the core's checksum is wrong")
            _check_summary(table)
            core = core_of(*records.decode(table.pop("core"), (*_SHARED, *record_types())))
            problem, tolerance = problem_from_json(table.pop("problem")), float(table["tolerance"])
        except (KeyError, TypeError, ValueError, RecursionError, zlib.error) as error:
            raise OptigateError(f"the file is damaged ({error}); build again") from None
    return Stored(summary=table, tolerance=tolerance, problem=problem, core=core)
