"""`design.json`: all that a built core needs later.

It holds the integer program itself, so that a later release verifies this Verilog whatever it would build today.
"""

from __future__ import annotations

import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optigate.fixedpoint.active_set.program import PivotProgram, RootTable, Taps
from optigate.fixedpoint.flows import program as ops
from optigate.fixedpoint.format import Format
from optigate.hdl.active_set.cycles import CycleCosts
from optigate.hdl.active_set.generate import PivotHardware
from optigate.hdl.generate import Hardware
from optigate.hdl.interface import Interface, Vector
from optigate.methods.results import plain
from optigate.problem.declarations import Loop, Parameter, Solver, Time, Variable
from optigate.problem.problem import Problem
from optigate.readers.text import read_text
from optigate.reference.flows.simulate.step import Phase
from optigate.support import records
from optigate.support.errors import OptigateError, located

VERSION = 2  # Adds active-set cores, outputs and loops. Its new fields have defaults, so version 1 reads as it is.
NAME = "design.json"
_PROBLEM = (Loop, Variable, Parameter, Time, Solver)
_CORE = (
    Hardware,
    PivotHardware,
    CycleCosts,
    PivotProgram,
    RootTable,
    Taps,
    Interface,
    Vector,
    Format,
    Phase,
    ops.Program,
    ops.Port,
    ops.State,
    ops.Residual,
    *ops.Operation.__subclasses__(),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Stored:
    """`summary` is for people and scripts; nothing is rebuilt from it."""

    summary: dict[str, Any]
    tolerance: float
    problem: Problem
    program: ops.Program | PivotProgram
    hardware: Hardware


def problem_to_json(problem: Problem) -> Any:
    return records.encode(problem.arguments())


def problem_from_json(data: Any) -> Problem:
    return Problem(**records.decode(data, _PROBLEM))


def _checksum(core: Any) -> int:
    return zlib.crc32(json.dumps(core, sort_keys=True).encode())


def design_text(stored: Stored) -> str:
    core = records.encode((stored.program, stored.hardware))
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
            program, hardware = records.decode(table.pop("core"), _CORE)
            problem, tolerance = problem_from_json(table.pop("problem")), float(table["tolerance"])
        except (KeyError, TypeError, ValueError, RecursionError, zlib.error) as error:
            raise OptigateError(f"the file is damaged ({error}); build again") from None
    return Stored(summary=table, tolerance=tolerance, problem=problem, program=program, hardware=hardware)
