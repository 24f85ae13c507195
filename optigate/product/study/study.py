"""Quantisation studies: how many bits, and where?"""

from __future__ import annotations

import itertools
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from optigate.methods.request import Request
from optigate.methods.results import Inputs
from optigate.methods.study import Point
from optigate.problem.declarations import ROUNDINGS, Solver
from optigate.problem.model import Cases
from optigate.problem.network import Network
from optigate.problem.problem import Problem
from optigate.problem.sampling import drawn_cases, given_cases
from optigate.product.output.folders import check_free, write_files
from optigate.product.output.spreadsheet import csv_text
from optigate.readers.network_file import network_named
from optigate.reference.flows.simulate.formulas import USUAL_FORMULAS
from optigate.support.errors import OptigateError
from optigate.support.progress import log

from .comparison import at_gaps, orders
from .result import VERSION, Study, area
from .setups import describe, follows, setup_for, setup_of
from .study_report import study_page
from .workers import JOURNAL, run_points

_MOST_POINTS = 100_000
_MOST_DRAWS = 100_000
_DRAW_SEED = 2  # Apart from the tuner's.
_DEFAULT_GUARD = 4
_DEFAULT_OVERFLOW = "saturate"
_FILES = ("study.html", "study.json", "study.csv", "formats.json", JOURNAL)

Sweep = Mapping[str, Sequence[Any]]
"""For each field of `Point`, the values to combine."""


def _cases(request: Request, inputs: Inputs, draws: int | None) -> Cases:
    problem = request.problem
    if draws is None and problem.plant and not inputs:  # Its start alone may tell nothing, as with inputs at a limit.
        return given_cases(request.checker.drawn_from)
    if draws is None:
        return request.checker.cases(inputs)
    if not 1 <= draws <= _MOST_DRAWS or not request.checker.drawn_from or inputs:
        raise OptigateError(
            f"draws takes 1 to {_MOST_DRAWS:,}, and needs a static problem with parameters and no other inputs"
        )
    return drawn_cases(request.checker.drawn_from, draws, _DRAW_SEED)


def _told_apart(given: Sequence[str | os.PathLike[str] | Network]) -> list[str | Network]:
    """The networks, with their files read. One of the user's that has another's name gets its place in the list too."""
    networks = list(dict.fromkeys(map(network_named, given)))
    names = list(map(str, networks))
    return [
        replace(each, name=f"{each.name:.56} ({place})")
        if isinstance(each, Network) and names.count(each.name) > 1
        else each
        for place, each in enumerate(networks, 1)
    ]


def _methods(sweep: Sweep, best: Point) -> list[Point]:
    """Each swept method in the arithmetic of `best`, with the usual formulas unless some are given."""
    formulas = sweep["formula"] if any(sweep["formula"]) else USUAL_FORMULAS
    methods = itertools.product(sweep["network"], formulas, sweep["step"])
    return [replace(best, network=network, formula=formula, step=step) for network, formula, step in methods]


def _needs(sweep: Sweep, request: Request) -> list[str]:
    """The flags that not every method can follow, with those that any point has."""
    lots = ({name: value} for name in ("formula", "step", "overflow") for value in sweep[name])
    requests = (replace(request, solver=replace(request.solver, **lot)) for lot in lots)
    return list(dict.fromkeys(flag for each in requests for flag in each.flags))


def _check(sweep: Sweep, request: Request) -> None:
    for name, values in sweep.items():
        for value in values:
            Solver(**{name: value})
    if math.prod(max(len(values), 1) for values in sweep.values()) > _MOST_POINTS:
        raise OptigateError(f"a study has at most {_MOST_POINTS:,} points")
    for flag in _needs(sweep, request):
        if not any(follows(network, flag) for network in sweep["network"]):
            raise OptigateError(f"'{sweep['network'][0]}' has nothing for {flag} to set; leave the network to auto")


def _points(common: str, sweep: Sweep) -> list[Point]:
    """Every combination. Each network is tuned here, once, so that forked workers inherit it."""
    points = []
    for network, formula, step in itertools.product(sweep["network"], sweep["formula"], sweep["step"]):
        formula = formula if follows(network, "--formula") else None
        step = step if follows(network, "--step") else None
        overflows = sweep["overflow"] if follows(network, "--overflow") else [_DEFAULT_OVERFLOW]
        setup = setup_for(common, network, formula, step)
        words = sweep["word"] or setup.default_words()
        points += [
            Point(
                network=network,
                formula=formula,
                step=step,
                word=word,
                guard=guard,
                rounding=rounding,
                overflow=overflow,
            )
            for word, guard, rounding, overflow in itertools.product(
                words, sweep["guard"], sweep["rounding"], overflows
            )
        ]
    return list(dict.fromkeys(points))


