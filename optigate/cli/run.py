"""`optigate run`: solve, build, verify, make the bitstream and report. The folder changes only at the end."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from optigate.hdl.board.boards import board_named
from optigate.hdl.board.synthesis import Synthesis
from optigate.hdl.generate import check_options
from optigate.methods.candidate import Candidate
from optigate.problem.problem import Problem
from optigate.product.output.bitstream import ProjectOnly
from optigate.product.output.build import Bitstream, Build, Verification
from optigate.product.output.folders import staging
from optigate.product.output.ownership import synth_files
from optigate.product.output.writer import check_target, file_stem, place_for_failure, replace_folder, write_build
from optigate.product.report.report import write_report
from optigate.support.errors import Failure
from optigate.tb.simulator import WAVEFORMS, check_simulator

from . import display, flags
from .designing import designing, solve_design
from .reply import Reply

REPORT = "report.html"


@dataclass(frozen=True)
class _Stages:
    """What came of the stages after the build. `synthesis_error` says why a board got no bitstream."""

    checked: Verification
    routed: Bitstream | None = None
    synthesis_error: str | None = None
    project_for: str | None = None  # The board that got only a vendor's project.
    unfit: bool = False  # Whether the build failed its own trial.

    @property
    def success(self) -> bool:
        meets_timing = self.routed is None or self.routed.meets_timing
        return self.checked.passed and not self.unfit and not self.synthesis_error and meets_timing

    def moved(self, old: Path, new: Path) -> _Stages:
        """The same, once the files have gone from the folder `old` to `new`."""
        checked = self.checked
        if checked.waves:
            checked = replace(checked, waves=new / checked.waves.relative_to(old))
        routed = self.routed
        if routed:
            bitstream = new / routed.bitstream.relative_to(old)
            routed = replace(routed, bitstream=bitstream, load_command=[*routed.load_command[:-1], str(bitstream)])
        return replace(self, checked=checked, routed=routed)


def execute(arguments: Namespace) -> Reply:
    folder = Path(arguments.output)
    problem, inputs = flags.problem_and_inputs(arguments)
    _check_tools(arguments, problem)
    check_target(folder, problem, _later_files(arguments, file_stem(problem)))
    with designing(arguments, problem, inputs) as design, staging(folder) as staged:
        solved = solve_design(design, inputs, "fixed", arguments.warm)
        if not solved.data["network"]:
            data = {"solve": solved.data, "build": None, "verify": None, "synth": None, "report": None}
            return Reply(data, solved.text, success=False)
        stages = _run_stages(design, inputs, staged, arguments)
        if not stages.success:
            folder = place_for_failure(folder)
        replace_folder(staged, folder)
    return _reply(solved, Build(folder), stages.moved(staged, folder))


def _check_tools(arguments: Namespace, problem: Problem) -> None:
    """Refuse a missing tool or a bad flag now, and not after the work."""
    check_simulator(arguments.simulator)
    check_options(arguments.bus, arguments.interleave, problem.time is not None)
    if arguments.board:
        board = board_named(arguments.board)
        board.uses_spi(arguments.bus == "spi")
        Synthesis(board)


def _later_files(arguments: Namespace, stem: str) -> list[str]:
    """What the stages after the build will write."""
    names = [REPORT]
    if arguments.waves:
        names.append(stem + WAVEFORMS[check_simulator(arguments.simulator)])
    if arguments.board:
        names += synth_files(stem, board_named(arguments.board).name)
    return names


def _run_stages(design: Candidate, inputs: dict[str, Any], folder: Path, arguments: Namespace) -> _Stages:
    built = write_build(design, folder, arguments.bus, arguments.interleave, inputs)
    checked = built.verify(inputs, simulator=arguments.simulator, waves=arguments.waves, warm=arguments.warm)
    stages = _Stages(checked)
    if arguments.board and checked.passed:
        try:
            routed = built.synth(arguments.board, time_limit=arguments.time_limit, seed=arguments.seed)
            stages = _Stages(checked, routed)
        except ProjectOnly:
            stages = _Stages(checked, project_for=board_named(arguments.board).name)
        except Failure as failure:
            stages = _Stages(checked, synthesis_error=str(failure))
    write_report(design, folder / REPORT, inputs, built, checked, stages.routed)
    return replace(stages, unfit=bool(built.failure))


def _reply(solved: Reply, built: Build, stages: _Stages) -> Reply:
    report = built.folder / REPORT
    data: dict[str, Any] = {
        "solve": solved.data,
        "build": built.to_json(),
        "verify": stages.checked.to_json(),
        "synth": stages.routed.to_json() if stages.routed else None,
        "report": str(report),
    }
    lines = [display.build_text(built), display.verification_text(stages.checked)]
    if stages.routed:
        lines.append(display.bitstream_text(stages.routed))
    if stages.project_for:
        project = ProjectOnly(built.folder, stages.project_for)
        data["synth"] = project.to_json()
        lines.append(str(project))
    if stages.synthesis_error:
        data["error"] = stages.synthesis_error
        lines.append(stages.synthesis_error)
    lines.append(f"report: {report}")
    return Reply(data, "\n".join(lines), stages.success)
