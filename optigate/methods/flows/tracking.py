"""A flow that tracks a moving optimum."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from optigate.figures.page import Page
from optigate.figures.trajectories import add_trajectories
from optigate.fixedpoint.flows.precision.wordlength import Quantised, TrackingTarget
from optigate.methods.checker import StreamChecker
from optigate.methods.results import Inputs
from optigate.problem.model import Cases, count, pick
from optigate.reference.flows.tuning.tracking import Tracker
from optigate.support.arrays import Floats
from optigate.support.progress import log
from optigate.support.runs import Runs, Status

from .candidate import FlowCandidate
from .tracking_plots import add_formulas, add_gaps, add_residuals


class TrackingCandidate(FlowCandidate):
    """The `zhang` network. Its cases are consecutive samples, and each takes one step from the state before."""

    TUNING = ("tracker", "target")

    def objection(self) -> str | None:
        if not isinstance(self.checker, StreamChecker):
            return "tracks a moving optimum, and this problem has no [time] table"
        self.tracker = Tracker.of(self.checker.moving, self.solver)  # This refuses a wrong formula at once.
        return None

    @cached_property
    def target(self) -> TrackingTarget:
        log.info("network zhang, formula %s, step %.4g", self.tracker.formula.name, self.tracker.gain)
        return TrackingTarget(self.tracker, self.problem.ranges, self.tolerance)

    @cached_property
    def fixed(self) -> Quantised:
        fixed = self.request.formats.quantise(self.target, self.solver)
        self.say_precision(fixed.precision)
        return fixed

    @property
    def network(self) -> str:
        return "zhang"

    @property
    def step_limit(self) -> int:
        return 1

    def settings(self) -> dict[str, Any]:
        return self.tracker.settings()

    @property
    def step_time(self) -> float:
        return self.tracker.course.time.sample

    def run_float(self, cases: Cases, warm: bool) -> Runs:
        return self.tracker.run(cases)

    def run_continuous(self, cases: Cases) -> Runs:
        steps = np.ones(count(cases), dtype=np.int64)
        return Runs(self.tracker.continuous(cases), np.full_like(steps, Status.CONVERGED), steps)

    def path_of(self, case: Cases, model: str, steps: int) -> Floats:
        course = self.tracker.course
        start = course.start(case)[1][:, : course.model.size]
        return np.vstack([start, self.run(pick(case, slice(steps)), model).x])

    def trajectory(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
        stream = self.checker.cases(inputs)
        x = self.path_of(stream, model, count(stream))
        return self.step_time * np.arange(len(x), dtype=np.float64), x

    def add_figures(self, page: Page, cases: Cases, steps: int) -> None:
        reference, fixed = (self.path_of(cases, model, steps) for model in ("float", "fixed"))
        add_trajectories(
            page,
            self.problem.columns(),
            self.step_time * np.arange(steps + 1, dtype=np.float64),
            reference,
            fixed,
            "time (s)",
        )
        add_residuals(page, self.tracker, cases, reference[1:], fixed[1:])
        add_gaps(page, self.tracker, self.fixed.precision, self.tolerance, cases)
        add_formulas(page, self.tracker, cases)
