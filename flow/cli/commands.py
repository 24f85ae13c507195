"""What each command does. Heavy parts are imported by the commands that need them."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optigate.flow.progress import log
from optigate.reference.readers import examples as bundled
from optigate.reference.support.errors import Failure, OptigateError, located

if TYPE_CHECKING:
    from optigate.flow.compiler import Compiler
    from optigate.flow.results import Result


@dataclass(frozen=True)
class Reply:
    data: dict[str, Any]
    text: str
    success: bool = True


@contextmanager
def _designing(arguments: Namespace) -> Iterator[tuple[Compiler, dict[str, Any]]]:
    """The design and the cases of the command line; errors in the design name the problem's file."""
    from optigate.flow.compiler import Compiler

    from . import flags

    problem, inputs = flags.problem_and_inputs(arguments)
    with located(Path(arguments.problem).name):
        design = Compiler(problem, flags.choices(arguments), getattr(arguments, "board", None), arguments.formats)
        design.checker.cases(inputs)
        yield design, inputs


def _solved(network: str | None, word: int | None, results: list[Result]) -> Reply:
    from .display import results_text

    data = {"network": network, "word": word, "results": [result.to_json() for result in results]}
    return Reply(data, results_text(results), all(result.status == "converged" for result in results))


def _solve_design(design: Compiler, inputs: dict[str, Any], model: str, warm: bool) -> Reply:
    from optigate.flow import solving

    results = solving.solve(design, inputs, model=model, warm=warm)
    if all(result.steps == 0 for result in results):
        return _solved(None, None, results)
    return _solved(design.network, design.fixed.precision.word if model == "fixed" else None, results)


def _solve_built(arguments: Namespace) -> Reply:
    from optigate.flow.output.build import Build
    from optigate.flow.output.device import Device

    from . import flags

    given = flags.choices(arguments) | {
        name: getattr(arguments, name) for name in ("formats", "parameter", "trajectory")
    }
    if fixed := [name for name, value in (given | {"model": arguments.model != "fixed"}).items() if value]:
        flag = "--" + fixed[0].replace("_", "-").replace("options", "option")
        raise OptigateError(f"{flag} needs a problem, and {arguments.problem} is a core that is built already")
    built = Build(arguments.problem)
    inputs = flags.inputs_for(built.problem, arguments)
    if not arguments.port:
        return _solved(built.network, built.word, built.solve(inputs, warm=arguments.warm))
    with Device(built, arguments.port, timeout=arguments.timeout) as device:
        return _solved(built.network, built.word, device.solve(inputs, warm=arguments.warm))


def solve(arguments: Namespace) -> Reply:
    from optigate.flow import solving
    from optigate.flow.output.folders import check_writable, write_file

    from .display import csv_text

    named = Path(arguments.problem)
    if arguments.port or (
        named.is_dir() and (arguments.problem not in bundled.examples() or (named / "design.json").exists())
    ):
        return _solve_built(arguments)
    if arguments.trajectory:
        check_writable(Path(arguments.trajectory).parent)
    with _designing(arguments) as (design, inputs):
        reply = _solve_design(design, inputs, arguments.model, arguments.warm)
        if arguments.trajectory and reply.data["network"]:
            t, x = solving.trajectory(design, inputs, model=arguments.model)
            rows = ([step, time, *row] for step, (time, row) in enumerate(zip(t.tolist(), x.tolist(), strict=True)))
            write_file(Path(arguments.trajectory), csv_text([["step", "t", *design.problem.columns()], *rows]))
    return reply


def build(arguments: Namespace) -> Reply:
    from optigate.flow.output.writer import write_build

    from .display import build_text

    with _designing(arguments) as (design, _):
        built = write_build(design, Path(arguments.output), arguments.bus, arguments.interleave)
    return Reply(built.to_json(), build_text(built))


def verify(arguments: Namespace) -> Reply:
    from optigate.flow.output.build import Build

    from . import flags
    from .display import verification_text

    built = Build(arguments.folder)
    inputs = flags.inputs_for(built.problem, arguments)
    try:
        checked = built.verify(inputs, simulator=arguments.simulator, waves=arguments.waves, warm=arguments.warm)
    except Failure as failure:
        return Reply(
            {"passed": False, "mismatches": 1, "differences": [str(failure)], "results": []},
            f"verification FAILED: {failure}",
            False,
        )
    return Reply(checked.to_json(), verification_text(checked), checked.passed)


