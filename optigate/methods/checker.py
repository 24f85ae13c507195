"""Judges what a core answered against the true optimum. A stop outside the tolerance never counts as converged."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from optigate.problem.declarations import Input, positive
from optigate.problem.model import Cases, count, pick
from optigate.problem.problem import Problem
from optigate.problem.sampling import given_cases, where
from optigate.reference.flows.tuning.tracking import MovingOptimum, steady
from optigate.reference.oracle.global_optima import CONVEX, GlobalOptima, optimum_note
from optigate.reference.oracle.optimum import Optimum
from optigate.reference.oracle.oracle import DesignOracle, Oracle, x_error
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, located
from optigate.support.progress import counted
from optigate.support.runs import Runs, Status

from .results import Inputs, Result, Verdicts

NO_REFERENCE = "there is no reliable reference for this case"


class Checker(ABC):
    """Turns inputs into cases, and runs into results."""

    UNIT: ClassVar[str]
    """What a row of the inputs is called."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem = problem
        self.tolerance = tolerance

    @cached_property
    def oracle(self) -> Oracle:
        return DesignOracle(self.problem)

    @cached_property
    def global_optima(self) -> GlobalOptima:
        return GlobalOptima(self.problem)

    @property
    def drawn_from(self) -> Mapping[str, Input]:
        """The parameters to draw cases from; none if cases cannot be drawn."""
        return {}

    @property
    def scales(self) -> dict[str, float] | None:
        """Of each output's tolerance."""
        return None

    def restore(self, scales: Any) -> None:  # noqa: B027
        """Hold a stored core to the `scales` that it was built for."""

    @abstractmethod
    def cases(self, inputs: Inputs) -> Cases: ...

    @abstractmethod
    def span(self, first: int, number: int = 1) -> slice:
        """The rows of the cases that give so many results from the `first` on."""

    @abstractmethod
    def results(self, cases: Cases, runs: Runs) -> list[Result]: ...

    @abstractmethod
    def verdicts(self, cases: Cases, runs: Runs) -> Verdicts:
        """What became of each result. For many cases this is far quicker than `results`."""

    @abstractmethod
    def distances(self, answers: Floats, exact: Floats) -> Floats:
        """Of each row of `answers` from that of `exact`, as the tolerance measures them."""

    def _unrounded(self, answers: Floats, optima: Floats) -> Floats:
        """The answers, moved towards the optima by the half code that a port with `codes` may add."""
        size = optima.shape[-1]
        half = self.problem.supervision.half_codes[:size]
        return np.asarray(answers[..., :size] + np.clip(np.nan_to_num(optima - answers[..., :size]), -half, half))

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


