"""The trial of a new core, before it is written: on the user's own cases, and on draws that it was not tuned on."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from optigate.methods.candidate import Candidate
from optigate.methods.core import cycles_of
from optigate.methods.hunt import Hunt
from optigate.methods.race import MOST_FAILED
from optigate.methods.results import Inputs, Verdicts
from optigate.problem.declarations import Solver
from optigate.problem.model import Cases, count, pick
from optigate.problem.sampling import drawn_cases, join
from optigate.support.progress import log
from optigate.support.runs import Runs, Status

from .case_files import cases_to_json

_SEED = 3
_MOST_OWN_CASES = 1000  # Evenly spread, of a longer list of samples.
_QUICK_DRAWS = 1000  # Where the reference is quick,
_SLOW_DRAWS = 100  # and where it is not.
_FEWEST_DRAWS = 16
_EFFORT = 5e7  # Draws times steps times the problem's size.
_CLIMBED = 16  # Solves in the search for the slowest case, for each draw.
_REQUIREMENTS = ("tolerance", "multipliers", "deadline")  # What a core must meet. They leave Optigate the choices.
_ADVICE = {
    Status.CONVERGED: "narrow the parameters' ranges, loosen --tolerance or try another --network",
    Status.STEP_LIMIT: "narrow the parameters' ranges, loosen --tolerance, raise --step-limit or try another --network",
    Status.OVERFLOW: "widen the parameters' min and max, or give samples like the cases that fail",
    Status.DIVERGED: "add bounds or a better start, or try another --network",
    Status.INFEASIBLE: "soften the constraints that these cases only just meet, or try a longer --word",
}


@dataclass(frozen=True, eq=False)
class Assessment:
    """`failure` says why the core misses its deadline, or is not fit for use although Optigate made all the choices.
    It is among the `warnings`.

    `scales` are those of the tolerance, and `slowest` is the case that took the most cycles to end by itself.
    `worst_cycles` are the most that any case took.
    """

    warnings: list[str]
    failure: str | None
    worst_cycles: int
    scales: dict[str, float] | None = None
    slowest: dict[str, Any] | None = None

    def to_summary(self) -> dict[str, Any]:
        """Its keys in `design.json`."""
        return dict(vars(self))


@dataclass(frozen=True, eq=False)
class _Findings:
    """`failures` make a core unfit for use, and `remarks` do not."""

    failures: list[str]
    remarks: list[str]
    worst_cycles: int
    slowest: Cases | None = None


def _chose_everything(candidate: Candidate) -> bool:
    solver = candidate.solver
    choices = [getattr(solver, field.name) for field in fields(Solver) if field.name not in _REQUIREMENTS]
    return all(choice in (None, "auto", {}) for choice in choices) and not candidate.request.formats.pins


def _complaint(verdicts: Verdicts, runs: Runs, what: str) -> str:
    """How many cases failed and how, with what to try."""
    failed = verdicts.failed
    ways = Counter(Status(status) for status in runs.status[failed]).most_common()
    listed = ", ".join(f"{number} {'wrongly ' * (way == Status.CONVERGED)}{way}" for way, number in ways)
    total = int((verdicts.feasible | failed).sum())
    return f"the core fails {failed.sum()} of {total} {what} ({listed}); {_ADVICE[ways[0][0]]}"


def _failure_on_own(candidate: Candidate, own: Cases, runs: Runs) -> list[str]:
    """A stream has one verdict for all its samples."""
    checker = candidate.checker
    verdicts = checker.verdicts(own, runs)
    if not verdicts.failed.any():
        return []
    if len(verdicts.failed) == count(own):
        return [_complaint(verdicts, runs, "given cases")]
    return [f"the core does not track its samples: {checker.results(own, runs)[0].note}"]


def trial_draws(candidate: Candidate, steps: float) -> Cases:
    """As many fresh draws as a fixed effort allows, where a solve takes about that many `steps`."""
    model = candidate.problem.model
    affordable = _EFFORT / ((steps + 1) * (model.size + len(model.rows)))
    number = int(np.clip(affordable, _FEWEST_DRAWS, _QUICK_DRAWS if candidate.checker.oracle.quick else _SLOW_DRAWS))
    return drawn_cases(candidate.checker.drawn_from, number, _SEED)


def _remarks(verdicts: Verdicts, runs: Runs) -> list[str]:
    """What users should know about the draws that are neither right nor failed."""
    number = len(runs.status)
    remarks = []
    if unchecked := int(verdicts.unchecked.sum()):
        remarks.append(f"{unchecked} of {number} draws have no reliable reference, and are not checked")
    if silent := int((~verdicts.feasible & ~verdicts.unchecked & (runs.status != Status.INFEASIBLE)).sum()):
        remarks.append(f"{silent} of {number} draws have no optimum, and the core does not say infeasible of them")
    return remarks


def _try(candidate: Candidate, inputs: Inputs) -> _Findings:
    own = candidate.checker.cases(inputs)
    if candidate.checker.drawn_from:
        own = pick(own, np.unique(np.linspace(0, count(own) - 1, _MOST_OWN_CASES).astype(int)))
    own_runs = candidate.run(own, "fixed")
    failures = _failure_on_own(candidate, own, own_runs)
    if not candidate.checker.drawn_from:
        return _Findings(failures, [], int(cycles_of(own_runs).max()))
    drawn = trial_draws(candidate, float(own_runs.steps.mean()))
    log.info("trying the core on %d fresh draws", count(drawn))
    runs = candidate.run(drawn, "fixed")
    verdicts = candidate.checker.verdicts(drawn, runs)
    remarks = _remarks(verdicts, runs)
    if verdicts.failed.any():
        serious = verdicts.failed.sum() > MOST_FAILED * verdicts.feasible.sum()
        (failures if serious else remarks).append(_complaint(verdicts, runs, "feasible draws"))
    hunt = Hunt.of(candidate.core, candidate.checker, np.random.default_rng(_SEED))
    slowest = pick(hunt.slowest(join(own, drawn), _CLIMBED * count(drawn)), 0)
    worst = max(int(cycles_of(each).max()) for each in (own_runs, runs, candidate.run(slowest, "fixed")))
    return _Findings(failures, remarks, worst, slowest if hunt.cycles(slowest).any() else None)


def assess(candidate: Candidate, inputs: Inputs = None) -> Assessment:
    """Try the compiler's core on `inputs` or else the problem's own cases, and add what is found to its warnings."""
    problem = candidate.problem
    found = _try(candidate, inputs)
    for text in found.failures + found.remarks:
        candidate.warn(text)
    unfit = found.failures and _chose_everything(candidate)
    return Assessment(
        warnings=list(candidate.warnings),
        failure=candidate.missed_deadline or (found.failures[0] if unfit else None),
        worst_cycles=max(found.worst_cycles, min(candidate.cycles_needed or 0, candidate.core.cycle_bound)),
        scales=candidate.checker.scales,
        slowest=cases_to_json(found.slowest, problem.inputs) if found.slowest else None,
    )
