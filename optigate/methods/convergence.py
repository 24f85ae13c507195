"""The residual and the error at every step, as the papers plot them."""

from __future__ import annotations

import numpy as np

from optigate.problem.model import Cases, pick
from optigate.reference.flows.tuning.sample_roots import solutions_of
from optigate.support.arrays import Floats

from .candidate import Candidate
from .checker import Checker, StreamChecker
from .results import Inputs

_MOST_UNKNOWNS = 300  # Variables and rows. The multipliers of a residual come from a dense solve.


def convergence(candidate: Candidate, inputs: Inputs, model: str) -> tuple[Floats, Floats, Floats]:
    """The times of `Candidate.trajectory`, and the residual and the error at each. What is unknown is NaN."""
    checker = candidate.checker
    times, path = candidate.trajectory(inputs, model=model)
    cases = checker.cases(inputs)
    if not isinstance(checker, StreamChecker):
        return times, *_settling(checker, pick(cases, 0), path)
    first = checker.moving.errors_at(checker.moving.start(cases)[0], path[:1])
    later = checker.moving.errors(cases, path[1:])
    unknown = np.full(len(path) - 1 - len(later[0]), np.nan)  # The last answer is for a sample that has not come.
    errors, residuals = (np.concatenate([first[column], later[column], unknown]) for column in (0, 1))
    return times, residuals, errors


def _settling(checker: Checker, case: Cases, path: Floats) -> tuple[Floats, Floats]:
    """The residual is that of the optimality conditions, with the optimum's multipliers."""
    oracle = checker.oracle
    model = checker.problem.model
    optimum = oracle.nearest(case, path[-1], checker.tolerance)
    errors = oracle.errors(case, path, optimum)
    unknown = np.full(len(path), np.nan)
    if not optimum.found or model.nonsmooth or model.size + len(model.rows) + model.curved.size > _MOST_UNKNOWNS:
        return unknown, errors
    solutions = solutions_of(model)
    with np.errstate(all="ignore"):
        z, found = solutions.near(case, optimum.x[None])
        points = np.hstack([oracle.completed(path, optimum.x), np.tile(z[:, model.size :], (len(path), 1))])
        return solutions.residuals(case, points) if found[0] else unknown, errors
