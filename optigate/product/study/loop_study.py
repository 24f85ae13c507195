"""What a study adds for a problem with a loop: its deviation at each point, and the limit cycles."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from optigate.figures.page import Page, label
from optigate.methods.candidate import Candidate
from optigate.methods.study import Point, StudySetup
from optigate.problem.closed_loop import Course, close_loop
from optigate.product.loop.limit_cycle import limit_cycle
from optigate.product.loop.simulation import Scenario
from optigate.product.report.loop_report import state_names

_ROUND_OFF = 1e-16  # Where a deviation of zero is drawn, on a logarithmic axis.
_MOST_CYCLES = 3  # The limit cycles that are drawn, of different words.


@lru_cache(maxsize=4)
def _exact_course(candidate: Candidate) -> Course:
    scenario = Scenario.of(candidate.problem)
    controller = candidate.problem.supervision.around(candidate.checker.oracle.run)
    return close_loop(scenario.plant, scenario.start, controller, "samples of the exact loop")


def _course(setup: StudySetup, point: Point) -> Course:
    scenario = Scenario.of(setup.candidate.problem)
    return close_loop(scenario.plant, scenario.start, setup.candidate.problem.supervision.around(setup.solver(point)))


def loop_figures(setup: StudySetup, point: Point) -> dict[str, Any]:
    """The keys that a loop adds to a point; none if the problem has no loop."""
    if setup.candidate.problem.plant is None:
        return {}
    exact = _exact_course(setup.candidate)
    course = _course(setup, point)
    cycle = limit_cycle(course, exact)
    return {
        "loop_deviation": float(course.distances(exact).max()),
        "loop_amplitude": cycle and cycle.amplitude,
        "loop_period": cycle and cycle.period,
    }


def _add_deviations(page: Page, points: list[dict[str, Any]]) -> None:
    caption = "The loop's largest distance from its course under exact optima. A ring marks a limit cycle."
    with page.plot(caption, "word (bits)", "deviation") as axes:
        roundings = dict.fromkeys(point["rounding"] for point in points)
        for rounding, marker in zip(roundings, itertools.cycle("os^v")):
            curve = sorted((p for p in points if p["rounding"] == rounding), key=lambda p: p["word"])
            words = np.array([p["word"] for p in curve])
            deviations = np.maximum(np.array([p["loop_deviation"] for p in curve], dtype=np.float64), _ROUND_OFF)
            cycling = [p["loop_amplitude"] is not None for p in curve]
            (line,) = axes.semilogy(words, deviations, marker=marker, markersize=3, linewidth=1, label=rounding)
            axes.plot(words[cycling], deviations[cycling], "o", markersize=8, fillstyle="none", color=line.get_color())
        axes.xaxis.get_major_locator().set_params(integer=True)


def _add_cycles(page: Page, setup: StudySetup, points: list[Point]) -> None:
    """The second half of the loop at each of `points`, which have limit cycles, in the state that swings most."""
    exact = _exact_course(setup.candidate)
    courses = [_course(setup, point) for point in points]
    cycle = limit_cycle(courses[0], exact)
    if cycle is None:
        return
    name = state_names(setup.candidate.problem, exact)[cycle.entry]
    samples = np.arange(len(exact) // 2, len(exact))
    with page.plot(f"The largest limit cycles, in {name}; dotted under exact optima.", "sample", label(name)) as axes:
        for point, course in zip(points, courses, strict=True):
            title = f"{point.word} bits, {point.rounding}"
            axes.plot(samples, course.states[samples, cycle.entry], linewidth=1.2, label=title)
        axes.plot(samples, exact.states[samples, cycle.entry], "k:", linewidth=0.9)


def add_loop_study(page: Page, alike: list[dict[str, Any]], setup: StudySetup, recommended: Point) -> None:
    """The section on the loop. `alike` are the points that differ from the `recommended` only in word and rounding."""
    if setup.candidate.problem.plant is None:
        return
    page.heading("The closed loop")
    cycling = sorted((p for p in alike if p["loop_amplitude"]), key=lambda p: -p["loop_amplitude"])
    page.paragraph(
        f"{len(cycling)} of these {len(alike)} points end in a limit cycle: "
        "a steady oscillation of the plant that exact optima do not cause. "
        "One shows only once the exact loop has died down below it, so a longer loop may show more."
    )
    _add_deviations(page, alike)
    largest: dict[int, Point] = {}
    for found in cycling:
        largest.setdefault(found["word"], replace(recommended, word=found["word"], rounding=found["rounding"]))
    if largest:
        _add_cycles(page, setup, list(largest.values())[:_MOST_CYCLES])
    keys = ("word", "rounding", "loop_deviation", "loop_amplitude", "loop_period")
    head = ("Word", "Rounding", "Deviation", "Limit cycle's amplitude", "Its period (samples)")
    page.table(head, ([point[key] for key in keys] for point in alike))
