"""`optigate solve`: answers from a software model, from a built core's emulator, or from a board."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from optigate.methods.candidate import Candidate
from optigate.methods.convergence import convergence
from optigate.methods.results import plain
from optigate.product.output.folders import check_free_file, write_file
from optigate.product.output.spreadsheet import csv_text
from optigate.readers.text import noting_reads
from optigate.support.errors import OptigateError

from . import flags
from .designing import designing, is_built, refuse_design_flags, results_reply, solve_design
from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    if arguments.port or is_built(arguments.problem):
        return _solve_built(arguments)
    with noting_reads() as sources:
        problem, inputs = flags.problem_and_inputs(arguments)
    tables = {
        Path(name): rows for name, rows in ((arguments.trajectory, _trajectory), (arguments.errors, _errors)) if name
    }
    if arguments.trajectory and arguments.errors and len({path.resolve() for path in tables}) == 1:
        raise OptigateError("--trajectory and --errors name the same file; give each its own")
    for path in tables:
        check_free_file(path, sources)
    with designing(arguments, problem, inputs) as design:
        reply = solve_design(design, inputs, arguments.model, arguments.warm)
        for path, rows in tables.items() if reply.data["network"] else ():
            write_file(path, rows(design, inputs, arguments.model), sources)
    return reply


def _trajectory(design: Candidate, inputs: dict[str, Any], model: str) -> str:
    times, path = design.trajectory(inputs, model=model)
    rows = [[step, time, *path[step].tolist()] for step, time in enumerate(times.tolist())]
    return csv_text([["step", "t", *design.problem.columns()], *rows])


def _errors(design: Candidate, inputs: dict[str, Any], model: str) -> str:
    rows = plain(np.column_stack(convergence(design, inputs, model)))
    return csv_text([["step", "t", "residual", "error"], *([step, *row] for step, row in enumerate(rows))])


def _solve_built(arguments: Namespace) -> Reply:
    from optigate.product.output.build import Build  # Solving a problem needs no simulator or serial port.
    from optigate.product.output.device import Device

    refuse_design_flags(
        arguments, trajectory=arguments.trajectory, errors=arguments.errors, model=arguments.model != "fixed"
    )
    built = Build(arguments.problem)
    inputs = flags.inputs_for(built.problem, arguments)
    if arguments.port:
        with Device(built, arguments.port, timeout=arguments.timeout) as device:
            results = device.solve(inputs, warm=arguments.warm)
    else:
        results = built.solve(inputs, warm=arguments.warm)
    return results_reply(built.network, built.word, results)
