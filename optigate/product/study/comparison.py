"""What a study adds to compare methods: several networks on one plot, and the order of each formula in the gap."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from optigate.figures.page import Page, label
from optigate.methods.checker import StreamChecker
from optigate.methods.convergence import convergence
from optigate.methods.request import Request
from optigate.methods.results import plain
from optigate.methods.study import Point
from optigate.problem.declarations import positive
from optigate.problem.model import Cases
from optigate.problem.problem import Problem
from optigate.reference.flows.simulate.formulas import fitted_order
from optigate.support.errors import OptigateError, located
from optigate.support.progress import counted

from .result import area, method_name
from .setups import on_problem, setup_of

_ROUND_OFF = 1e-16  # Where zero is drawn, on a logarithmic axis.
_MOST_PLOTTED = 2000  # Points of a curve.

Measured = Mapping[Point, dict[str, Any]]


def at_gaps(request: Request, cases: Cases, gaps: Sequence[float]) -> dict[float, tuple[Problem, Cases]]:
    """The problem and its stream at each sampling gap."""
    with located("gaps"):
        if not isinstance(request.checker, StreamChecker):
            raise OptigateError("this problem has no [time] table, and so no sampling gap")
        if len({positive(gap, "a gap") for gap in gaps}) < 2:
            raise OptigateError("an order is fitted to two gaps or more, such as 0.01,0.001")
        return {gap: request.checker.moving.resampled(cases, gap) for gap in sorted(gaps, reverse=True)}


def orders(
    common: str, points: Sequence[Point], problems: Mapping[float, tuple[Problem, Cases]]
) -> list[dict[str, Any]]:
    """For the method of each point: its steady figures at each gap, and the order that the residuals fit."""
    found = []
    for point in counted(points, "sweeping the gap"):
        setups = [setup_of(on_problem(common, *each), point) for each in problems.values()]
        results = [
            each.candidate.checker.results(each.cases, each.candidate.run_float(each.cases, True))[0] for each in setups
        ]
        residuals = [np.inf if np.isinf(result.error) else result.details["residual"] for result in results]
        fixed = [setup.measure(point) for setup in setups]
        found.append(
            {
                "network": fixed[0].network,
                "formula": fixed[0].formula,
                "step": point.step,
                "order": fitted_order(list(problems), residuals),
                "gaps": list(problems),
                "residuals": residuals,
                "errors": [result.error for result in results],
                "word": point.word,
                "fixed_errors": [measured.error for measured in fixed],
            }
        )
    return list(plain(found))


def _drawn(values: Any) -> Any:
    return np.maximum(np.array(values, dtype=np.float64), _ROUND_OFF)


def add_orders(page: Page, found: Sequence[dict[str, Any]]) -> None:
    page.heading("The sampling gap")
    with page.plot("The steady residual in float64, with its fitted order.", "sampling gap (s)", "residual") as axes:
        for each in found:
            order = "no order" if each["order"] is None else f"{each['order']:.2f}"
            axes.loglog(each["gaps"], _drawn(each["residuals"]), ".-", label=f"{label(method_name(each))}: {order}")
    caption = f"The steady error: float64 as lines, and {found[0]['word']} bits as dots."
    with page.plot(caption, "sampling gap (s)", "relative error") as axes:
        for each in found:
            (line,) = axes.loglog(each["gaps"], _drawn(each["errors"]), label=label(method_name(each)))
            axes.loglog(each["gaps"], _drawn(each["fixed_errors"]), "o", color=line.get_color(), markersize=4)
    head = ("Method", "Fitted order", *(f"Residual at {gap:g} s" for gap in found[0]["gaps"]))
    page.table(head, ((method_name(each), each["order"], *each["residuals"]) for each in found))


def add_methods(page: Page, common: str, measured: Measured, best: Point) -> None:
    """The section that compares the swept networks, formulas and steps; none if there is only one."""
    curves: dict[Point, list[dict[str, Any]]] = {}
    for point, figures in measured.items():
        if point.guard == best.guard and point.rounding == best.rounding:
            curves.setdefault(replace(point, word=best.word, overflow="saturate"), []).append(figures)
    if len(curves) < 2:
        return
    names = {point: method_name({**curve[0], "step": point.step}) for point, curve in curves.items()}
    page.heading("The methods compared")
    setups = {point: setup_of(common, point) for point in curves}
    paths = {point: convergence(setup.candidate, setup.cases, "float") for point, setup in setups.items()}
    timed = setups[next(iter(setups))].candidate.problem.time is not None
    for column, quantity in ((1, "residual"), (2, "relative error")):
        with page.plot(f"The {quantity} in float64.", "time (s)" if timed else "step", quantity) as axes:
            for point, path in paths.items():
                shown = np.unique(np.linspace(0, len(path[0]) - 1, _MOST_PLOTTED).astype(int))
                across = path[0][shown] if timed else shown
                axes.semilogy(across, _drawn(path[column][shown]), linewidth=1.2, label=label(names[point]))
    with page.plot(f"The worst error, with the rounding {best.rounding}.", "word (bits)", "relative error") as axes:
        for point, curve in curves.items():
            curve.sort(key=lambda figures: figures["word"])
            errors = _drawn([figures["error"] for figures in curve])
            axes.semilogy([figures["word"] for figures in curve], errors, ".-", label=label(names[point]))
        axes.xaxis.get_major_locator().set_params(integer=True)
    keys = ("word", "error", "steps", "cycles", "luts", "dsps", "diagnosis")
    leaders = {names[point]: min(curve, key=_rank) for point, curve in curves.items()}
    page.table(("Each method's best point", *keys), ((name, *map(each.get, keys)) for name, each in leaders.items()))


def _rank(figures: dict[str, Any]) -> tuple[bool, float]:
    """The cheapest that meets the tolerance comes first, or else the most accurate."""
    if figures["meets_tolerance"]:
        return False, area(figures) * figures["cycles"]
    return True, np.inf if figures["error"] is None else figures["error"]
