"""`optigate solve`: answers from a software model, from a built core's emulator, or from a board."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from optigate.flow.compiler.base import Compiler
from optigate.flow.output.folders import check_free_file, write_file
from optigate.flow.output.spreadsheet import csv_text
from optigate.reference.readers.examples import examples
from optigate.reference.readers.text import noting_reads
from optigate.reference.support.errors import OptigateError

from . import flags
from .designing import designing, results_reply, solve_design
from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    if arguments.port or _is_built(arguments.problem):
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


def _is_built(name: str) -> bool:
    """Whether `name` means a folder. An example's name does so only if a core was built there."""
    if name in examples():
        return Path(name, "design.json").exists()
    return Path(name).is_dir()


def _trajectory_text(design: Compiler, inputs: dict[str, Any], model: str) -> str:
    times, path = design.trajectory(inputs, model=model)
    rows = [[step, time, *path[step].tolist()] for step, time in enumerate(times.tolist())]
    return csv_text([["step", "t", *design.problem.columns()], *rows])


def _refuse_design_flags(arguments: Namespace) -> None:
    given = flags.choices(arguments)
    given["option"] = given.pop("options")
    given |= {name: getattr(arguments, name) for name in ("formats", "parameter", "trajectory")}
    given["model"] = arguments.model != "fixed"
    for name, value in given.items():
        if value:
            flag = "--" + name.replace("_", "-")
            raise OptigateError(f"{flag} needs a problem, and {arguments.problem} is a core that is built already")


def _solve_built(arguments: Namespace) -> Reply:
    from optigate.flow.output.build import Build  # Solving a problem needs no simulator or serial port.
    from optigate.flow.output.device import Device

    _refuse_design_flags(arguments)
    built = Build(arguments.problem)
    inputs = flags.inputs_for(built.problem, arguments)
    if arguments.port:
        with Device(built, arguments.port, timeout=arguments.timeout) as device:
            results = device.solve(inputs, warm=arguments.warm)
    else:
        results = built.solve(inputs, warm=arguments.warm)
    return results_reply(built.network, built.word, results)