def _recommended(common: str, measured: Mapping[Point, dict[str, Any]]) -> Point:
    """The point of least area times cycles that passes a build's checks, or else the most accurate one."""
    for point in sorted(measured, key=lambda point: area(measured[point]) * measured[point]["cycles"]):
        if measured[point]["meets_tolerance"] and setup_of(common, point).passes_build(point):
            return point
    return min(
        measured, key=lambda point: (not measured[point]["meets_tolerance"], measured[point]["error"] or math.inf)
    )


def _write(found: Study, folder: Path, page: str, formats: str) -> None:
    rows = [[VERSION, *point.values()] for point in found.points]
    files = {
        "study.html": page,
        "study.json": json.dumps(found.to_json(), indent=1) + "\n",
        "study.csv": csv_text([["version", *found.points[0]], *rows]),
        "formats.json": formats,
    }
    write_files(folder, files)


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
    networks: Sequence[str | os.PathLike[str] | Network] | None = None,
    gaps: Sequence[float] | None = None,
    board: str | None = None,
    inputs: Inputs = None,
    draws: int | None = None,
    search: bool = True,
    scheduler: str | None = None,
    **choices: Any,
) -> Study:
    """A quantisation study: the error and the cost of every combination of the lists.

    Parameters
    ----------
    problem
        A `Problem`, a problem file, or the name of an example.
    folder
        Where the study is written, and from where an interrupted one resumes.
    words, guards, roundings, overflows
        The arithmetic to sweep. By default 19 words, 4 guard bits, each rounding, and saturation.
    steps, formulas, networks
        The methods to sweep. By default the one that a build would choose, which is a flow if there are steps,
        formulas, options, or an overflow that wraps.
    gaps
        Sampling gaps of a time-varying problem, in seconds, to which each formula's order is fitted.
    board
        The board whose multipliers and logic the costs are for; `ulx3s-85f` by default.
    inputs, draws
        The cases: parameter values by name, or a number of seeded draws. By default the problem's samples.
    search
        Whether to search for cheaper formats from the recommended point.
    scheduler
        The address of a dask.distributed cluster that runs the points.
    **choices
        The other fields of `Solver`.
    """
    request = Request.of(problem, choices, board)
    solver = request.solver
    target = None if folder is None else Path(folder)
    if target:
        check_free(target, _FILES)
    cases = _cases(request, inputs, draws)
    sweep: Sweep = {
        "network": _told_apart(networks) if networks else [solver.network],
        "formula": formulas or [solver.formula],
        "step": steps or [solver.step],
        "word": words or [],
        "guard": guards or [_DEFAULT_GUARD if solver.guard is None else solver.guard],
        "rounding": roundings or ROUNDINGS,
        "overflow": overflows or [solver.overflow or _DEFAULT_OVERFLOW],
    }
    _check(sweep, request)
    retimed = at_gaps(request, cases, gaps) if gaps else None
    if steps or formulas or gaps:  # A study may want to watch an unstable choice diverge.
        solver = replace(solver, options={"unstable": 1, **solver.options})
    common = describe(replace(request, solver=solver), cases, _needs(sweep, request), sweep["network"])
    points = _points(common, sweep)
    measured = dict(zip(points, run_points(common, points, target, scheduler), strict=True))
    best = _recommended(common, measured)
    setup = setup_of(common, best)
    log.info("finding where the error comes from" + (", and searching for cheaper formats" if search else ""))
    recommendation = setup.recommend(best, search=search and measured[best]["meets_tolerance"])
    found = Study(
        points=list(measured.values()),
        recommended=measured[best],
        tolerance=request.checker.tolerance,
        budget=setup.error_budget(best),
        proof=setup.proof(best) | {"observed_round_off": measured[best]["round_off"]},
        searched=recommendation.searched,
        orders=orders(common, _methods(sweep, best), retimed) if retimed else [],
        report=target / "study.html" if target else None,
    )
    if target:
        _write(found, target, study_page(found, common, measured, best), recommendation.formats_text)
    return found
