"""Makes a study's set-up from text, so that a worker on another machine can make the same one."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import lru_cache
from typing import Any

from optigate.methods.active_set import NAME as ACTIVE_SET
from optigate.methods.active_set import ActiveSetCompiler
from optigate.methods.choice import choose
from optigate.methods.request import Request
from optigate.methods.results import plain
from optigate.methods.static import StaticCompiler
from optigate.methods.tracking import TrackingCompiler
from optigate.problem.declarations import Solver
from optigate.problem.model import Cases
from optigate.problem.problem import Problem
from optigate.product.output.design_file import problem_from_json, problem_to_json
from optigate.support import records

from .flow_setup import StaticSetup, TrackingSetup
from .loop_study import loop_figures
from .pivot_setup import PivotSetup
from .points import Point, StudySetup


def describe(problem: Problem, solver: Solver, cases: Cases, *, flow: bool) -> str:
    """A study's common part as text: what a worker needs, and what tells one study's saved points from another's.

    With `flow`, `auto` chooses among the flows.
    """
    encoded = {"solver": records.encode(solver), "cases": records.encode(cases)}
    return json.dumps({"problem": problem_to_json(problem), **encoded, "flow": flow})


@lru_cache(maxsize=32)
def setup_for(common: str, network: str | None, formula: str | None, step: float | None) -> StudySetup:
    """Tuning is deterministic, so every worker arrives at the same set-up."""
    given = json.loads(common)
    solver = replace(records.decode(given["solver"], (Solver,)), network=network, formula=formula, step=step)
    request = Request.of(problem_from_json(given["problem"]), vars(solver))
    if network == ACTIVE_SET:  # It may be swept beside flows, whose settings are not its own.
        request = replace(request, solver=replace(request.solver, formula=None, step=None, options={}))
    compiler = choose(request, flow=given["flow"])
    cases = records.decode(given["cases"], ())
    match compiler:
        case ActiveSetCompiler():
            return PivotSetup(compiler, cases)
        case StaticCompiler():
            return StaticSetup(compiler, cases)
        case TrackingCompiler():
            return TrackingSetup(compiler, cases)
    raise TypeError(f"there is no study of a {type(compiler).__name__}")


def setup_of(common: str, point: Point) -> StudySetup:
    return setup_for(common, point.network, point.formula, point.step)


def evaluate(common: str, point: Point) -> dict[str, Any]:
    """The point's figures, as `study.json` holds them."""
    setup = setup_of(common, point)
    return dict(plain(setup.measure(point).to_json(point) | loop_figures(setup, point)))
