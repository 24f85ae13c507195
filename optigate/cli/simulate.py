"""`optigate simulate`: the plant in closed loop with a model of the core."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from optigate.product.loop.simulation import LoopResult, Scenario, check_model, simulate_built, simulate_design
from optigate.product.output.build import Build
from optigate.product.report.loop_report import check_loop_target, loop_findings, write_loop
from optigate.support.errors import located

from . import flags
from .designing import designing, is_built, refuse_design_flags
from .display import printable
from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    folder = Path(arguments.output)
    check_model(arguments.model, arguments.simulator)
    check_loop_target(folder)
    loop = write_loop(_of_built(arguments) if is_built(arguments.problem) else _of_problem(arguments), folder)
    return Reply(loop.to_json(), _text(loop), not loop.unsolved and not loop.differences)


def _of_problem(arguments: Namespace) -> LoopResult:
    problem, inputs = flags.problem_and_inputs(arguments)
    with located(Path(arguments.problem).name):
        scenario = Scenario.of(problem, inputs, arguments.samples, arguments.warm)
    with designing(arguments, problem, inputs) as design:
        return simulate_design(design, scenario, arguments.model, arguments.simulator)


def _of_built(arguments: Namespace) -> LoopResult:
    refuse_design_flags(arguments, board=arguments.board)
    built = Build(arguments.problem)
    inputs = flags.inputs_for(built.problem, arguments)
    with located(arguments.problem):
        scenario = Scenario.of(built.problem, inputs, arguments.samples, arguments.warm)
    return simulate_built(built.folder, scenario, arguments.model, arguments.simulator)


def _text(loop: LoopResult) -> str:
    lines = [f"{heading.lower()}: {text}" for heading, text in loop_findings(loop)]
    failed = [(sample, result) for sample, result in enumerate(loop.results) if result.status != "converged"]
    lines += [f"first unsolved: sample {sample}, {result.status} ({result.note})" for sample, result in failed[:1]]
    return "\n".join([*map(printable, lines), f"report: {loop.report}"])
