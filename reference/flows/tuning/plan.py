"""From a problem and the user's choices to a tuned step, with its stop threshold and step limit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optigate.problem.declarations import Input, Solver
from optigate.problem.model import Cases, count, pick
from optigate.problem.presolve import with_slack
from optigate.problem.problem import Problem
from optigate.problem.sampling import drawn_cases
from optigate.reference.flows.networks.landscape import Landscape
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.step import Step
from optigate.reference.oracle.oracle import Oracle, typical_cases
from optigate.reference.oracle.structure import check_denominators
from optigate.reference.oracle.tolerance import variable_sizes
from optigate.support import limits
from optigate.support.arrays import Ints
from optigate.support.errors import Failure, located
from optigate.support.runs import Status

from .candidates import candidates_for
from .certificates import certificates
from .search import HORIZONS, Candidate, Recipe, best_of, might_beat
from .trials import Accuracy, Trial, cycles_per_step

TOLERANCE = 1e-3
_TUNED_ON = 12  # Cases in each trial of the search.
_ROUNDS = 4
_SHORT = 3  # How many of the horizons are short enough for all of those cases.
_TYPICAL = 1.5  # The tuned cases stand for the rest if none takes this many times their steps.
_CHECKED_STEPS = 1_000_000  # Over all cases of a check.
_CHECKED_WORK = 4e9  # The same in operations, which binds where a step is large.
_RECORDED_NUMBERS = 2e7  # That a check may keep in memory.
_PATIENCE = 8  # A case may take this many times the expected steps.
_LONG_STEP = 500  # Cycles, beside which a longer set-up does not count.
_UNHURRIED = 3  # Times the plan's steps, for a draw that is to size the formats.
_MOST_DRAWS = 4096
_SEED = 30  # Apart from those of the typical cases and of the calibration.
_LEAST_STEP_LIMIT = 1000
_UNTUNED_STEP_LIMIT = 20_000


class NoOptimum(Failure):
    """No typical case has an optimum, so there is nothing to build."""

    def __init__(self, status: Status) -> None:
        reasons = {
            Status.INFEASIBLE: "the problem is infeasible: no point meets all constraints",
            Status.UNBOUNDED: "the problem is unbounded: the objective improves without end",
        }
        super().__init__(reasons.get(status, "no optimum was found from the start; add bounds or a better start"))
        self.status = status


@dataclass(frozen=True, eq=False)
class Plan:
    """A float64 solver for a problem. `cases` are those it was checked on.

    `steps` is their worst count. It is None, and the threshold is zero, if the tolerance was not met.
    """

    recipe: Recipe
    accuracy: Accuracy
    cases: Cases
    threshold: float
    steps: int | None
    step_limit: int
    further_cases: Cases | None = None  # That it settles on, although their optima are not known.

    @cached_property
    def step(self) -> Step:
        return self.recipe.step()


def survey(problem: Problem, oracle: Oracle) -> Landscape:
    """The typical cases that have an optimum: the samples, then seeded draws."""
    cases = typical_cases(problem, oracle)
    with located(problem.objective_key):
        check_denominators(problem.model, problem.ranges, cases, problem.variable_columns())
    optima = oracle.optima(cases)
    solved = [index for index, optimum in enumerate(optima) if optimum.status == Status.CONVERGED]
    if not solved:
        raise NoOptimum(optima[0].status)
    points = np.array([optima[index].x for index in solved])
    return Landscape(
        model=with_slack(problem.model),
        cases=pick(cases, solved),
        optima=points,
        convex_quadratic=oracle.convex_quadratic,
        sizes=variable_sizes(problem, points),
        answer_bounds=problem.output_bounds,
    )


def _spread(cases: Cases) -> Ints:
    """The few cases that tuning starts with."""
    return np.unique(np.linspace(0, count(cases) - 1, _TUNED_ON).astype(np.int64))


def _tune(candidates: list[Candidate], accuracy: Accuracy, cases: Cases, few: Ints) -> tuple[Candidate, Ints]:
    """The best candidate, and the cases it was tuned on: those in `few`, or for long runs only two of them."""
    best = best_of(candidates, accuracy, pick(cases, few), HORIZONS[:_SHORT])
    if best.trial and best.trial.steps:
        return best, few
    return best_of(candidates, accuracy, pick(cases, few[:2]), HORIZONS[_SHORT:]), few[:2]


@dataclass(frozen=True, eq=False)
class _Round:
    """How a candidate, as it stood after a round, did on the cases numbered `served`."""

    candidate: Candidate
    served: Ints
    trial: Trial


def _check(recipe: Recipe, accuracy: Accuracy, cases: Cases, steps: int) -> Trial:
    """A trial with room for cases that take much longer than the expected `steps`."""
    records = int(np.clip(_RECORDED_NUMBERS / (count(cases) * recipe.land.model.size), 64, 4096))
    return accuracy.trial(recipe.step(), cases, min(_PATIENCE * (steps + 8), 2 * HORIZONS[-1]), records)


def _check_widely(tuned: _Round, accuracy: Accuracy, cases: Cases) -> list[_Round]:
    """A tuned candidate on the cases that it can settle, if those are not all, and lastly on all of them.

    A slow network is checked on fewer cases.
    """
    steps = tuned.trial.steps or 1
    recipe = tuned.candidate.recipe
    affordable = int(min(_CHECKED_STEPS, _CHECKED_WORK / FloatSolver(recipe.step()).work)) // steps
    checked = np.union1d(tuned.served, np.arange(min(count(cases), affordable)))
    whole = _Round(tuned.candidate, checked, _check(recipe, accuracy, pick(cases, checked), steps))
    reached = checked[~whole.trial.failed]
    if whole.trial.steps or len(reached) <= len(tuned.served):
        return [whole]
    return [_Round(tuned.candidate, reached, _check(recipe, accuracy, pick(cases, reached), steps)), whole]


def _worth_another_round(tuned: _Round, checked: _Round) -> bool:
    steps = tuned.trial.steps or 0
    if steps > HORIZONS[_SHORT - 1]:
        return False
    if not checked.trial.steps:
        return True
    return checked.trial.steps > _TYPICAL * steps + 2 and len(tuned.served) <= 2 * _TUNED_ON


def _tune_in_rounds(candidates: list[Candidate], accuracy: Accuracy, cases: Cases) -> tuple[Candidate, list[_Round]]:
    """Tune on a few cases and check on all; the hardest then join the few. Gives the last leader and every round."""
    few = _spread(cases)
    rounds: list[_Round] = []
    for _ in range(_ROUNDS):
        best, few = _tune(candidates, accuracy, cases, few)
        if best.trial is None or not best.trial.steps:
            break
        tuned = _Round(best.copy(), few, best.trial)
        rounds += [tuned, *_check_widely(tuned, accuracy, cases)]
        checked = rounds[-1]
        if not _worth_another_round(tuned, checked):
            break
        hardest = checked.served[np.argsort(-checked.trial.effort, kind="stable")[: _TUNED_ON // 2 + 1]]
        few = np.union1d(few, hardest)
        candidates = sorted(candidates, key=lambda candidate: candidate.score)[:2]
    return best, rounds


def _roomy_limit(steps: int) -> int:
    """A step limit, as a power of two, that cases far slower than `steps` stay within."""
    return int(min(2 ** math.ceil(math.log2(max(_LEAST_STEP_LIMIT, _PATIENCE * steps))), limits.STEPS))


def make_plan(land: Landscape, accuracy: Accuracy, solver: Solver, inputs: Mapping[str, Input] | None = None) -> Plan:
    """The tuned step that serves the most cases. Further ones are drawn from the `inputs`."""
    land = replace(land, tolerance=accuracy.tolerance)
    leader, rounds = _tune_in_rounds(candidates_for(land, solver), accuracy, land.cases)
    sound = [outcome for outcome in rounds if outcome.trial.steps]
    if not sound:
        return Plan(leader.recipe, accuracy, land.cases, 0.0, None, solver.step_limit or _UNTUNED_STEP_LIMIT)
    widest = max(reversed(sound), key=lambda outcome: len(outcome.served))
    plan = Plan(
        recipe=widest.candidate.recipe,
        accuracy=accuracy,
        cases=pick(land.cases, widest.served),
        threshold=widest.trial.threshold,
        steps=widest.trial.steps,
        step_limit=solver.step_limit or _roomy_limit(widest.trial.steps or 0),
    )
    return _widened(plan, inputs) if inputs and cycles_per_step(plan.step) > _LONG_STEP else plan


def _widened(plan: Plan, inputs: Mapping[str, Input]) -> Plan:
    """The plan of a large problem, after many more draws than the reference could solve.

    Those that settle will size its formats, and the others give its certificates of infeasibility.
    """
    solver, steps = FloatSolver(plan.step), _UNHURRIED * (plan.steps or 1)
    drawn = drawn_cases(inputs, int(min(_CHECKED_WORK / (solver.work * steps), _MOST_DRAWS)) + 1, _SEED)
    settled = solver.solve(drawn, steps, plan.threshold).status == Status.CONVERGED
    recipe = plan.recipe
    proofs = certificates(recipe.land.model, plan.cases, pick(drawn, ~settled))
    return replace(plan, recipe=replace(recipe, certificates=(proofs,)), further_cases=pick(drawn, settled))


def could_be_faster(land: Landscape, accuracy: Accuracy, solver: Solver, cycles: int, multipliers: int) -> bool:
    """Whether a plan is worth making, for a core that has to beat that many `cycles`. This takes a second or so."""
    land = replace(land, tolerance=accuracy.tolerance)
    return might_beat(
        candidates_for(land, solver), accuracy, pick(land.cases, _spread(land.cases)), cycles, multipliers
    )
