"""The report on a study."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from optigate.figures.page import Page, label
from optigate.fixedpoint.flows.precision.diagnosis import Diagnosis
from optigate.methods.study import NodeRange, Point
from optigate.problem.model import count
from optigate.reference.flows.networks.base import counted

from .comparison import Measured, add_methods, add_orders
from .loop_study import add_loop_study
from .result import Study, area, searched_name
from .setups import setup_of

_BARS = 16  # Of the error budget; the plot of formats takes three times as many.
_PLOTTED_STEPS = 4000
_METHOD = ("network", "formula", "step", "guard", "overflow")


def pareto_front(points: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The points that no other beats in both cost and error."""
    front: list[dict[str, Any]] = []
    for point in sorted((p for p in points if p["error"] is not None), key=lambda p: (area(p), p["error"])):
        if not front or point["error"] < front[-1]["error"]:
            front.append(point)
    return front


def _errors(points: list[dict[str, Any]], key: str = "error") -> list[float]:
    return [np.nan if point[key] is None else max(point[key], 1e-16) for point in points]


def _alike(found: Study) -> list[dict[str, Any]]:
    """The points that differ from the recommended one only in word and rounding."""
    return [p for p in found.points if all(p[key] == found.recommended[key] for key in _METHOD)]


def _add_sweep(page: Page, found: Study) -> None:
    page.heading("Error against bits and cost")
    alike = _alike(found)
    captions = {
        "error": "The worst error against the true optimum.",
        "trajectory_error": "The worst distance from float64.",
    }
    for key, caption in captions.items():
        with page.plot(caption, "word (bits)", "relative error") as axes:
            for rounding, marker in zip(
                dict.fromkeys(p["rounding"] for p in alike), itertools.cycle("os^v"), strict=False
            ):
                curve = sorted((p for p in alike if p["rounding"] == rounding), key=lambda p: p["word"])
                axes.semilogy(
                    [p["word"] for p in curve],
                    _errors(curve, key),
                    marker=marker,
                    markersize=3,
                    linewidth=1,
                    label=rounding,
                )
            axes.axhline(found.tolerance, color="black", linestyle=":")
            axes.xaxis.get_major_locator().set_params(integer=True)
    with page.plot(
        "Every point; the dotted line is the tolerance. A DSP block counts as 200 LUTs.",
        "estimated cost (LUTs)",
        "relative error",
    ) as axes:
        front = pareto_front(found.points)
        axes.semilogy([area(p) for p in found.points], _errors(found.points), ".", color="#9aa4b2")
        axes.step([area(p) for p in front], _errors(front), where="post", label="Pareto front")
        axes.plot(area(found.recommended), _errors([found.recommended]), "o", markersize=9, label="recommended")
        if searched := found.searched:
            axes.plot(area(searched), _errors([searched]), "*", markersize=9, label=searched_name(searched))
        axes.axhline(found.tolerance, color="black", linestyle=":")


def _add_budget(page: Page, found: Study) -> None:
    page.heading("Where the error comes from")
    parts = [part for part in found.budget if part["error"] > 0][:_BARS][::-1]
    if parts:
        caption = "The distance from float64 with one node rounded and the others nearly exact."
        with page.plot(caption, "relative error", "", 1 + 0.2 * len(parts)) as axes:
            axes.barh([label(part["node"]) for part in parts], [part["error"] for part in parts], log=True)
    else:
        page.paragraph("No single node's rounding moves the answer of these cases.")
    page.table(("Node", "Computes", "Error"), ((part["node"], part["meaning"], part["error"]) for part in found.budget))


def _add_proof(page: Page, found: Study) -> None:
    proof = found.proof
    page.heading("Proven bounds")
    if not proof["proven"]:
        page.paragraph(f"There is no proof: {proof['reason']}. The figures below are only observed.")
    else:
        page.paragraph(
            f"The step contracts by {proof['contraction']:.6f}. The bounds hold at every step while nothing overflows."
        )
    rows = [("Largest state", "state_range"), ("Largest distance of x from float64", "round_off")]
    page.table(("", "Observed", "Proven"), ((title, proof[f"observed_{key}"], proof.get(key)) for title, key in rows))


def _add_nodes(page: Page, found: Study, nodes: list[NodeRange]) -> None:
    page.heading("Ranges and formats")
    plotted = nodes[: 3 * _BARS][::-1]
    caption = "Each bar runs from a node's last place to the top of its format; the dot is its largest value."
    with page.plot(caption, "power of two", "", 1 + 0.17 * len(plotted)) as axes:
        names = [label(node.name) for node in plotted]
        last_places = [-node.format.fraction for node in plotted]
        axes.barh(names, [node.format.width - 1 for node in plotted], left=last_places, color="#a9c7e8")
        axes.plot([np.log2(node.range.magnitude or np.nan) for node in plotted], names, "k.")
    searched = dict(found.searched["formats"]) if found.searched else {}
    rows: list[tuple[object, ...]] = []
    for node in nodes:
        kind = "proven" if node.range.proven else "observed"
        rows.append((node.name, node.range.low, node.range.high, kind, node.format, searched.pop(node.name, None)))
    rows += [(name, None, None, None, None, width) for name, width in searched.items()]
    page.table(("Node", "Least", "Greatest", "Range is", "Recommended", "Searched"), rows)


def study_page(found: Study, common: str, measured: Measured, point: Point) -> str:
    """The report as HTML. `point` is the recommended one."""
    setup = setup_of(common, point)
    problem = setup.candidate.problem
    page = Page(f"Quantisation of {problem.name}")
    cases = counted(count(setup.cases), setup.candidate.checker.UNIT)
    page.paragraph(f"{cases}. Costs are estimates for {setup.candidate.request.board.name}.")
    page.code("\n".join(found.findings()))
    if found.searched and found.searched["held_out"]:
        page.paragraph(f"The search's result is also right on {found.searched['held_out']} cases that it did not use.")
    _add_sweep(page, found)
    add_methods(page, common, measured, point)
    if found.orders:
        add_orders(page, found.orders)
    add_loop_study(page, _alike(found), setup, point)
    _add_budget(page, found)
    _add_proof(page, found)
    _add_nodes(page, found, setup.nodes(point))
    page.heading("Trajectories of the recommended point")
    setup.add_paths(page, point, min(found.recommended["steps"], _PLOTTED_STEPS))
    page.heading("All points")
    keys = ["word", "rounding", *(key for key in _METHOD if len({p[key] for p in found.points}) > 1)]
    keys += [
        "error",
        "violation",
        "steps",
        "saturations",
        "luts",
        "dsps",
        "cycles",
        "round_off",
        "round_off_bound",
    ]
    page.table(
        [*(key.replace("_", " ") for key in keys), "diagnosis"],
        (
            [*(p[key] for key in keys), Diagnosis(p["diagnosis"], p["node"], p["period"], p["amplitude"])]
            for p in found.points
        ),
    )
    return page.html()
