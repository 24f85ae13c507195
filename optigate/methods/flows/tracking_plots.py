"""The part of a report that compares formulas and sampling gaps, for a time-varying problem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from optigate.figures.page import Page
from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.emulator.emulator import encode
from optigate.fixedpoint.flows.precision.wordlength import TrackingTarget
from optigate.problem.model import Cases, count, pick
from optigate.reference.flows.simulate.formulas import Formula, family_members
from optigate.reference.flows.tuning.tracking import MovingOptimum, Tracker, steady
from optigate.support.arrays import Floats

from .formula_plots import draw_residuals, draw_roots, draw_stable_range

FORMULAS = ("euler", "two-step", "three-step", "four-step")
_GAIN = 0.1  # Stable for all four.
_FINER_AND_COARSER = (0.1, 0.316, 1, 3.16)  # Multiples of the sampling gap, half a decade apart.
_THINNED = (1, 2, 3, 4)  # The same for sampled parameters, which have no values in between.
_FEWEST_SAMPLES = 120  # In a run, so that its start dies away in the first half. A thinned one may have half as many.
_MOST_SAMPLES = 10_000


def _resampled(course: MovingOptimum, stream: Cases) -> Iterator[tuple[MovingOptimum, Cases]]:
    """The same moving optimum and stream at other sampling gaps."""
    sampled = any(np.ptp(rows, axis=0).any() for rows in stream.values())
    fewest = _FEWEST_SAMPLES // 2 if sampled else _FEWEST_SAMPLES
    for factor in _THINNED if sampled else _FINER_AND_COARSER:
        length = int(count(stream) / factor)
        if factor == 1 or fewest <= length <= _MOST_SAMPLES:
            gap = course.time.sample * factor
            rows = pick(stream, (np.arange(length) * factor).astype(int))
            declared = {name: replace(p, samples=rows[name]) for name, p in course.problem.parameters.items()}
            time = replace(course.time, sample=gap, stop=gap * length)
            yield MovingOptimum(course.problem.replace(time=time, parameters=declared)), rows


def _steady_residuals(tracker: Tracker, precision: Precision, tolerance: float, stream: Cases) -> list[float]:
    """In float64, and at that precision."""
    course = tracker.course
    core = TrackingTarget(tracker, course.problem.ranges, tolerance).attempt(replace(precision, pins={}))
    fixed = core.emulator.run(encode(core.lowering.program, stream), 1, 0, warm=True)
    return [float(steady(course.errors(stream, runs.x)[1]).max()) for runs in (tracker.run(stream), fixed)]


def add_gaps(page: Page, tracker: Tracker, precision: Precision, tolerance: float, stream: Cases) -> None:
    """Each formula's order, as the slope of its residual against the sampling gap."""
    courses = list(_resampled(tracker.course, stream))
    gaps = [course.time.sample for course, _ in courses]
    caption = (
        f"The steady residual at a gain of {_GAIN}: float64 as lines, and the floor of {precision.word} bits as dots."
    )
    if tracker.conditions.bounded.any():
        caption += " Where the active bounds change, every formula has the order of Euler's."
    with page.plot(caption, "sampling gap (s)", "residual") as axes:
        for name in FORMULAS:
            formula = Formula.parse(name)
            points = [
                _steady_residuals(Tracker(course, formula, _GAIN, tracker.trial_count), precision, tolerance, samples)
                for course, samples in courses
            ]
            exact, rounded = zip(*points, strict=True)
            (line,) = axes.loglog(gaps, exact, marker="_", label=name)
            axes.loglog(gaps, rounded, "o", color=line.get_color(), markersize=4)


def add_formulas(page: Page, tracker: Tracker, stream: Cases) -> None:
    """The stability of the formulas, and what the free parameter of the chosen one does."""
    page.heading("Formulas")
    formulas = [Formula.parse(name) for name in FORMULAS]
    if all(formula.coefficients != tracker.formula.coefficients for formula in formulas):
        formulas.append(tracker.formula)
    rows = [(f.name, ", ".join(map(str, f.coefficients)), f.order, f.step_bound, f.best_step) for f in formulas]
    page.table(("Formula", "Coefficients", "Order", "Stable below", "Fastest step"), rows)
    caption = "The factor by which an error shrinks with each sample. A formula is stable where it is below 1."
    with page.plot(caption, "step", "largest root's modulus") as axes:
        draw_roots(axes, formulas)
    family = tracker.formula.name.partition(":")[0]
    if family_members(family, 1):
        with page.plot(f"The stable steps of {family}:a.", "a", "step") as axes:
            draw_stable_range(axes, family)
        with page.plot(f"The steady residual of {family}:a, in float64.", "a", "residual") as axes:
            draw_residuals(axes, tracker, stream, family, _GAIN)


def add_residuals(page: Page, tracker: Tracker, stream: Cases, reference: Floats, fixed: Floats) -> None:
    """Of a tracker whose answers are `reference` in float64 and `fixed` in fixed point."""
    course = tracker.course
    page.heading("Residuals")
    caption = (
        "The length of the gradient g at each predicted solution, less what pushes against a bound. "
        "The network's energy is ½|g|², which falls to a floor that the gap or the word sets."
    )
    with page.plot(caption, "time (s)", "residual") as axes:
        for name, x in (("fixed point", fixed), ("float64", reference)):
            residual = course.errors(stream, x)[1]
            axes.semilogy(course.time.sample * np.arange(1, len(residual) + 1), residual, linewidth=1, label=name)