class CaseChecker(Checker):
    """Each case is a problem of its own, with a result of its own."""

    UNIT = "case"

    @property
    def drawn_from(self) -> Mapping[str, Input]:
        """With the samples that a loop gives, if the problem has one."""
        return self.oracle.inputs if isinstance(self.oracle, DesignOracle) else self.problem.inputs

    @property
    def scales(self) -> dict[str, float] | None:
        return dict(self.oracle.scales) if isinstance(self.oracle, DesignOracle) else None

    def restore(self, scales: Any) -> None:
        if not scales:
            self.oracle = Oracle(self.problem.model)
            return
        with located("design.json: scales"):
            if not isinstance(scales, Mapping) or set(scales) != {port.name for port in self.problem.variable_ports}:
                raise OptigateError("expected one number for each output; build again")
            self.oracle = DesignOracle(self.problem, {name: positive(scale, name) for name, scale in scales.items()})

    def cases(self, inputs: Inputs) -> Cases:
        cases = given_cases(self.problem.inputs, inputs, self.problem.limits if inputs else ())
        return self.problem.supervision.after_reset(cases, inputs or ())

    def span(self, first: int, number: int = 1) -> slice:
        return slice(first, first + number)

    def distances(self, answers: Floats, exact: Floats) -> Floats:
        return self.oracle.error_measure.errors(answers, exact)

    def _as_judged(self, cases: Cases, runs: Runs, truth: Any) -> Cases:
        """Where the core and the reference disagree on feasibility, the case is judged as the core's ports saw it."""
        said, infeasible = runs.status, Status.INFEASIBLE
        disputed = (said == Status.CONVERGED) & (truth == infeasible) | (said == infeasible) & (
            truth == Status.CONVERGED
        )
        if not runs.seen or not disputed.any():
            return cases
        return where(disputed, runs.seen, cases)

    def verdicts(self, cases: Cases, runs: Runs) -> Verdicts:
        oracle = self.oracle
        cases = {**cases, **runs.held}
        converged = runs.status == Status.CONVERGED
        answers = np.where(converged[:, None], runs.x, np.nan)
        errors = oracle.answer_errors(cases, answers, self.tolerance)
        if self.problem.supervision.half_codes.any():
            answers = self._unrounded(answers, oracle.judged_against(cases))
            errors = oracle.answer_errors(cases, answers, self.tolerance)
        truth = oracle.statuses(cases).copy()
        if (judged := self._as_judged(cases, runs, truth)) is not cases:
            moved = np.any([(judged[name] != rows).any(axis=1) for name, rows in cases.items()], axis=0)
            if moved.any():
                errors[moved] = oracle.answer_errors(pick(judged, moved), answers[moved], self.tolerance)
                truth[moved] = oracle.statuses(pick(judged, moved))
        feasible = truth == Status.CONVERGED
        unchecked = truth == Status.DIVERGED
        return Verdicts(
            feasible=feasible,
            wrong=converged & ~unchecked & (errors > self.tolerance),
            unsolved=feasible & ~converged,
            unchecked=unchecked,
            errors=np.where(converged & feasible, errors, 0.0),
        )

    def results(self, cases: Cases, runs: Runs) -> list[Result]:
        cases = {**cases, **runs.held}
        optima = self.oracle.optima(cases)  # All at once is far quicker than one by one.
        return [
            self._settled(pick(cases, i), runs.case(i), optima[i])
            for i in counted(range(count(cases)), "checking answers")
        ]

    def _settled(self, case: Cases, run: Runs, optimum: Optimum) -> Result:
        answer, said = run.x[0], Status(run.status[0])
        if optimum.local or not optimum.unique:
            optimum = self.oracle.nearest(case, answer, self.tolerance)
        judged = self._unrounded(answer, self.oracle.outputs_of(optimum.x)) if optimum.found else answer
        error = float(self.oracle.errors(case, judged[None], optimum)[0])
        status, note = self._verdict(case, run, optimum, error)
        reason = self.global_optima.reason(case, optimum.x if optimum.found else None) if optimum.local else CONVEX
        if status == Status.CONVERGED:
            note = optimum_note(reason)
        point = self.oracle.completed(answer, optimum.x if optimum.found else np.full(1, np.nan))
        counts = {"steps": int(run.steps[0]), "cycles": run.worst_cycles}
        return self._result(case, answer, point, said, status, reason, error=error, note=note, **counts)

    def _verdict(self, case: Cases, run: Runs, optimum: Optimum, error: float) -> tuple[Status, str]:
        """The status after the check, and what users should know about it."""
        said = Status(run.status[0])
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
            if self.verdicts(case, run).feasible[0]:
                return Status.DIVERGED, "the core said infeasible, but the case is feasible; try a longer --word"
            return Status.OVERFLOW, "the core said infeasible, but the case is feasible until its inputs are rounded"
        for name, (low, high) in self.problem.ranges.items():
            if name not in self.problem.limits and ((case[name] < low) | (case[name] > high)).any():
                return said, f"{name} is outside its declared range"
        if said == Status.OVERFLOW:
            return said, "the inputs are in range, but a value in the core left its format; add samples like this case"
        if said == Status.STEP_LIMIT:
            how = "the tolerance was not reached" if error > self.tolerance else "the core could not confirm its answer"
            return said, how + ("" if optimum.found else f", and {NO_REFERENCE}")
        return said, ""


class StreamChecker(Checker):
    """The cases are consecutive samples of a moving optimum, and a whole run is one result."""

    UNIT = "sample"

    def __init__(self, problem: Problem, tolerance: float) -> None:
        super().__init__(problem, tolerance)
        self.moving = MovingOptimum(problem)

    def cases(self, inputs: Inputs) -> Cases:
        return self.moving.stream(inputs)

    def span(self, first: int, number: int = 1) -> slice:
        return slice(None)

    def distances(self, answers: Floats, exact: Floats) -> Floats:
        return x_error(answers, exact)

    def verdicts(self, cases: Cases, runs: Runs) -> Verdicts:
        (result,) = self.results(cases, runs)
        said = result.core_status == "converged"
        flags = (True, said and result.status != "converged", not said, False)
        return Verdicts(*(np.array([flag]) for flag in flags), errors=np.array([result.error * said]))  # type: ignore[misc]

    def results(self, cases: Cases, runs: Runs) -> list[Result]:
        gap = self.moving.time.sample
        errors, residuals = self.moving.errors(cases, runs.x)
        error = float(steady(errors).max())
        note = ""
        said = status = Status(runs.status.max())
        if np.isinf(errors).any() and (loss := self.moving.loss(cases, runs.x)):
            status, note = (Status.DIVERGED if said == Status.CONVERGED else said), loss
        elif status != Status.CONVERGED:
            first = int(np.argmax(runs.status == status))
            lost = status == Status.DIVERGED and not np.isfinite(errors[min(first, len(errors) - 1) :]).all()
            cause = "the Hessian stops being positive definite, or the state runs away" if lost else f"{status}"
            note = f"{cause} at t = {first * gap:g}"
        elif error > 1 and error > self.tolerance and error >= errors[: len(errors) // 2 + 1].max():
            status, note = Status.DIVERGED, "the error grows"
        elif error > self.tolerance:
            status = Status.STEP_LIMIT
            note = "it lags outside the tolerance; try a shorter gap or a higher-order formula"
        last = {**pick(cases, -1), "t": np.array([[count(cases) * gap]])}
        answer = runs.x[-1]
        reason = self.global_optima.reason(last, answer if status == Status.CONVERGED else None)
        more = {"steps": count(cases), "cycles": runs.worst_cycles, "error": error, "note": note}
        details = {"residual": float(steady(residuals).max())}
        return [self._result(last, answer, answer, said, status, reason, details=details, **more)]


def checker_for(problem: Problem, tolerance: float) -> Checker:
    return (StreamChecker if problem.time else CaseChecker)(problem, tolerance)
