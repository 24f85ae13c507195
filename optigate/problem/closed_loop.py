"""A plant in closed loop with any solver, and the course that it takes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optigate.support.arrays import Bools, Floats
from optigate.support.progress import counted, log
from optigate.support.runs import Runs, Status

from .declarations import Input
from .model import Cases, count, pick
from .plant import Plant
from .sampling import given_cases

_ROUND_OFF = 1e-7  # Of a parameter's largest value. A state that rides on a limit passes it by less.
_RUNAWAY = 1e12  # Times the largest parameter at the start, or 1. A plant beyond this is lost, and the loop ends.

Controller = Callable[[Cases], Runs]
"""Answers one case after another."""


@dataclass(frozen=True, eq=False)
class Course:
    """What a closed loop did, with one row per sample. It is cut short if the plant ran away.

    `cases` are the parameters, `runs` the solver's own answers and statuses, and `given` what the plant got.
    """

    plant: Plant
    cases: Cases
    runs: Runs
    given: Floats

    def __len__(self) -> int:
        return len(self.given)

    @property
    def ran_away(self) -> bool:
        return len(self) < self.plant.samples

    @property
    def states(self) -> Floats:
        """The parameters that move, end to end."""
        return np.hstack([self.cases[name] for name in self.plant.moving])

    def outside(self, name: str, declared: Input) -> Bools:
        """The samples at which a parameter is out of its range by more than a solver's round-off."""
        rows = self.cases[name]
        margin = _ROUND_OFF * np.abs(rows).max()
        return np.asarray(((rows < declared.low - margin) | (rows > declared.high + margin)).any(axis=1))

    def distances(self, other: Course) -> Floats:
        """At each sample, the largest difference of a parameter from `other`'s; infinite once either has run away."""
        shared = min(len(self), len(other))
        distances = np.full(self.plant.samples, np.inf)
        distances[:shared] = np.abs(self.states[:shared] - other.states[:shared]).max(axis=1)
        return distances


class ClosedLoop:
    """A loop in progress. While it is `running`, solve its `case` and `apply` the answer.

    The plant gets every answer, also one that has not converged, as it would from a real core. Only where there is
    none (the answer is not finite, or the case is infeasible and has no fallback) does it keep the answer before,
    which is zero at first. The parameters that the solver keeps go on to the next `case` as it left them.
    """

    def __init__(self, plant: Plant, start: Cases) -> None:
        self.case = start
        self._plant = plant
        self._bound = _RUNAWAY * max(1.0, *(np.abs(rows).max() for rows in start.values()))
        self._cases: list[Cases] = []
        self._runs: list[Runs] = []
        self._given: list[Floats] = []

    @property
    def sample(self) -> int:
        return len(self._cases)

    @property
    def running(self) -> bool:
        in_sight = all((np.abs(self.case[name]) < self._bound).all() for name in self._plant.moving)
        return self.sample < self._plant.samples and in_sight

    def apply(self, run: Runs) -> None:
        """Give the plant the answer to `case`, and go on to the next sample."""
        answer = run.x[0]
        if (run.status[0] == Status.INFEASIBLE and not run.has_fallback) or not np.isfinite(answer).all():
            answer = self._given[-1] if self._given else np.zeros(self._plant.answer_size)
        following = self._plant.advance(self.case, answer, self.sample)
        self._cases.append(self.case)
        self._runs.append(run)
        self._given.append(answer)
        self.case = {**following, **run.kept}

    def course(self) -> Course:
        cases = {name: np.vstack([case[name] for case in self._cases]) for name in self.case}
        return Course(self._plant, cases, Runs.joined(self._runs), np.array(self._given))


def start_of(plant: Plant, inputs: Mapping[str, Input], given: Mapping[str, Any] | None = None) -> Cases:
    """The first case of a loop: each parameter as it is `given`, or else as the plant has it."""
    return given_cases(inputs, {**plant.start, **(given or {})})


def close_loop(plant: Plant, start: Cases, controller: Controller, activity: str = "samples of the loop") -> Course:
    """Run the loop from `start` to its end. `activity` names it in the lines of progress."""
    loop = ClosedLoop(plant, start)
    for _ in counted(range(plant.samples), activity):
        if not loop.running:
            break
        loop.apply(controller(loop.case))
    return loop.course()


def with_samples_of(course: Course, inputs: Mapping[str, Input]) -> dict[str, Input]:
    """`inputs`, with the cases of `course` as further samples, if they were solved and lie in their ranges."""
    usable: Bools = course.runs.status == Status.CONVERGED
    for name, declared in inputs.items():
        outside = course.outside(name, declared)
        usable &= ~outside
        if outside.any():
            log.warning("the loop takes %s out of its declared range at sample %d; widen it", name, outside.argmax())
    own = given_cases(inputs)
    visited = pick(course.cases, usable)
    widened = dict(inputs)
    for name, declared in inputs.items():
        sampled = declared.samples is not None and len(declared.samples) > 1
        if count(visited) and (sampled or name in course.plant.moving or name in course.runs.kept):
            inside = np.clip(visited[name], declared.low, declared.high)
            widened[name] = replace(declared, samples=np.vstack([own[name], inside]))
    return widened
