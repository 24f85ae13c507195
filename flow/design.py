"""A problem with all the choices that make it a core."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optigate.fixedpoint.format import Format
from optigate.hdl.bus.streams import Tracking
from optigate.hdl.component import Component
from optigate.hdl.core.core import Core
from optigate.hdl.schedule.schedule import Schedule
from optigate.reference.problem.problem import Problem
from optigate.reference.support.arrays import Floats

from . import solving
from .compiler import Compiler, PathLike
from .results import Inputs, Result

if TYPE_CHECKING:
    from optigate.flow.output.build import Build


class Design:
    """Chooses the network, step, scaling and word length that meet the tolerance, when first needed.

    `problem` is a `Problem`, a file or the name of an example. `choices` are the fields of `Solver`, and win
    over the problem's own. `formats` pins nodes' formats: a file from a study, or a mapping such as
    {"r": "SQ(2, 16)"}. `board` sets the default multiplier budget.
    """

    def __init__(
        self,
        problem: Problem | PathLike,
        *,
        board: str | None = None,
        formats: PathLike | Mapping[str, str | int] | None = None,
        **choices: Any,
    ) -> None:
        self._compiler = compiler = Compiler(problem, choices, board, formats)
        self.problem, self.solver, self.tolerance = compiler.problem, compiler.solver, compiler.tolerance

    @property
    def network(self) -> str:
        return self._compiler.network

    @property
    def word(self) -> int:
        return self._compiler.fixed.precision.word

    @property
    def formats(self) -> dict[str, Format]:
        """Each node's format, under the name by which it can be pinned."""
        formats, names = self._compiler.fixed.lowering.formats, self._compiler.target.analysis.names
        return {name: formats[node] for node, name in names.items()}

    def solve(self, inputs: Inputs = None, *, model: str = "fixed", warm: bool = False) -> list[Result]:
        """One result per case, from the emulator, float64 or the continuous network.

        Without `inputs` the cases are the problem's samples or default values. With `warm`, each case starts
        from the state that the one before left.
        """
        return solving.solve(self._compiler, inputs, model=model, warm=warm)

    def trajectory(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
        """The network's time, and the variables then, with one row per step of the first case."""
        return solving.trajectory(self._compiler, inputs, model=model)

    def component(self) -> Component:
        """The core as an Amaranth component, to instantiate in a larger design."""
        compiler = self._compiler
        core = Core(Schedule(compiler.fixed.lowering.program, compiler.budget), compiler.interface)
        return Tracking(compiler.interface, core) if compiler.tracker else core

    def build(self, folder: PathLike, *, bus: str = "none", interleave: int | None = None) -> Build:
        """Write the Verilog, `design.json`, the interface's description, a C header and a bench into `folder`."""
        from optigate.flow.output.writer import write_build

        return write_build(self._compiler, Path(folder), bus, interleave)

    def report(self, path: PathLike, inputs: Inputs = None) -> Path:
        """Write a self-contained HTML report."""
        from optigate.flow.report.report import write_report

        return write_report(self._compiler, Path(path), inputs)
