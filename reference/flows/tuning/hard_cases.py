"""Cases on which a solver is likeliest to go wrong: at the edge of feasibility."""

from __future__ import annotations

import numpy as np

from optigate.problem.model import Cases, pick
from optigate.problem.sampling import bisected
from optigate.reference.oracle.oracle import Oracle
from optigate.support.runs import Status

_HALVINGS = 10  # The edge is then known to a thousandth of the way between two cases.


def edge_cases(oracle: Oracle, cases: Cases, number: int) -> Cases:
    """Up to `number` feasible cases near the edge of feasibility, by bisection between `cases` on either side."""
    status = oracle.solve_all(cases).status
    feasible = np.flatnonzero(status == Status.CONVERGED)
    infeasible = np.flatnonzero(status == Status.INFEASIBLE)[:number]
    if not len(feasible) or not len(infeasible):
        return pick(cases, slice(0))
    inside = pick(cases, np.resize(feasible, len(infeasible)))
    outside = pick(cases, infeasible)
    return bisected(inside, outside, lambda some: oracle.solve_all(some).found, _HALVINGS)[0]
