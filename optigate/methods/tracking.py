"""The compiler of a flow that tracks a moving optimum."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from optigate.fixedpoint.flows.precision.wordlength import Quantised, TrackingTarget
from optigate.hdl.bus.streams import Tracking
from optigate.hdl.component import Component
from optigate.methods.results import Inputs
from optigate.problem.model import Cases, pick
from optigate.reference.flows.tuning.tracking import Tracker
from optigate.support.arrays import Floats
from optigate.support.progress import log
from optigate.support.runs import Runs

from .base import check_model
from .flows import FlowCompiler, log_precision
from .request import Request


class TrackingCompiler(FlowCompiler):
    """The `zhang` network. Its cases are consecutive samples, and each takes one step from the state before."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        if self.checker.course is None:
            raise ValueError("the problem has no time")
        self.tracker = Tracker.of(self.checker.course, self.solver)

    @cached_property
    def target(self) -> TrackingTarget:
        log.info("network zhang, formula %s, step %.4g", self.tracker.formula.name, self.tracker.gain)
        return TrackingTarget(self.tracker, self.problem.ranges, self.tolerance)

    @cached_property
    def fixed(self) -> Quantised:
        fixed = self.request.formats.quantise(self.target, self.solver)
        log_precision(fixed.precision)
        return fixed

    @property
    def network(self) -> str:
        return "zhang"

    @property
    def step_limit(self) -> int:
        return 1

    def settings(self) -> dict[str, Any]:
        return self.tracker.settings()

    def run(self, cases: Cases, model: str, warm: bool = True) -> Runs:
        check_model(model)
        if model == "fixed":
            return self.emulate(cases, warm=True)
        runs = self.tracker.run(cases)
        if model == "float":
            return runs
        return Runs(self.tracker.continuous(cases), np.zeros_like(runs.status), runs.steps)

    def path_of(self, case: Cases, model: str, steps: int) -> Floats:
        course = self.tracker.course
        start = course.start(case)[1][:, : course.model.size]
        return np.vstack([start, self.run(pick(case, slice(steps)), model).x])

    def trajectory(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
        stream = self.checker.cases(inputs)
        x = self.path_of(stream, model, max(map(len, stream.values())))
        return self.tracker.course.time.sample * np.arange(len(x), dtype=np.float64), x

    def component(self) -> Component:
        return Tracking(self.interface, super().component())
