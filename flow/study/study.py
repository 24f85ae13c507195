"""Quantisation studies: how many bits, and where?"""

from __future__ import annotations

import itertools
import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from optigate.fixedpoint.analysis.sizing import Precision
from optigate.fixedpoint.precision.contraction import Proof
from optigate.fixedpoint.precision.search import error_budget
from optigate.flow.cli.display import csv_text
from optigate.flow.compiler import Compiler
from optigate.flow.formats_file import formats_text
from optigate.flow.output.design_file import problem_to_json
from optigate.flow.output.folders import check_writable, publish, staging
from optigate.flow.progress import log
from optigate.flow.results import Inputs, plain
from optigate.hdl.estimate import Cost
from optigate.reference.problem.declarations import ROUNDINGS, Solver
from optigate.reference.problem.problem import Problem
from optigate.reference.problem.sampling import drawn_cases
from optigate.reference.readers.text import read_text
from optigate.reference.support.errors import OptigateError

from .format_search import search_formats
from .points import Point, StudySetup, describe, setup_for
from .workers import run_points

VERSION = 1
_MOST_POINTS = _MOST_DRAWS = 100_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """`study["error"]` gives any key of the points as a NumPy array, with NaN where a number is missing.

    `recommended` is the cheapest point that meets the tolerance, or else the most accurate. For it, `budget`
    lists the nodes by the error they cause, `proof` has the proven bounds or the reason for none, and
    `searched` the cheapest per-node formats found.
    """

    points: list[dict[str, Any]]
    recommended: dict[str, Any]
    tolerance: float
    budget: list[dict[str, Any]]
    proof: dict[str, Any]
    searched: dict[str, Any] | None
    report: Path | None = None

    def __getitem__(self, key: str) -> np.ndarray:
        values = [point[key] for point in self.points]
        return np.array(
            values if any(isinstance(v, str) for v in values) else [np.nan if v is None else v for v in values]
        )

    def to_json(self) -> dict[str, Any]:
        return dict(plain({"version": VERSION, **vars(self), "report": self.report and str(self.report)}))

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> Study:
        """The study that was written to `folder`."""
        path = Path(folder, "study.json")
        try:
            table = json.loads(read_text(path))
            if (version := table.pop("version")) != VERSION:
                raise OptigateError(f"this release reads version {VERSION}, not {version!r}")
            return Study(**table | {"report": Path(folder, "study.html")})
        except (OptigateError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise OptigateError(f"{path}: cannot read the study: {error}") from None

    def summary(self) -> str:
        best, good = self.recommended, sum(point["meets_tolerance"] for point in self.points)
        lines = [
            f"{good} of {len(self.points)} points meet the tolerance of {self.tolerance:g}",
            ("recommended" if good else "most accurate")
            + ": {network}, word {word}, guard {guard}, {rounding}: ".format(**best)
            + "about {luts} LUTs and {dsps} DSPs, {cycles} cycles".format(**best)
            + f", error {best['error'] or 0:.2g}" * (best["error"] is not None),
            "the error comes mostly from " + ", ".join(part["node"] for part in self.budget[:3]),
        ]
        if self.searched:
            lines.append("per-node formats: about {luts} LUTs and {dsps} DSPs".format(**self.searched))
            lines[-1] += f"; build with --formats {self.report.with_name('formats.json')}" if self.report else ""
        return "\n".join(lines + [f"report: {self.report}"] * bool(self.report))


def area(point: dict[str, Any]) -> int:
    return Cost(point["dsps"], point["luts"]).area


def _recommend(common: str, points: list[Point], measured: list[dict[str, Any]]) -> tuple[int, StudySetup, Precision]:
    """The cheapest point that also passes the checks of a build, which uses more cases than the study may."""
    for index in sorted(range(len(points)), key=lambda i: (area(measured[i]) * measured[i]["cycles"], i)):
        if measured[index]["meets_tolerance"]:
            point = points[index]
            setup = setup_for(common, point.network, point.formula, point.step)
            if setup.tracker or setup.design.target.attempt(setup.precision(point)).steps is not None:
                return index, setup, setup.precision(point)
    index = min(
        range(len(points)),
        key=lambda i: (not measured[i]["meets_tolerance"], measured[i]["error"] or math.inf),
    )
    setup = setup_for(common, points[index].network, points[index].formula, points[index].step)
    return index, setup, setup.precision(points[index])


def _explain(
    setup: StudySetup, precision: Precision, point: dict[str, Any]
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    analysis = setup.analysis
    meanings = {name: analysis.meanings[node] for node, name in analysis.names.items()}
    roles = {"weights": "the coefficients of ", "word": "the multipliers' copy of "}
    budget = []
    for name, error in error_budget(analysis, precision, lambda one: setup.deviation(setup.quantise(one))[0]):
        stem, _, role = (name, "", "") if name in meanings else name.rpartition(".")
        budget.append({"node": name, "meaning": roles.get(role, "") + meanings[stem], "error": error})
    proof = setup.proof(setup.quantise(precision))
    observed = {"observed_state_range": setup.state_range(), "observed_round_off": point["round_off"]}
    return budget, observed | (
        {"proven": True, **asdict(proof)} if isinstance(proof, Proof) else {"proven": False, "reason": proof}
    )


def study(
    problem: Problem | str | os.PathLike[str],
    folder: str | os.PathLike[str] | None = None,
    *,
    words: Sequence[int] | None = None,
    guards: Sequence[int] | None = None,
    roundings: Sequence[str] | None = None,
    overflows: Sequence[str] | None = None,
    steps: Sequence[float] | None = None,
    formulas: Sequence[str] | None = None,
    networks: Sequence[str] | None = None,
    inputs: Inputs = None,
    draws: int | None = None,
    search: bool = True,
    scheduler: str | None = None,
    **choices: Any,
) -> Study:
    """Measure every combination of the lists; by default words 10 to 28 with each rounding.

    The cases are `inputs`, or `draws` seeded draws, or the problem's samples. With a `folder`, the study is
    written there and resumes from there. `choices` are the other fields of `Solver`.
    """
    design = Compiler(problem, choices)
    problem, solver, target = design.problem, design.solver, None if folder is None else Path(folder)
    if target:
        check_writable(target)
    cases = design.checker.cases(inputs)
    if draws is not None:
        if not 1 <= draws <= _MOST_DRAWS or not problem.inputs or problem.time or inputs:
            raise OptigateError(
                f"draws takes 1 to {_MOST_DRAWS:,}, and needs a static problem with parameters and no other inputs"
            )
        cases = drawn_cases(problem.inputs, draws, seed=2)
    lists: dict[str, Any] = {
        "network": networks or [solver.network],
        "formula": formulas or [solver.formula],
        "step": steps or [solver.step],
        "word": words or range(10, 29),
        "guard": guards or [4 if solver.guard is None else solver.guard],
        "rounding": roundings or ROUNDINGS,
        "overflow": overflows or [solver.overflow or "saturate"],
    }
    for name, values in lists.items():
        for value in values:
            Solver(**{name: value})
    if math.prod(map(len, lists.values())) > _MOST_POINTS:
        raise OptigateError(f"a study has at most {_MOST_POINTS:,} points")
    points = list(
        dict.fromkeys(Point(**dict(zip(lists, values, strict=True))) for values in itertools.product(*lists.values()))
    )
    solver = replace(solver, options={"unstable": 1, **solver.options}) if steps or formulas else solver
    common = describe(problem_to_json(problem), solver, cases)
    for method in dict.fromkeys((point.network, point.formula, point.step) for point in points):
        setup_for(common, *method)
    measured = run_points(common, points, target, scheduler)
    index, setup, precision = _recommend(common, points, measured)
    log.info("finding where the error comes from")
    budget, proof = _explain(setup, precision, measured[index])
    searched = None
    if search and measured[index]["meets_tolerance"]:
        log.info("searching for per-node formats")
        precision, searched = search_formats(setup, precision)
    found = Study(
        points=measured,
        recommended=measured[index],
        tolerance=design.tolerance,
        budget=budget,
        proof=proof,
        searched=searched,
    )
    if target is None:
        return found
    from .study_report import study_page

    found = replace(found, report=target / "study.html")
    files = {
        "study.html": study_page(found, setup, setup.precision(points[index])),
        "study.json": json.dumps(found.to_json(), indent=1) + "\n",
        "study.csv": csv_text([["version", *measured[0]], *([VERSION, *point.values()] for point in measured)]),
        "formats.json": formats_text(setup.design.solver, setup.analysis, precision),
    }
    with staging(target) as staged:
        for name, text in files.items():
            (staged / name).write_text(text, encoding="utf-8", newline="")
        publish(staged, target)
    return found
