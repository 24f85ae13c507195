"""The stages from a problem to an integer program. Each runs when it is first needed."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from typing import Any

from optigate.fixedpoint.analysis.sizing import Precision
from optigate.fixedpoint.precision.warm_starts import fit_for_warm_starts
from optigate.fixedpoint.precision.wordlength import Quantised, StaticTarget, TrackingTarget, static_target
from optigate.hdl.board.boards import DEFAULT_BOARD, board_named
from optigate.hdl.interface import Interface
from optigate.hdl.schedule.products import Budget
from optigate.reference.problem.declarations import Solver
from optigate.reference.problem.model import count
from optigate.reference.problem.problem import Problem
from optigate.reference.readers.loading import load
from optigate.reference.support import records
from optigate.reference.support.errors import unknown
from optigate.reference.tuning.plan import TOLERANCE, Plan, make_plan, survey
from optigate.reference.tuning.tracking import Tracker
from optigate.reference.tuning.trials import Accuracy

from .formats_file import read_formats
from .progress import log
from .results import ResultChecker

PathLike = str | os.PathLike[str]


class Compiler:
    """What is behind a `Design`. A time-varying problem has a `tracker`, and any other a `plan`."""

    def __init__(
        self,
        problem: Problem | PathLike,
        choices: Mapping[str, Any],
        board: str | None = None,
        formats: PathLike | Mapping[str, str | int] | None = None,
    ) -> None:
        for name in set(choices) - {field.name for field in fields(Solver)}:
            raise unknown("choice", name, [field.name for field in fields(Solver)])
        self.problem = problem if isinstance(problem, Problem) else load(problem)
        self._formats = read_formats(formats)
        self.solver = Solver(**choices).over(self._formats.solver.over(self.problem.solver))
        self.tolerance = self.solver.tolerance or TOLERANCE
        self._board = board_named(board or DEFAULT_BOARD)
        self.checker = ResultChecker(self.problem, self.tolerance)
        self.tracker = self.checker.course and Tracker.of(self.checker.course, self.solver)

    @cached_property
    def plan(self) -> Plan:
        land = survey(self.problem, self.checker.oracle)
        log.info("tuning on %d case%s", count(land.cases), "s" * (count(land.cases) > 1))
        named = self.solver.network not in (None, "auto", "splitting", "primal-dual")
        plan = make_plan(
            land,
            Accuracy(self.checker.oracle, self.tolerance, not self.problem.inputs and not named),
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
    def target(self) -> StaticTarget | TrackingTarget:
        if self.tracker:
            log.info("network zhang, formula %s, step %.4g", self.tracker.formula.name, self.tracker.gain)
            return TrackingTarget(self.tracker, self.problem.ranges, self.tolerance)
        return static_target(self.plan, self.problem.ranges, self.problem.columns())

    @cached_property
    def fixed(self) -> Quantised:
        fixed = self._formats.quantise(self.target, self.solver)
        if isinstance(self.target, StaticTarget) and self.problem.inputs and fixed.steps:
            if not (warm := fit_for_warm_starts(self.target, fixed, widen=self.solver.word is None)):
                log.warning("after a warm start this core can stop outside the tolerance; start it cold")
            fixed = warm or fixed
        precision = fixed.precision
        log.info(
            "word %d with %d guard bits, and %d outside the loop",
            precision.word,
            precision.guard,
            precision.setup_word,
        )
        if fixed.steps is None and not self.tracker and self.plan.steps:
            log.warning("this precision misses the tolerance, so the core will never report convergence")
        return fixed

    @property
    def network(self) -> str:
        return "zhang" if self.tracker else self.plan.recipe.network.name

    @property
    def step_limit(self) -> int:
        return 1 if self.tracker else self.plan.step_limit

    def budget_for(self, precision: Precision) -> Budget:
        """A design whose operands split at 16 bits as cheaply as at 18 fits either family's multipliers."""
        small = precision.word <= 16 and precision.setup_word <= 31
        board = self._board
        return Budget(
            self.solver.multipliers or board.multipliers,
            16 if small else board.family.multiplier_bits,
            board.units,
        )

    @property
    def budget(self) -> Budget:
        return self.budget_for(self.fixed.precision)

    @cached_property
    def interface(self) -> Interface:
        program, threshold = self.fixed.lowering.program, self.fixed.threshold
        digest = hashlib.sha256(json.dumps(records.encode((program, self.step_limit, threshold))).encode()).digest()
        return Interface.of(
            self.problem.name,
            program,
            self.problem.shapes,
            self.step_limit,
            threshold,
            int.from_bytes(digest[:4]),
        )
