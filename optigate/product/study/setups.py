"""Makes a study's set-up from text, so that a worker on another machine can make the same one."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from optigate.hdl.board.boards import DEFAULT_BOARD
from optigate.methods.choice import choose, methods_named
from optigate.methods.registry import method_of
from optigate.methods.request import Request
from optigate.methods.results import plain
from optigate.methods.study import Point, StudySetup
from optigate.problem.declarations import Solver
from optigate.problem.model import Cases
from optigate.problem.network import Network
from optigate.problem.problem import Problem
from optigate.product.output.design_file import problem_from_json, problem_to_json
from optigate.support import records

from .loop_study import loop_figures


def describe(request: Request, cases: Cases, needs: Sequence[str], networks: Sequence[str | Network | None]) -> str:
    """A study's common part as text: what a worker needs, and what tells one study's saved points from another's.

    `needs` are the swept flags that not every method can follow.
    """
    common: dict[str, Any] = {
        "problem": None,
        "solver": records.encode(request.solver),
        "cases": None,
        "needs": list(needs),
    }
    if request.board.name != DEFAULT_BOARD:
        common["board"] = request.board.name
    if len(networks) > 1 and (own := [key for each in networks if isinstance(each, Network) for key in each.options]):
        common["own_options"] = own
    return on_problem(json.dumps(common), request.problem, cases)


def on_problem(common: str, problem: Problem, cases: Cases) -> str:
    """The same study of another problem."""
    return json.dumps(json.loads(common) | {"problem": problem_to_json(problem), "cases": records.encode(cases)})


def follows(network: str | Network | None, flag: str) -> bool:
    """Whether the network has anything for the flag to set."""
    return any(flag in method.honours for method in methods_named(network))


@lru_cache(maxsize=32)
def setup_for(common: str, network: str | Network | None, formula: str | None, step: float | None) -> StudySetup:
    """Tuning is deterministic, so every worker arrives at the same set-up."""
    given = json.loads(common)
    solver = replace(records.decode(given["solver"], (Solver, Network)), network=network, formula=formula, step=step)
    foreign = set(given.get("own_options", ())) - set(network.options if isinstance(network, Network) else ())
    solver = replace(solver, options={key: value for key, value in solver.options.items() if key not in foreign})
    needs = given["needs"]
    if not all(follows(network, flag) for flag in needs):  # It is swept beside others, whose settings are not its own.
        solver, needs = replace(solver, options={}, overflow=None), []
    candidate = choose(Request.of(problem_from_json(given["problem"]), vars(solver), given.get("board")), *needs).bare
    return method_of(candidate).study(candidate, records.decode(given["cases"], ()))


def setup_of(common: str, point: Point) -> StudySetup:
    return setup_for(common, point.network, point.formula, point.step)


def evaluate(common: str, point: Point) -> dict[str, Any]:
    """The point's figures, as `study.json` holds them."""
    setup = setup_of(common, point)
    return dict(plain(setup.measure(point).to_json(point) | loop_figures(setup, point)))
