"""The part of a report that compares formulas and sampling gaps, for a time-varying problem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from optigate.figures.page import Page
from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.emulator.emulator import encode
from optigate.fixedpoint.flows.precision.wordlength import TrackingTarget
from optigate.problem.model import Cases, count
from optigate.reference.flows.simulate.formulas import USUAL_FORMULAS, Formula, family_members, fitted_order
from optigate.reference.flows.tuning.tracking import MovingOptimum, Tracker, ZhangTracker, is_sampled, steady
from optigate.support.arrays import Floats

from .formula_plots import draw_residuals, draw_roots, draw_stable_range

_GAIN = 0.1  # Stable for all four.
_FINER_AND_COARSER = (0.1, 0.316, 1, 3.16)  # Multiples of the sampling gap, half a decade apart.
_THINNED = (1, 2, 3, 4)  # The same for sampled parameters, which have no values in between.
_FEWEST_SAMPLES = 120  # In a run, so that its start dies away in the first half. A thinned one may have half as many.
_MOST_SAMPLES = 10_000


def _resampled(moving: MovingOptimum, stream: Cases) -> Iterator[tuple[MovingOptimum, Cases]]:
    """The same moving optimum and stream at other sampling gaps."""
    sampled = is_sampled(stream)
    fewest = _FEWEST_SAMPLES // 2 if sampled else _FEWEST_SAMPLES
    for factor in _THINNED if sampled else _FINER_AND_COARSER:
        if factor == 1:
            yield moving, stream
        elif fewest <= count(stream) / factor <= _MOST_SAMPLES:
            problem, rows = moving.resampled(stream, moving.time.sample * factor)
            yield MovingOptimum(problem), rows


def _steady_residuals(tracker: ZhangTracker, precision: Precision, tolerance: float, stream: Cases) -> list[float]:
    """In float64, and at that precision."""
    moving = tracker.moving
    core = TrackingTarget(tracker, moving.problem.ranges, tolerance).attempt(replace(precision, pins={}))
    fixed = core.emulator.run(encode(core.lowering.program, stream), 1, 0, warm=True)
    return [float(steady(moving.errors(stream, runs.x)[1]).max()) for runs in (tracker.run(stream), fixed)]


def add_gaps(page: Page, tracker: ZhangTracker, precision: Precision, tolerance: float, stream: Cases) -> None:
    """Each formula's order, as the slope of its residual against the sampling gap."""
    resampled = list(_resampled(tracker.moving, stream))
    gaps = [moving.time.sample for moving, _ in resampled]
    caption = (
        f"The steady residual at a gain of {_GAIN}: float64 as lines with their fitted orders, "
        f"and the floor of {precision.word} bits as dots."
    )
    if tracker.conditions.bounded.any():
        caption += " Where the active bounds change, every formula has the order of Euler's."
    with page.plot(caption, "sampling gap (s)", "residual") as axes:
        for name in USUAL_FORMULAS:
            formula = Formula.parse(name)
            points = [
                _steady_residuals(
                    ZhangTracker(moving, formula, _GAIN, tracker.trial_count), precision, tolerance, samples
                )
                for moving, samples in resampled
            ]
            exact, rounded = zip(*points, strict=True)
            order = fitted_order(gaps, exact)
            (line,) = axes.loglog(gaps, exact, marker="_", label=name if order is None else f"{name}: {order:.1f}")
            axes.loglog(gaps, rounded, "o", color=line.get_color(), markersize=4)


def add_formulas(page: Page, tracker: ZhangTracker, stream: Cases) -> None:
    """The stability of the formulas, and what the free parameter of the chosen one does."""
    page.heading("Formulas")
    formulas = [Formula.parse(name) for name in USUAL_FORMULAS]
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
    moving = tracker.moving
    page.heading("Residuals")
    caption = (
        "The length of the gradient g at each predicted solution, less what pushes against a bound. "
        "The network's energy is ½|g|², which falls to a floor that the gap or the word sets."
    )
    with page.plot(caption, "time (s)", "residual") as axes:
        for name, x in (("fixed point", fixed), ("float64", reference)):
            residual = moving.errors(stream, x)[1]
            axes.semilogy(moving.time.sample * np.arange(1, len(residual) + 1), residual, linewidth=1, label=name)
