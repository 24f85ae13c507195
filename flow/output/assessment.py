"""The trial of a new core, before it is written: on the user's own cases, and on draws that it was not tuned on."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from optigate.flow.compiler.base import Compiler
from optigate.flow.progress import log
from optigate.flow.results import plain
from optigate.flow.verdicts import Verdicts, judge
from optigate.reference.oracle.oracle import DesignOracle
from optigate.reference.problem.declarations import Solver
from optigate.reference.problem.model import Cases, count, pick
from optigate.reference.problem.sampling import drawn_cases, join, neighbours
from optigate.reference.support.arrays import Ints
from optigate.reference.support.runs import Runs, Status

MOST_FAILED = 0.01  # Of the feasible draws.
_SEED = 3
_MOST_OWN_CASES = 1000  # Evenly spread, of a longer list of samples.
_QUICK_DRAWS = 1000  # Where the reference is quick,
_SLOW_DRAWS = 100  # and where it is not.
_FEWEST_DRAWS = 16
_EFFORT = 5e7  # Draws times steps times the problem's size.
_CLIMBS = 4  # Rounds of the search for the slowest case, which together run as many cases as were drawn.
_REQUIREMENTS = ("tolerance", "multipliers")  # These say what a core must meet, and leave the choices to Optigate.
_ADVICE = {
    Status.CONVERGED: "narrow the parameters' ranges, loosen --tolerance or try another --network",
    Status.STEP_LIMIT: "narrow the parameters' ranges, loosen --tolerance, raise --step-limit or try another --network",
    Status.OVERFLOW: "give the parameters a min and a max, or samples like the cases that fail",
    Status.DIVERGED: "add bounds or a better start, or try another --network",
    Status.INFEASIBLE: "soften the constraints that these cases only just meet, or try a longer --word",
}


@dataclass(frozen=True, eq=False)
class Assessment:
    """`failure` says why the core is not fit for use, if Optigate made all the choices. It is among the `warnings`.

    `scales` are those of the tolerance, and `slowest` is the case that took the most steps.
    """

    warnings: list[str]
    failure: str | None
    scales: dict[str, float] | None = None
    slowest: Cases | None = None

    def to_summary(self) -> dict[str, Any]:
        """Its keys in `design.json`."""
        return dict(plain(vars(self)))


def _chose_everything(compiler: Compiler) -> bool:
    solver = compiler.solver
    choices = [getattr(solver, field.name) for field in fields(Solver) if field.name not in _REQUIREMENTS]
    return all(choice in (None, "auto", {}) for choice in choices) and not compiler.request.formats.pins


def _complaint(verdicts: Verdicts, runs: Runs, what: str) -> str:
    """How many cases failed and how, with what to try."""
    failed = verdicts.wrong | verdicts.unsolved
    ways = Counter(Status(status) for status in runs.status[failed]).most_common()
    listed = ", ".join(f"{number} {'wrongly ' * (way == Status.CONVERGED)}{way}" for way, number in ways)
    total = int((verdicts.feasible | failed).sum())
    return f"the core fails {failed.sum()} of {total} {what} ({listed}); {_ADVICE[ways[0][0]]}"


def _ended(runs: Runs) -> Ints:
    """The steps of each solve that came to an end by itself."""
    return np.where(np.isin(runs.status, (Status.CONVERGED, Status.INFEASIBLE)), runs.steps, -1)


def _slowest(compiler: Compiler, start: Cases, steps: int, drawn: Cases) -> Cases:
    """The slowest case that a climb from `start`, which takes `steps`, finds among and between the `drawn` ones."""
    random = np.random.default_rng(_SEED)
    for _ in range(_CLIMBS):
        near = neighbours(pick(start, np.zeros(count(drawn) // _CLIMBS, dtype=int)), drawn, random)
        taken = _ended(compiler.run(near, "fixed"))
        if taken.max() > steps:
            start = pick(near, taken.argmax())
            steps = int(taken.max())
    return start


def _assess_static(compiler: Compiler) -> tuple[list[str], list[str], Cases | None]:
    """The failures, the lesser warnings and the slowest case."""
    problem = compiler.problem
    checker = compiler.checker
    failures = []
    own = checker.cases(None)
    own = pick(own, np.unique(np.linspace(0, count(own) - 1, _MOST_OWN_CASES).astype(int)))
    own_runs = compiler.run(own, "fixed")
    verdicts = judge(checker, compiler.interface, own, own_runs)
    if (verdicts.wrong | verdicts.unsolved).any():
        failures.append(_complaint(verdicts, own_runs, "cases of the problem itself"))
    if not problem.inputs:
        return failures, [], None
    affordable = _EFFORT / ((own_runs.steps.mean() + 1) * (problem.model.size + len(problem.model.rows)))
    number = int(np.clip(affordable, _FEWEST_DRAWS, _QUICK_DRAWS if checker.oracle.quick else _SLOW_DRAWS))
    log.info("trying the core on %d fresh draws", number)
    drawn = drawn_cases(problem.inputs, number, _SEED)
    runs = compiler.run(drawn, "fixed")
    verdicts = judge(checker, compiler.interface, drawn, runs)
    failed = int((verdicts.wrong | verdicts.unsolved).sum())
    warnings = []
    if failed:
        serious = failed > MOST_FAILED * verdicts.feasible.sum()
        (failures if serious else warnings).append(_complaint(verdicts, runs, "feasible draws"))
    if verdicts.unchecked.any():
        warnings.append(f"{verdicts.unchecked.sum()} of {number} draws have no reliable reference, and are not checked")
    if silent := int((~verdicts.feasible & ~verdicts.unchecked & (runs.status != Status.INFEASIBLE)).sum()):
        warnings.append(f"{silent} of {number} draws have no optimum, and the core does not say infeasible of them")
    steps = np.concatenate([_ended(own_runs), _ended(runs)])
    start = pick(join(own, drawn), steps.argmax())
    return failures, warnings, _slowest(compiler, start, int(steps.max()), drawn)


def assess(compiler: Compiler) -> Assessment:
    """Try the compiler's core, and add what is found to its warnings."""
    scales = None
    if compiler.problem.time:
        (result,) = compiler.solve()
        failures = [] if result.status == "converged" else [f"the core does not track its samples: {result.note}"]
        warnings: list[str] = []
        slowest = None
    else:
        failures, warnings, slowest = _assess_static(compiler)
        if isinstance(oracle := compiler.checker.oracle, DesignOracle):
            scales = dict(oracle.scales)
    for text in failures + warnings:
        if text not in compiler.warnings:
            compiler.warn(text)
    failure = failures[0] if failures and _chose_everything(compiler) else None
    return Assessment(list(compiler.warnings), failure, scales, slowest)
