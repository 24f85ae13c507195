"""Results as users see them, judged against the true optimum."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from optigate.reference.oracle.oracle import Oracle
from optigate.reference.problem.model import Cases, count, pick
from optigate.reference.problem.problem import Problem
from optigate.reference.problem.sampling import given_cases
from optigate.reference.support.arrays import Floats
from optigate.reference.support.runs import Runs, Status
from optigate.reference.tuning.tracking import MovingOptimum, steady

Inputs = Mapping[str, Any] | None
"""Parameter values by name: one value, or one row per case."""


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

    `x` is all of `variables` end to end. `error` is what the tolerance bounds, measured against an independent
    solver; a `converged` result is always within it. `local` says that the problem is not convex, so a better
    optimum may lie elsewhere. `details` holds what only some networks report.
    """

    status: str
    steps: int
    objective: float
    violation: float
    variables: dict[str, Any]
    x: Floats
    error: float
    local: bool = False
    note: str = ""
    cycles: int | None = None
    details: dict[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        shown = {key: value for key, value in vars(self).items() if key not in ("x", "details") and value is not None}
        return dict(plain(shown | self.details))


class ResultChecker:
    """Turns inputs into cases, and runs into results. A stop outside the tolerance never counts as converged."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.course = MovingOptimum(problem) if problem.time else None

    @cached_property
    def oracle(self) -> Oracle:
        return Oracle(self.problem.model)

    def cases(self, inputs: Inputs) -> Cases:
        return self.course.stream(inputs) if self.course else given_cases(self.problem.inputs, inputs)

    def results(self, cases: Cases, runs: Runs) -> list[Result]:
        if self.course:
            return [self._tracked(self.course, cases, runs)]
        local = self.oracle.nonconvex(pick(cases, 0))
        return [
            self._settled(pick(cases, i), runs.x[i], Status(runs.status[i]), int(runs.steps[i]), local)
            for i in range(count(cases))
        ]

    def _result(self, case: Cases, x: Floats, status: Status, **more: Any) -> Result:
        objective, violation = self.problem.model.measure(case, x[None])
        return Result(
            status=str(status),
            objective=float(self.problem.sense * objective[0]) + 0.0,
            violation=float(violation[0]),
            variables=self.problem.unpack(x),
            x=x,
            **more,
        )

    def _settled(self, case: Cases, x: Floats, status: Status, steps: int, local: bool) -> Result:
        optimum = self.oracle.nearest(case, x, self.tolerance)
        error, note = float(self.oracle.errors(case, x[None], optimum)[0]), ""
        outside = [n for n, (low, high) in self.problem.ranges.items() if ((case[n] < low) | (case[n] > high)).any()]
        if optimum.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            status, note = optimum.status, "an interior-point solver gives a certificate of this"
        elif status == Status.INFEASIBLE:
            status, note = Status.OVERFLOW, "the bounds cross once the inputs are rounded to their formats"
        elif status == Status.CONVERGED and error > self.tolerance:
            status, note = Status.STEP_LIMIT, "the state stood still outside the tolerance"
        elif status != Status.CONVERGED and outside:
            note = f"{outside[0]} is outside its declared range"
        elif status == Status.OVERFLOW:
            note = "a value left its designed range; widen the parameters' ranges or add samples like this case"
        elif status == Status.STEP_LIMIT:
            note = "the state did not settle " + (
                "within the step limit" if error > self.tolerance else "enough to stop"
            )
        elif status == Status.CONVERGED and local:
            note = "a local optimum: the problem is nonconvex"
        return self._result(case, x, status, steps=steps, error=error, local=local, note=note)

    def _tracked(self, course: MovingOptimum, stream: Cases, runs: Runs) -> Result:
        errors, residuals = course.errors(stream, runs.x)
        error, note = float(steady(errors).max()), ""
        status = Status(runs.status.max())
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
        return self._result(last, runs.x[-1], status, steps=count(stream), error=error, note=note, details=details)
