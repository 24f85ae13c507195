"""A problem with all the choices that make it a core."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..fixedpoint.emulator import encode
from ..fixedpoint.format import Format
from ..fixedpoint.sizing import Precision
from ..fixedpoint.warm_starts import fit_for_warm_starts
from ..fixedpoint.wordlength import Following, Quantised, Settling, settling
from ..hdl.boards import DEFAULT_BOARD, board_named
from ..hdl.component import Component
from ..hdl.core import Core
from ..hdl.interface import Interface
from ..hdl.products import Budget
from ..hdl.schedule import Schedule
from ..hdl.streams import Tracking
from ..reference import records
from ..reference.arrays import Floats
from ..reference.declarations import Solver
from ..reference.errors import unknown
from ..reference.float_solver import FloatSolver
from ..reference.model import Cases, count, pick
from ..reference.ode import Path as OdePath
from ..reference.ode import integrate
from ..reference.plan import TOLERANCE, NoOptimum, Plan, make_plan, survey
from ..reference.problem import Problem
from ..reference.readers.loading import load
from ..reference.runs import Runs, Status
from ..reference.tracking import Tracker
from ..reference.trials import Judge
from .formats_file import read_formats
from .progress import log
from .results import Inputs, Referee, Result

if TYPE_CHECKING:
    from .build import Build

MODELS = ("fixed", "float", "ode")
PathLike = str | os.PathLike[str]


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
        for name in set(choices) - {field.name for field in fields(Solver)}:
            raise unknown("choice", name, [field.name for field in fields(Solver)])
        self.problem = problem if isinstance(problem, Problem) else load(problem)
        self._formats = read_formats(formats)
        self.solver = Solver(**choices).over(self._formats.solver.over(self.problem.solver))
        self.tolerance = self.solver.tolerance or TOLERANCE
        self._board = board_named(board or DEFAULT_BOARD)
        self._referee = Referee(self.problem, self.tolerance)
        self._tracker = self._referee.course and Tracker.of(self._referee.course, self.solver)

    @cached_property
    def _plan(self) -> Plan:
        land = survey(self.problem, self._referee.oracle)
        log.info("tuning on %d case%s", count(land.cases), "s" * (count(land.cases) > 1))
        named = self.solver.network not in (None, "auto", "splitting", "primal-dual")
        plan = make_plan(
            land,
            Judge(self._referee.oracle, self.tolerance, not self.problem.inputs and not named),
            self.solver,
        )
        settings = ", ".join(
            f"{k} {v if isinstance(v, str) else format(v, '.4g')}" for k, v in plan.recipe.settings.items()
        )
        log.info("network %s, scaling %s, %s", plan.recipe.network.name, plan.recipe.scaling, settings)
        if plan.steps is None:
            log.warning("%s does not settle within the tolerance, even in float64", plan.recipe.network.name)
        elif missed := count(land.cases) - count(plan.cases):
            log.warning("%d of %d cases do not settle, or take too long to check", missed, count(land.cases))
        return plan

    @cached_property
    def _target(self) -> Settling | Following:
        if self._tracker:
            log.info("network zhang, formula %s, step %.4g", self._tracker.formula.name, self._tracker.gain)
            return Following(self._tracker, self.problem.ranges, self.tolerance)
        return settling(self._plan, self.problem.ranges, self.problem.columns())

    @cached_property
    def _fixed(self) -> Quantised:
        fixed = self._formats.quantise(self._target, self.solver)
        if isinstance(self._target, Settling) and self.problem.inputs and fixed.steps:
            if not (warm := fit_for_warm_starts(self._target, fixed, widen=self.solver.word is None)):
                log.warning("after a warm start this core can stop outside the tolerance; start it cold")
            fixed = warm or fixed
        precision = fixed.precision
        log.info(
            "word %d with %d guard bits, and %d outside the loop",
            precision.word,
            precision.guard,
            precision.setup_word,
        )
        if fixed.steps is None and not self._tracker and self._plan.steps:
            log.warning("this precision misses the tolerance, so the core will never report convergence")
        return fixed

    @property
    def network(self) -> str:
        return "zhang" if self._tracker else self._plan.recipe.network.name

    @property
    def word(self) -> int:
        return self._fixed.precision.word

    @property
    def formats(self) -> dict[str, Format]:
        """Each node's format, under the name by which it can be pinned."""
        return {name: self._fixed.lowering.formats[node] for node, name in self._target.analysis.names.items()}

    @property
    def _step_limit(self) -> int:
        return 1 if self._tracker else self._plan.step_limit

    def solve(self, inputs: Inputs = None, *, model: str = "fixed", warm: bool = False) -> list[Result]:
        """One result per case, from the emulator, float64 or the continuous network.

        Without `inputs` the cases are the problem's samples or default values. With `warm`, each case starts
        from the state that the one before left.
        """
        cases = self._referee.cases(inputs)
        try:
            results = self._referee.results(cases, self._run(cases, model, warm))
        except NoOptimum as reason:
            nothing = np.full((count(cases), self.problem.model.size), np.nan)
            results = self._referee.results(
                cases, Runs(nothing, np.full(len(nothing), Status.DIVERGED), np.zeros(len(nothing), int))
            )
            return [replace(result, note=result.note or str(reason)) for result in results]
        facts = None if self._tracker else self._plan.recipe.network.facts
        for index, result in enumerate(results):
            optimum = facts and self._referee.oracle.nearest(pick(cases, index), result.x, self.tolerance)
            if facts and optimum and optimum.status == Status.CONVERGED:
                result.details.update(
                    facts(self.problem.model, pick(cases, index), optimum.x, self._plan.recipe.settings)
                )
        return results

    def _run(self, cases: Cases, model: str, warm: bool) -> Runs:
        if model not in MODELS:
            raise unknown("model", model, MODELS)
        if model == "fixed":
            inputs = encode(self._fixed.lowering.program, cases)
            return self._fixed.emulator.run(
                inputs, self._step_limit, self._fixed.threshold, warm=warm or bool(self._tracker)
            )
        if self._tracker:
            runs = self._tracker.run(cases)
            return runs if model == "float" else Runs(self._tracker.continuous(cases), runs.status * 0, runs.steps)
        if model == "float":
            return FloatSolver(self._plan.step).solve(cases, self._step_limit, self._plan.threshold, warm=warm)
        paths = [self._continuous(pick(cases, index)) for index in range(count(cases))]
        return Runs(
            *(np.array(column) for column in zip(*((p.x[-1], p.status, len(p.t) - 1) for p in paths), strict=True))
        )

    def _continuous(self, case: Cases) -> OdePath:
        plan, step = self._plan, self._plan.recipe.settings["step"]
        settled = 0.05 * (plan.threshold or 1e-4 * self.tolerance) / step
        return integrate(plan.recipe.flow(), self.problem.model.bind(case), step, 100 * step * plan.step_limit, settled)

    def trajectory(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
        """The network's time, and the variables then, with one row per step of the first case."""
        cases = self._referee.cases(inputs)
        if self._tracker:
            course = self._tracker.course
            x = np.vstack([course.start(cases)[1][:, : course.model.size], self._run(cases, model, True).x])
            return course.time.sample * np.arange(len(x), dtype=np.float64), x
        case = pick(cases, 0)
        if model == "ode":
            path = self._continuous(case)
            return path.t, path.x
        x = self._path(case, model, int(self._run(case, model, False).steps[0]))
        return self._plan.recipe.settings["step"] * np.arange(len(x), dtype=np.float64), x

    def _path(self, case: Cases, model: str, steps: int) -> Floats:
        """The variables over exactly `steps` steps."""
        if model == "float":
            return np.asarray(FloatSolver(self._plan.step).trace(case, steps, 0.0).x[0])
        return self._fixed.path(case, steps)

    def _budget_for(self, precision: Precision) -> Budget:
        """A design whose operands split at 16 bits as cheaply as at 18 fits either family's multipliers."""
        small = precision.word <= 16 and precision.setup_word <= 31
        board = self._board
        return Budget(
            self.solver.multipliers or board.multipliers,
            16 if small else board.family.multiplier_bits,
            board.units,
        )

    @property
    def _budget(self) -> Budget:
        return self._budget_for(self._fixed.precision)

    @cached_property
    def _interface(self) -> Interface:
        program, threshold = self._fixed.lowering.program, self._fixed.threshold
        digest = hashlib.sha256(json.dumps(records.encode((program, self._step_limit, threshold))).encode()).digest()
        return Interface.of(
            self.problem.name,
            program,
            self.problem.shapes,
            self._step_limit,
            threshold,
            int.from_bytes(digest[:4]),
        )

    def component(self) -> Component:
        """The core as an Amaranth component, to instantiate in a larger design."""
        core = Core(Schedule(self._fixed.lowering.program, self._budget), self._interface)
        return Tracking(self._interface, core) if self._tracker else core

    def build(self, folder: PathLike, *, bus: str = "none", interleave: int | None = None) -> Build:
        """Write the Verilog, `design.json`, the interface's description, a C header and a bench into `folder`."""
        from .writer import write_build

        return write_build(self, Path(folder), bus, interleave)

    def report(self, path: PathLike, inputs: Inputs = None) -> Path:
        """Write a self-contained HTML report."""
        from .report import write_report

        return write_report(self, Path(path), inputs)
