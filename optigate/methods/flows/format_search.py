"""The cheapest per-node formats for a study's recommended point, checked on cases that the search did not use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.emulator.emulator import encode
from optigate.fixedpoint.flows.precision.search import narrow
from optigate.fixedpoint.flows.precision.wordlength import Quantised, StaticTarget
from optigate.methods.flows.candidate import FlowCandidate
from optigate.problem.model import Cases, count, pick
from optigate.problem.sampling import drawn_cases, join
from optigate.support.arrays import Bools
from optigate.support.runs import Status

_ROUNDS = 4
_SHARE = 0.7  # The part of the tolerance that the search's own cases may use.
_TIGHTENING = 0.85  # That part shrinks by this factor after each failed check.
_FEWEST_DRAWS = 32
_FIRST_SEED = 100  # Apart from the seeds of the tuner and of the study.


@dataclass(frozen=True)
class SearchedFormats:
    """A precision with per-node widths, and the number of fresh cases that it solved."""

    precision: Precision
    held_out: int


def _fresh_cases(candidate: FlowCandidate, number: int, seed: int) -> Cases:
    drawn = drawn_cases(candidate.checker.drawn_from, number, seed)
    return pick(drawn, [optimum.status == Status.CONVERGED for optimum in candidate.checker.oracle.optima(drawn)])


def _solved(candidate: FlowCandidate, core: Quantised, cases: Cases) -> Bools:
    runs = core.emulator.run(encode(core.lowering.program, cases), candidate.step_limit, core.threshold)
    errors = candidate.checker.oracle.answer_errors(cases, runs.x, candidate.tolerance)
    return np.asarray((runs.status == Status.CONVERGED) & (errors <= candidate.tolerance))


def search_formats(
    candidate: FlowCandidate, uniform: Precision, area: Callable[[Precision], int]
) -> SearchedFormats | None:
    """Cases that fail the check join the search, and the next check draws new ones. None if all checks fail."""
    target = candidate.target
    automatic = [candidate.fixed.precision] if candidate.fixed.steps else []
    start = min([uniform, *automatic], key=area)
    if not isinstance(target, StaticTarget) or not candidate.problem.inputs:
        return SearchedFormats(narrow(start, target, area), held_out=0)
    for turn in range(_ROUNDS):
        best = narrow(start, replace(target, share=_SHARE * _TIGHTENING**turn), area)
        fresh = _fresh_cases(candidate, max(count(target.cases), _FEWEST_DRAWS), _FIRST_SEED + turn)
        solvable = _solved(candidate, target.attempt(start), fresh)
        lost = solvable & ~_solved(candidate, target.attempt(best), fresh)
        if not lost.any():
            return SearchedFormats(best, held_out=int(solvable.sum()))
        target = replace(target, cases=join(target.cases, pick(fresh, lost)))
    return None
