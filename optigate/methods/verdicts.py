"""What became of each of many solves: right, wrong or unsolved, by the core's own status."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from optigate.hdl.interface import Interface
from optigate.problem.model import Cases, pick
from optigate.support.arrays import Bools, Floats, Ints
from optigate.support.runs import Runs, Status

from .results import ResultChecker


@dataclass(frozen=True, eq=False)
class Verdicts:
    """One entry per case.

    A `wrong` answer was called converged, and is outside the tolerance or has no optimum to be near. An `unsolved`
    case has an optimum, and was not called converged. An `unchecked` one has no reliable reference. `errors` is
    zero except for the converged answers to `feasible` cases.
    """

    feasible: Bools
    wrong: Bools
    unsolved: Bools
    unchecked: Bools
    errors: Floats

    @staticmethod
    def joined(parts: list[Verdicts]) -> Verdicts:
        return Verdicts(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Verdicts)))

    @property
    def failed(self) -> Bools:
        return self.wrong | self.unsolved


def steps_to_end(runs: Runs) -> Ints:
    """The steps of each solve that came to an end by itself, and -1 for the others."""
    return np.where(np.isin(runs.status, (Status.CONVERGED, Status.INFEASIBLE)), runs.steps, -1)


def as_seen(interface: Interface, cases: Cases) -> Cases:
    """The cases as they are on the core's ports."""
    return {port.name: port.format.real(port.format.quantise(cases[port.name])) for port in interface.inputs}


def judge(checker: ResultChecker, interface: Interface, cases: Cases, runs: Runs) -> Verdicts:
    """A case that only the rounding of its inputs makes feasible is judged as the core saw it."""
    oracle = checker.oracle
    converged = runs.status == Status.CONVERGED
    errors = oracle.answer_errors(cases, np.where(converged[:, None], runs.x, np.nan), checker.tolerance)
    truth = oracle.statuses(cases).copy()
    if interface.inputs and (edge := converged & (truth == Status.INFEASIBLE)).any():
        seen = as_seen(interface, pick(cases, edge))
        errors[edge] = oracle.answer_errors(seen, runs.x[edge], checker.tolerance)
        truth[edge] = oracle.statuses(seen)
    feasible = truth == Status.CONVERGED
    unchecked = truth == Status.DIVERGED
    return Verdicts(
        feasible=feasible,
        wrong=converged & ~unchecked & (errors > checker.tolerance),
        unsolved=feasible & ~converged,
        unchecked=unchecked,
        errors=np.where(converged & feasible, errors, 0.0),
    )
