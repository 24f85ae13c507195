"""What became of each of many solves: right, wrong or unsolved, by the core's own status."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.hdl.interface import Interface
from optigate.reference.problem.model import Cases, pick
from optigate.reference.support.arrays import Bools, Floats
from optigate.reference.support.runs import Runs, Status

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
