"""Makes a study's set-up from text, so that a worker on another machine can make the same one."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from optigate.methods.choice import choose, methods_named
from optigate.methods.registry import method_of
from optigate.methods.request import Request
from optigate.methods.results import plain
from optigate.methods.study import Point, StudySetup
from optigate.problem.declarations import Solver
from optigate.problem.model import Cases
from optigate.problem.problem import Problem
from optigate.product.output.design_file import problem_from_json, problem_to_json
from optigate.support import records

from .loop_study import loop_figures


def describe(problem: Problem, solver: Solver, cases: Cases, needs: Sequence[str]) -> str:
    """A study's common part as text: what a worker needs, and what tells one study's saved points from another's.

    `needs` are the swept flags that not every method can follow.
    """
    encoded = {"solver": records.encode(solver), "cases": records.encode(cases)}
    return json.dumps({"problem": problem_to_json(problem), **encoded, "needs": list(needs)})


def follows(network: str | None, flag: str) -> bool:
    """Whether the network has anything for the flag to set."""
    return any(flag in method.honours for method in methods_named(network))


@lru_cache(maxsize=32)
def setup_for(common: str, network: str | None, formula: str | None, step: float | None) -> StudySetup:
    """Tuning is deterministic, so every worker arrives at the same set-up."""
    given = json.loads(common)
    solver = replace(records.decode(given["solver"], (Solver,)), network=network, formula=formula, step=step)
    needs = given["needs"]
    if not all(follows(network, flag) for flag in needs):  # It is swept beside others, whose settings are not its own.
        solver, needs = replace(solver, options={}, overflow=None), []
    candidate = choose(Request.of(problem_from_json(given["problem"]), vars(solver)), *needs).bare
    return method_of(candidate).study(candidate, records.decode(given["cases"], ()))


def setup_of(common: str, point: Point) -> StudySetup:
    return setup_for(common, point.network, point.formula, point.step)


def evaluate(common: str, point: Point) -> dict[str, Any]:
    """The point's figures, as `study.json` holds them."""
    setup = setup_of(common, point)
    return dict(plain(setup.measure(point).to_json(point) | loop_figures(setup, point)))
