"""From a problem and the user's choices to a tuned step, with its stop threshold and step limit."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from optigate.reference.networks import NETWORKS
from optigate.reference.networks.base import Network, Option
from optigate.reference.networks.landscape import SCALINGS, Landscape
from optigate.reference.oracle.oracle import Oracle
from optigate.reference.oracle.structure import check_denominators
from optigate.reference.problem.declarations import Solver
from optigate.reference.problem.model import Cases, count, pick
from optigate.reference.problem.presolve import with_slack
from optigate.reference.problem.problem import Problem
from optigate.reference.problem.sampling import drawn_cases, given_cases, join
from optigate.reference.simulate.formulas import Formula
from optigate.reference.simulate.step import Step
from optigate.reference.support import limits
from optigate.reference.support.arrays import Ints
from optigate.reference.support.errors import Failure, OptigateError, located, unknown
from optigate.reference.support.runs import Status

from .search import HORIZONS, Candidate, Recipe, best_of
from .trials import Accuracy, Trial

TOLERANCE = 1e-3
_TUNED_ON = 12
_ROUNDS = 4
_SHORT = 3  # Of the horizons.
_CHECKED_STEPS = 1_000_000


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

    @cached_property
    def step(self) -> Step:
        return self.recipe.step()


def read_formula(solver: Solver, default: str, step: float | None) -> Formula:
    """The chosen formula. An unstable one is refused unless the option `unstable` asks to study it."""
    with located("formula"):
        formula = Formula.parse(solver.formula or default)
        if (objection := formula.objection(step)) and not solver.options.get("unstable"):
            raise OptigateError(f"{objection}; to watch it diverge, add --option unstable=1")
    return formula


def survey(problem: Problem, oracle: Oracle) -> Landscape:
    """The typical cases that have an optimum: the samples, then seeded draws."""
    cases = given_cases(problem.inputs)
    cases = pick(cases, np.unique(np.linspace(0, count(cases) - 1, 128).astype(int)))
    if problem.inputs:
        size = problem.model.size + len(problem.model.rows)
        number = max(4, min(256, (40_000 if oracle.convex_quadratic else 4000) // size))
        cases = join(cases, drawn_cases(problem.inputs, number, seed=1))
    with located(problem.objective_key):
        check_denominators(problem.model, problem.ranges, cases, problem.columns())
    optima = oracle.optima(cases)
    solved = [index for index, optimum in enumerate(optima) if optimum.status == Status.CONVERGED]
    if not solved:
        raise NoOptimum(optima[0].status)
    points = np.array([optima[index].x for index in solved])
    return Landscape(with_slack(problem.model), pick(cases, solved), points, oracle.convex_quadratic)


def _checked(name: str, value: Any, option: Option) -> Any:
    if isinstance(option.guess, str):
        if value not in option.ladder:
            raise unknown(name, value, option.ladder)
        return value
    least = 0.0 if 0 in option.ladder else 1e-30
    if isinstance(value, bool | str) or not isinstance(value, int | float) or not least <= value:
        raise OptigateError(f"the option {name} must be a positive number, found {value!r}")
    if not (value < 1e12 or value in option.ladder):
        raise OptigateError(f"the option {name} is too large: {value:g}")
    return float(value)


def _candidates(land: Landscape, solver: Solver) -> list[Candidate]:
    name = solver.network or "auto"
    if name == "zhang":
        raise OptigateError("'zhang' tracks a moving optimum, and this problem has no [time] table")
    if name != "auto" and name not in NETWORKS:
        raise unknown("network", name, ["auto", *NETWORKS, "zhang"])
    fixed = {key: value for key, value in solver.options.items() if key not in ("unstable", "scaling")}
    fixed |= {} if solver.step is None else {"step": solver.step}
    if (forced := solver.options.get("scaling")) not in (None, *SCALINGS):
        raise unknown("scaling", forced, SCALINGS)
    formula, scaled = read_formula(solver, "euler", None), {"none": land}
    found: dict[tuple[object, ...], Candidate] = {}
    offered: set[str] = {"scaling", "unstable"}

    def scalings(network: Network) -> tuple[str, ...]:
        usual = ("none",) if name != "auto" and network.published else network.scalings
        return (str(forced),) if forced and usual else usual

    for network in NETWORKS.values() if name == "auto" else [NETWORKS[name]]:
        for scaling in scalings(network):
            terrain = scaled.get(scaling) or scaled.setdefault(scaling, land.scaled(scaling))
            if objection := network.objection(terrain):
                if name == "auto":
                    continue
                raise OptigateError(f"{name!r} {objection}; try 'primal-dual'")
            options = network.options(terrain)
            offered |= set(options)
            if not set(fixed) <= set(options):
                continue
            held = {key: k.published for key, k in options.items() if k.published is not None and name != "auto"}
            held |= {key: _checked(key, value, options[key]) for key, value in fixed.items()}
            settings = {key: option.guess for key, option in options.items()} | held
            free = {key: option for key, option in options.items() if key not in held}
            forms = {key: free.pop(key).ladder for key in list(free) if isinstance(settings[key], str)}
            for form in itertools.product(*forms.values()):  # Each form of the equation is tuned by itself.
                chosen = settings | dict(zip(forms, form, strict=True))
                recipe = Recipe(network, scaling, terrain, chosen, formula)
                key = network.name, *form, *recipe.step().roots  # Two scalings often come to the same.
                found.setdefault(key, Candidate(recipe, free))
    if not found:
        strange = [key for key in fixed if key not in offered]
        if strange:
            raise unknown("option", strange[0], sorted(offered - {"step"}))
        raise OptigateError(f"no network that suits the problem has all of the options {', '.join(fixed)}")
    return list(found.values())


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
    records = int(np.clip(2e7 / (count(cases) * recipe.land.model.size), 64, 4096))
    return accuracy.trial(recipe.step(), cases, min(8 * steps + 64, 2 * HORIZONS[-1]), records)


def _retuned(outcome: _Round, accuracy: Accuracy, cases: Cases) -> _Round:
    """The outcome of a search on all the served cases if that is faster, or else `outcome` itself."""
    cases, steps = pick(cases, outcome.served), outcome.trial.steps or 0
    found = best_of([outcome.candidate.copy()], accuracy, cases, (2 * steps,))
    trial = _check(found.recipe, accuracy, cases, steps)
    return _Round(found, outcome.served, trial) if trial.steps and trial.steps < steps else outcome


def make_plan(land: Landscape, accuracy: Accuracy, solver: Solver) -> Plan:
    """Tune on a few cases and check on all. Cases that fail the check join the few."""
    candidates, total = _candidates(land, solver), count(land.cases)
    few = np.unique(np.linspace(0, total - 1, _TUNED_ON).astype(np.int64))
    outcomes: list[_Round] = []
    for _ in range(_ROUNDS):
        best, few = _tune(candidates, accuracy, land.cases, few)
        if best.trial is None or not (steps := best.trial.steps):
            break
        kept = best.copy()
        outcomes.append(_Round(kept, few, best.trial))
        checked = np.union1d(few, np.arange(min(total, _CHECKED_STEPS // steps)))  # Fewer, for a slow network.
        trial = _check(best.recipe, accuracy, pick(land.cases, checked), steps)
        hardest = checked[np.argsort(-trial.effort, kind="stable")[: _TUNED_ON // 2 + 1]]
        if not trial.steps and len(reached := checked[~trial.failed]) > len(few):
            outcomes.append(_Round(kept, reached, _check(best.recipe, accuracy, pick(land.cases, reached), steps)))
        outcomes.append(_Round(kept, checked, trial))
        typical = trial.steps and (trial.steps <= 1.5 * steps + 2 or len(few) > 2 * _TUNED_ON)
        if typical or steps > HORIZONS[_SHORT - 1]:
            break
        candidates, few = sorted(candidates, key=lambda candidate: candidate.score)[:2], np.union1d(few, hardest)
    if not (sound := [outcome for outcome in outcomes if outcome.trial.steps]):
        return Plan(best.recipe, accuracy, land.cases, 0.0, None, solver.step_limit or 20_000)
    widest = max(reversed(sound), key=lambda outcome: len(outcome.served))
    if widest.candidate is not outcomes[-1].candidate:  # The last round lost cases that an earlier one served.
        widest = _retuned(widest, accuracy, land.cases)
    recipe, cases, trial = widest.candidate.recipe, pick(land.cases, widest.served), widest.trial
    roomy = min(2 ** math.ceil(math.log2(max(1000, 8 * (trial.steps or 0)))), limits.STEPS)
    return Plan(recipe, accuracy, cases, trial.threshold, trial.steps, solver.step_limit or roomy)
