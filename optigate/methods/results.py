"""Results as users see them, judged against the true optimum."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from optigate.problem.declarations import Input, positive
from optigate.problem.model import Cases, count, pick
from optigate.problem.problem import Problem
from optigate.problem.sampling import given_cases
from optigate.reference.flows.tuning.tracking import MovingOptimum, steady
from optigate.reference.oracle.global_optima import CONVEX, GlobalOptima, optimum_note
from optigate.reference.oracle.optimum import Optimum
from optigate.reference.oracle.oracle import DesignOracle, Oracle
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, located
from optigate.support.progress import counted
from optigate.support.runs import Runs, Status

Inputs = Mapping[str, Any] | None
"""Parameter values by name: one value, or one row per case."""

NO_REFERENCE = "there is no reliable reference for this case"


def plain(value: Any) -> Any:
    """`value` in JSON's types. A number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """One solve, or one whole run of a time-varying problem.

    `core_status` is what the core or its model said. `status` is that after a check against an independent solver:
    a `converged` result is always within the tolerance, which bounds `error`.

    `variables` has the outputs, and `x` has them end to end. For `objective` and `violation`, any entries that are
    no outputs are taken from the optimum. `global_reason` says why no better optimum lies elsewhere, and `local`
    is true where nothing shows that. `details` holds what only some networks report.
    """

    status: str
    core_status: str = ""
    steps: int
    objective: float
    violation: float
    variables: dict[str, Any]
    x: Floats
    error: float
    local: bool = False
    global_reason: str = ""
    note: str = ""
    cycles: int | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def wrong(self) -> bool:
        """Whether the core said `converged` of an answer that the reference rejects."""
        refuted = self.status in ("infeasible", "unbounded") or math.isfinite(self.error)
        return self.core_status == "converged" and self.status != "converged" and refuted

    def to_json(self) -> dict[str, Any]:
        shown = {key: value for key, value in vars(self).items() if key not in ("x", "details") and value is not None}
        return dict(plain(shown | self.details))


def _checked(scales: Any, problem: Problem) -> dict[str, float]:
    with located("design.json: scales"):
        if not isinstance(scales, Mapping) or set(scales) != set(problem.output_shapes):
            raise OptigateError("expected one number for each output; build again")
        return {name: positive(scale, name) for name, scale in scales.items()}


class ResultChecker:
    """Turns inputs into cases, and runs into results. A stop outside the tolerance never counts as converged."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem = problem
        self.tolerance = tolerance
        self.course = MovingOptimum(problem) if problem.time else None

    @staticmethod
    def stored(problem: Problem, tolerance: float, summary: Mapping[str, Any]) -> ResultChecker:
        """The checker of a built core, which holds it to the tolerance that it was built for."""
        checker = ResultChecker(problem, tolerance)
        if not problem.time:
            scales = summary.get("scales")
            checker.oracle = DesignOracle(problem, _checked(scales, problem)) if scales else Oracle(problem.model)
        return checker

    @cached_property
    def oracle(self) -> Oracle:
        return DesignOracle(self.problem)

    @cached_property
    def global_optima(self) -> GlobalOptima:
        return GlobalOptima(self.problem)

    @property
    def drawn_from(self) -> Mapping[str, Input]:
        """The parameters to draw cases from: with the samples that a loop gives, if the problem has one."""
        return self.oracle.inputs if isinstance(self.oracle, DesignOracle) else self.problem.inputs

    def cases(self, inputs: Inputs) -> Cases:
        return self.course.stream(inputs) if self.course else given_cases(self.problem.inputs, inputs)

    def results(self, cases: Cases, runs: Runs) -> list[Result]:
        if self.course:
            return [self._tracked(self.course, cases, runs)]
        self.oracle.optima(cases)  # All at once is far quicker than one by one.
        return [
            self._settled(pick(cases, i), runs.x[i], Status(runs.status[i]), int(runs.steps[i]))
            for i in counted(range(count(cases)), "checking answers")
        ]

    def _result(
        self, case: Cases, answer: Floats, point: Floats, said: Status, status: Status, reason: str, **more: Any
    ) -> Result:
        objective, violation = self.problem.model.measure(case, point[None])
        return Result(
            status=str(status),
            core_status=str(said),
            objective=float(self.problem.sense * objective[0]) + 0.0,
            violation=float(violation[0]),
            variables=self.problem.unpack(answer),
            x=answer,
            local=not reason,
            global_reason=reason,
            **more,
        )

    def _settled(self, case: Cases, answer: Floats, said: Status, steps: int) -> Result:
        optimum = self.oracle.nearest(case, answer, self.tolerance)
        error = float(self.oracle.errors(case, answer[None], optimum)[0])
        status, note = self._verdict(case, said, optimum, error)
        reason = self.global_optima.reason(case, optimum.x if optimum.found else None) if optimum.local else CONVEX
        if status == Status.CONVERGED:
            note = optimum_note(reason)
        point = self.oracle.completed(answer, optimum.x if optimum.found else np.full(1, np.nan))
        return self._result(case, answer, point, said, status, reason, steps=steps, error=error, note=note)

    def _verdict(self, case: Cases, said: Status, optimum: Optimum, error: float) -> tuple[Status, str]:
        """The status after the check, and what users should know about it."""
        if optimum.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return optimum.status, "the reference solver gives a certificate of this"
        if not optimum.found and said == Status.CONVERGED:
            return Status.STEP_LIMIT, f"{NO_REFERENCE}, so the answer is not confirmed"
        if said == Status.CONVERGED:
            if error > self.tolerance:
                return Status.STEP_LIMIT, "the core said converged, but it stopped outside the tolerance"
            return said, ""
        if said == Status.INFEASIBLE:
            if not optimum.found:
                return said, f"{NO_REFERENCE}, so this is not confirmed"
            return Status.OVERFLOW, "the core said infeasible, but the case is feasible until its inputs are rounded"
        for name, (low, high) in self.problem.ranges.items():
            if ((case[name] < low) | (case[name] > high)).any():
                return said, f"{name} is outside its declared range"
        if said == Status.OVERFLOW:
            return said, "a value left its designed range; widen the parameters' ranges or add samples like this case"
        if said == Status.STEP_LIMIT:
            when = "within the step limit" if error > self.tolerance else "enough to stop"
            return said, f"the state did not settle {when}" + ("" if optimum.found else f", and {NO_REFERENCE}")
        return said, ""

    def _tracked(self, course: MovingOptimum, stream: Cases, runs: Runs) -> Result:
        errors, residuals = course.errors(stream, runs.x)
        error = float(steady(errors).max())
        note = ""
        said = status = Status(runs.status.max())
        if status != Status.CONVERGED:
            lost = (
                status == Status.DIVERGED
                and not np.isfinite(errors[min(np.argmax(runs.status == status), len(errors) - 1) :]).all()
            )
            cause = "the Hessian stops being positive definite, or the state runs away" if lost else f"{status}"
            note = f"{cause} at t = {np.argmax(runs.status == status) * course.time.sample:g}"
        elif error > self.tolerance:
            growing = error > 1 and error >= errors[: len(errors) // 2 + 1].max()
            status = Status.DIVERGED if growing else Status.STEP_LIMIT
            note = (
                "the error grows"
                if growing
                else "it lags outside the tolerance; try a shorter gap or a higher-order formula"
            )
        last = {**pick(stream, -1), "t": np.array([[count(stream) * course.time.sample]])}
        details = {"residual": float(steady(residuals).max())}
        answer = runs.x[-1]
        reason = self.global_optima.reason(last, answer if status == Status.CONVERGED else None)
        return self._result(
            last, answer, answer, said, status, reason, steps=count(stream), error=error, note=note, details=details
        )