def synth(arguments: Namespace) -> Reply:
    from optigate.flow.output.build import Build

    from .display import bitstream_text

    routed = Build(arguments.folder).synth(arguments.board, time_limit=arguments.time_limit, seed=arguments.seed)
    return Reply(routed.to_json(), bitstream_text(routed), routed.meets_timing)


def run(arguments: Namespace) -> Reply:
    from optigate.flow.output.build import Build
    from optigate.flow.output.folders import staging
    from optigate.flow.output.writer import check_target, replace_folder, write_build
    from optigate.flow.report.report import write_report
    from optigate.hdl.board.boards import board_named
    from optigate.hdl.board.synthesis import Synthesis
    from optigate.hdl.generate import check_options
    from optigate.tb.simulator import check_simulator

    from . import display

    folder = Path(arguments.output)
    check_target(folder)
    check_simulator(arguments.simulator)
    check_options(arguments.bus, arguments.interleave, False)
    if arguments.board:
        Synthesis(board_named(arguments.board))
    with _designing(arguments) as (design, inputs), staging(folder) as staged:
        solved = _solve_design(design, inputs, "fixed", arguments.warm)
        if not solved.data["network"]:
            return Reply(
                {"solve": solved.data} | dict.fromkeys(("build", "verify", "synth", "report")),
                solved.text,
                False,
            )
        built = write_build(design, staged, arguments.bus, arguments.interleave)
        checked = built.verify(inputs, simulator=arguments.simulator, waves=arguments.waves, warm=arguments.warm)
        routed, trouble = None, []
        try:
            if arguments.board and checked.passed:
                routed = built.synth(arguments.board, time_limit=arguments.time_limit, seed=arguments.seed)
        except Failure as failure:
            trouble = [str(failure)]
        write_report(design, staged / "report.html", inputs, built, checked, routed)
        success = checked.passed and not trouble and (routed is None or routed.meets_timing)
        if not success and (folder / "design.json").exists():
            log.warning("the earlier design stays in %s; this one is in its folder 'failed'", folder)
            folder /= "failed"
        replace_folder(staged, folder)
    built = Build(folder)
    checked = replace(checked, waves=checked.waves and folder / checked.waves.name)
    if routed:
        moved = folder / routed.bitstream.relative_to(staged)
        routed = replace(routed, bitstream=moved, load_command=[*routed.load_command[:-1], str(moved)])
    data: dict[str, Any] = {
        "solve": solved.data,
        "build": built.to_json(),
        "verify": checked.to_json(),
        "synth": routed and routed.to_json(),
    }
    data |= {"report": str(folder / "report.html")} | ({"error": trouble[0]} if trouble else {})
    lines = [
        display.build_text(built),
        display.verification_text(checked),
        *([display.bitstream_text(routed)] if routed else trouble),
    ]
    return Reply(data, "\n".join([*lines, f"report: {data['report']}"]), success)


def study(arguments: Namespace) -> Reply:
    from optigate.flow.study.study import study as run_study

    from . import flags

    problem, inputs = flags.problem_and_inputs(arguments)
    kinds = {
        "word": int,
        "guard": int,
        "step": float,
        "rounding": str,
        "overflow": str,
        "formula": str,
        "network": str,
    }
    swept = {f"{name}s": flags.sweep(f"--{name}", getattr(arguments, name), kind) for name, kind in kinds.items()}
    held = {name: value for name, value in flags.choices(arguments).items() if name not in kinds}
    with located(Path(arguments.problem).name):
        found = run_study(
            problem,
            arguments.output,
            inputs=inputs,
            draws=arguments.draws,
            search=not arguments.no_search,
            scheduler=arguments.scheduler,
            **swept,
            **held,
        )
    return Reply(found.to_json(), found.summary(), found.recommended["meets_tolerance"])


def examples(arguments: Namespace) -> Reply:
    if arguments.name:
        text = bundled.example(arguments.name).read_text(encoding="utf-8")
        return Reply({"name": arguments.name, "text": text}, text.rstrip("\n"))
    titles = {
        name: path.read_text(encoding="utf-8").split("\n")[0].lstrip("# ") for name, path in bundled.examples().items()
    }
    return Reply({"examples": titles}, "\n".join(f"{name:40} {title}" for name, title in titles.items()))
