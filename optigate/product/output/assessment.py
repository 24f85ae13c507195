"""The trial of a new core, before it is written: on the user's own cases, and on draws that it was not tuned on."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from optigate.methods.base import Compiler
from optigate.methods.results import Inputs
from optigate.methods.verdicts import Verdicts, judge, steps_to_end
from optigate.problem.declarations import Solver
from optigate.problem.model import Cases, count, pick
from optigate.problem.sampling import drawn_cases, join, neighbours
from optigate.reference.oracle.oracle import DesignOracle
from optigate.support.progress import log
from optigate.support.runs import Runs, Status

from .case_files import cases_to_json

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
    Status.OVERFLOW: "widen the parameters' min and max, or give samples like the cases that fail",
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
    slowest: dict[str, Any] | None = None

    def to_summary(self) -> dict[str, Any]:
        """Its keys in `design.json`."""
        return dict(vars(self))


@dataclass(frozen=True, eq=False)
class _Findings:
    """`failures` make a core unfit for use, and `remarks` do not."""

    failures: list[str]
    remarks: list[str]
    slowest: Cases | None = None


def _chose_everything(compiler: Compiler) -> bool:
    solver = compiler.solver
    choices = [getattr(solver, field.name) for field in fields(Solver) if field.name not in _REQUIREMENTS]
    return all(choice in (None, "auto", {}) for choice in choices) and not compiler.request.formats.pins


def _complaint(verdicts: Verdicts, runs: Runs, what: str) -> str:
    """How many cases failed and how, with what to try."""
    failed = verdicts.failed
    ways = Counter(Status(status) for status in runs.status[failed]).most_common()
    listed = ", ".join(f"{number} {'wrongly ' * (way == Status.CONVERGED)}{way}" for way, number in ways)
    total = int((verdicts.feasible | failed).sum())
    return f"the core fails {failed.sum()} of {total} {what} ({listed}); {_ADVICE[ways[0][0]]}"


def _slowest(compiler: Compiler, start: Cases, steps: int, drawn: Cases) -> Cases:
    """The slowest case that a climb from `start`, which takes `steps`, finds among and between the `drawn` ones."""
    random = np.random.default_rng(_SEED)
    for _ in range(_CLIMBS):
        near = neighbours(pick(start, np.zeros(count(drawn) // _CLIMBS, dtype=int)), drawn, random)
        taken = steps_to_end(compiler.run(near, "fixed"))
        if taken.max() > steps:
            start = pick(near, taken.argmax())
            steps = int(taken.max())
    return start


def _failure_on_own(compiler: Compiler, own: Cases, runs: Runs) -> list[str]:
    verdicts = judge(compiler.checker, compiler.interface, own, runs)
    return [_complaint(verdicts, runs, "given cases")] if verdicts.failed.any() else []


def trial_draws(compiler: Compiler, steps: float) -> Cases:
    """As many fresh draws as a fixed effort allows, where a solve takes about that many `steps`."""
    model = compiler.problem.model
    affordable = _EFFORT / ((steps + 1) * (model.size + len(model.rows)))
    number = int(np.clip(affordable, _FEWEST_DRAWS, _QUICK_DRAWS if compiler.checker.oracle.quick else _SLOW_DRAWS))
    return drawn_cases(compiler.checker.drawn_from, number, _SEED)


def _remarks(verdicts: Verdicts, runs: Runs) -> list[str]:
    """What users should know about the draws that are neither right nor failed."""
    number = len(runs.status)
    remarks = []
    if unchecked := int(verdicts.unchecked.sum()):
        remarks.append(f"{unchecked} of {number} draws have no reliable reference, and are not checked")
    if silent := int((~verdicts.feasible & ~verdicts.unchecked & (runs.status != Status.INFEASIBLE)).sum()):
        remarks.append(f"{silent} of {number} draws have no optimum, and the core does not say infeasible of them")
    return remarks


def _try_static(compiler: Compiler, inputs: Inputs) -> _Findings:
    problem = compiler.problem
    own = compiler.checker.cases(inputs)
    own = pick(own, np.unique(np.linspace(0, count(own) - 1, _MOST_OWN_CASES).astype(int)))
    own_runs = compiler.run(own, "fixed")
    failures = _failure_on_own(compiler, own, own_runs)
    if not problem.inputs:
        return _Findings(failures, [])
    drawn = trial_draws(compiler, float(own_runs.steps.mean()))
    log.info("trying the core on %d fresh draws", count(drawn))
    runs = compiler.run(drawn, "fixed")
    verdicts = judge(compiler.checker, compiler.interface, drawn, runs)
    remarks = _remarks(verdicts, runs)
    if verdicts.failed.any():
        serious = verdicts.failed.sum() > MOST_FAILED * verdicts.feasible.sum()
        (failures if serious else remarks).append(_complaint(verdicts, runs, "feasible draws"))
    steps = np.concatenate([steps_to_end(own_runs), steps_to_end(runs)])
    if steps.max() < 0:
        return _Findings(failures, remarks)
    start = pick(join(own, drawn), int(steps.argmax()))
    return _Findings(failures, remarks, _slowest(compiler, start, int(steps.max()), drawn))


def _try_tracker(compiler: Compiler, inputs: Inputs) -> _Findings:
    (result,) = compiler.solve(inputs)
    return _Findings(
        [] if result.status == "converged" else [f"the core does not track its samples: {result.note}"], []
    )


def assess(compiler: Compiler, inputs: Inputs = None) -> Assessment:
    """Try the compiler's core on `inputs` or else the problem's own cases, and add what is found to its warnings."""
    problem = compiler.problem
    found = _try_tracker(compiler, inputs) if problem.time else _try_static(compiler, inputs)
    for text in found.failures + found.remarks:
        if text not in compiler.warnings:
            compiler.warn(text)
    oracle = None if problem.time else compiler.checker.oracle
    return Assessment(
        warnings=list(compiler.warnings),
        failure=found.failures[0] if found.failures and _chose_everything(compiler) else None,
        scales=dict(oracle.scales) if isinstance(oracle, DesignOracle) else None,
        slowest=cases_to_json(found.slowest, problem.inputs) if found.slowest else None,
    )
