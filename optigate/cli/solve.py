"""`optigate solve`: answers from a software model, from a built core's emulator, or from a board."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from optigate.methods.candidate import Candidate
from optigate.product.output.folders import check_free_file, write_file
from optigate.product.output.spreadsheet import csv_text
from optigate.readers.text import noting_reads

from . import flags
from .designing import designing, is_built, refuse_design_flags, results_reply, solve_design
from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    if arguments.port or is_built(arguments.problem):
        return _solve_built(arguments)
    with noting_reads() as sources:
        problem, inputs = flags.problem_and_inputs(arguments)
    if arguments.trajectory:
        check_free_file(Path(arguments.trajectory), sources)
    with designing(arguments, problem, inputs) as design:
        reply = solve_design(design, inputs, arguments.model, arguments.warm)
        if arguments.trajectory and reply.data["network"]:
            write_file(Path(arguments.trajectory), _trajectory_text(design, inputs, arguments.model), sources)
    return reply


def _trajectory_text(design: Candidate, inputs: dict[str, Any], model: str) -> str:
    times, path = design.trajectory(inputs, model=model)
    rows = [[step, time, *path[step].tolist()] for step, time in enumerate(times.tolist())]
    return csv_text([["step", "t", *design.problem.columns()], *rows])


def _solve_built(arguments: Namespace) -> Reply:
    from optigate.product.output.build import Build  # Solving a problem needs no simulator or serial port.
    from optigate.product.output.device import Device

    refuse_design_flags(arguments, trajectory=arguments.trajectory, model=arguments.model != "fixed")
    built = Build(arguments.problem)
    inputs = flags.inputs_for(built.problem, arguments)
    if arguments.port:
        with Device(built, arguments.port, timeout=arguments.timeout) as device:
            results = device.solve(inputs, warm=arguments.warm)
    else:
        results = built.solve(inputs, warm=arguments.warm)
    return results_reply(built.network, built.word, results)
