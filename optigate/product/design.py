"""A problem with all the choices that make it a core."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optigate.fixedpoint.format import Format
from optigate.hdl.generate import check_options
from optigate.hdl.timed_core import TimedCore
from optigate.methods.candidate import Candidate
from optigate.methods.choice import choose
from optigate.methods.convergence import convergence
from optigate.methods.registry import method_of
from optigate.methods.request import PathLike, Pins, Request
from optigate.methods.results import Inputs, Result
from optigate.problem.problem import Problem
from optigate.support.arrays import Floats
from optigate.support.progress import log

if TYPE_CHECKING:
    from optigate.product.loop.simulation import LoopResult
    from optigate.product.output.build import Build


class Design:
    """A solver core for a problem. The network and word length that meet the tolerance are chosen on first use.

    Parameters
    ----------
    problem
        A `Problem`, a problem file, or the name of an example.
    board
        The board whose multipliers and logic the core must fit, or a board file; `ulx3s-85f` by default.
    formats
        Pinned formats: a file that a study wrote, or a mapping such as {"r": "SQ(2, 16)"}.
    **choices
        Any fields of `Solver`. They win over the problem's own.
    """

    def __init__(
        self, problem: Problem | PathLike, *, board: str | None = None, formats: Pins = None, **choices: Any
    ) -> None:
        self._request = Request.of(problem, choices, board, formats)
        self.problem = self._request.problem
        self.solver = self._request.solver
        self.tolerance = self._request.checker.tolerance
        if self.problem.time:  # Choosing its method costs nothing, and refuses a wrong formula at once.
            self._candidate = choose(self._request)

    @cached_property
    def _candidate(self) -> Candidate:
        return choose(self._request)

    def _able_to(self, flag: str) -> Candidate:
        """The design itself if it is chosen and can follow the flag, or else the best one that can."""
        chosen: Candidate | None = vars(self).get("_candidate")
        return chosen if chosen and flag in method_of(chosen).honours else choose(self._request, flag)

    @cached_property
    def _continuous(self) -> Candidate:
        return self._able_to("--model ode")

    def _for_model(self, model: str) -> Candidate:
        return self._continuous if model == "ode" else self._candidate

    @property
    def network(self) -> str:
        """The name of the chosen network."""
        return self._candidate.network

    @property
    def word(self) -> int:
        """The bits of a multiplier's operands."""
        return self._candidate.word

    @property
    def formats(self) -> dict[str, Format]:
        """Each node's format, under the name by which it can be pinned."""
        return self._candidate.formats

    def solve(self, inputs: Inputs = None, *, model: str = "fixed", warm: bool = False) -> list[Result]:
        """One result per case, from the emulator (`fixed`), float64 (`float`) or the continuous network (`ode`).

        Without `inputs` the cases are the problem's samples or default values. With `warm`, each case starts
        from the state that the one before left.
        """
        return self._for_model(model).solve(inputs, model=model, warm=warm)

    def trajectory(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
        """The network's time, and the variables then, with one row per step of the first case."""
        return self._for_model(model).trajectory(inputs, model=model)

    def errors(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats, Floats]:
        """The times of `trajectory`, and the residual and the error at each."""
        return convergence(self._for_model(model), inputs, model)

    def component(self, bus: str = "none") -> TimedCore:
        """The core as an Amaranth component, behind `bus`. On a platform it is the very Verilog that `build` writes."""
        check_options(bus, None, self.problem.time is not None)
        candidate = self._candidate
        shapes = {name: given.shape for name, given in self.problem.inputs.items()}
        return TimedCore(
            candidate.logic, candidate.core.hardware, bus, candidate.header(), shapes, self.problem.output_shapes
        )

    def build(self, folder: PathLike, *, bus: str = "none", interleave: int | None = None) -> Build:
        """Write the Verilog, `design.json`, the interface's description, a C header and a bench into `folder`.

        Only a flow can be interleaved, so `interleave` makes this design one.
        """
        from optigate.product.output.writer import check_target, write_build

        check_options(bus, interleave, self.problem.time is not None)
        check_target(Path(folder), self.problem)
        if interleave is not None:
            earlier = vars(self).get("_candidate")
            self._candidate = self._able_to("--interleave")
            if earlier and earlier is not self._candidate:
                log.warning("%r cannot be interleaved, so this design is now %r", earlier.network, self.network)
        return write_build(self._candidate, Path(folder), bus, interleave)

    def report(self, path: PathLike, inputs: Inputs = None) -> Path:
        """Write a self-contained HTML report."""
        from optigate.product.output.folders import check_free_file
        from optigate.product.report.report import write_report

        check_free_file(Path(path))
        return write_report(self._candidate, Path(path), inputs)

    def simulate(
        self,
        folder: PathLike | None = None,
        *,
        start: Inputs = None,
        samples: int | None = None,
        model: str = "fixed",
        warm: bool = False,
        simulator: str = "verilator",
    ) -> LoopResult:
        """The problem's loop on the emulator (`fixed`), in float64 (`float`) or on the Verilog (`rtl`).

        `start` replaces parameters' values, and `samples` the loop's length. The report goes into `folder`, if given.
        """
        from optigate.product.loop.simulation import Scenario, check_model, simulate_design
        from optigate.product.report.loop_report import check_loop_target, write_loop

        check_model(model, simulator)
        scenario = Scenario.of(self.problem, start, samples, warm)
        if folder is not None:
            check_loop_target(Path(folder))
        loop = simulate_design(self._candidate, scenario, model, simulator)
        return loop if folder is None else write_loop(loop, Path(folder))
