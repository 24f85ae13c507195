"""A flow that tracks a moving optimum."""

from __future__ import annotations

from functools import cached_property
from typing import Any, cast

import numpy as np

from optigate.figures.page import Page
from optigate.figures.trajectories import add_trajectories
from optigate.fixedpoint.flows.precision.wordlength import Quantised, TrackingTarget
from optigate.methods.checker import StreamChecker
from optigate.methods.results import Inputs
from optigate.problem.model import Cases, count, pick
from optigate.reference.flows.networks import NETWORKS
from optigate.reference.flows.tuning.sampled_flow import SampledFlow
from optigate.reference.flows.tuning.tracking import MovingOptimum, Tracker, ZhangTracker
from optigate.support.arrays import Floats
from optigate.support.progress import log
from optigate.support.runs import Runs, Status

from .candidate import FlowCandidate
from .tracking_plots import add_formulas, add_gaps, add_residuals

_ZHANG = (None, "auto", "zhang")


class TrackingCandidate(FlowCandidate):
    """`zhang`, or the flow that is named. Each sample takes one step from the state that the one before left."""

    TUNING = ("tracker", "target")

    def objection(self) -> str | None:
        if not isinstance(self.checker, StreamChecker):
            return "tracks a moving optimum, and this problem has no [time] table"
        if self.solver.network in _ZHANG:
            self.tracker = ZhangTracker.of(self.checker.moving, self.solver)  # This refuses a wrong formula at once.
        return super().objection()

    @property
    def moving(self) -> MovingOptimum:
        return cast(StreamChecker, self.checker).moving

    @cached_property
    def tracker(self) -> Tracker:
        return SampledFlow.tuned_for(self.moving, self.solver)

    def other_networks(self) -> dict[str, str]:
        reason = "follows a [time] problem only when it is named" if self.network == "zhang" else "was not asked for"
        return {name: reason for name in ("zhang", *NETWORKS) if name != self.network}

    @cached_property
    def target(self) -> TrackingTarget:
        settings = (f"{k} {v if isinstance(v, str) else format(v, '.4g')}" for k, v in self.settings().items())
        log.info("network %s, %s", self.network, ", ".join(settings))
        return TrackingTarget(self.tracker, self.problem.ranges, self.tolerance)

    @cached_property
    def fixed(self) -> Quantised:
        fixed = self.request.formats.quantise(self.target, self.solver)
        self.say_precision(fixed.precision)
        return fixed

    @property
    def network(self) -> str:
        return "zhang" if self.solver.network in _ZHANG else str(self.solver.network)

    @property
    def step_limit(self) -> int:
        return 1

    def settings(self) -> dict[str, Any]:
        return self.tracker.settings()

    @property
    def step_time(self) -> float:
        return self.moving.time.sample

    def run_float(self, cases: Cases, warm: bool) -> Runs:
        return self.tracker.run(cases)

    def run_continuous(self, cases: Cases) -> Runs:
        steps = np.ones(count(cases), dtype=np.int64)
        return Runs(self.tracker.continuous(cases), np.full_like(steps, Status.CONVERGED), steps)

    def path_of(self, case: Cases, model: str, steps: int) -> Floats:
        start = self.moving.start(case)[1][:, : self.moving.model.size]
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
        if isinstance(self.tracker, ZhangTracker):
            add_gaps(page, self.tracker, self.fixed.precision, self.tolerance, cases)
            add_formulas(page, self.tracker, cases)
