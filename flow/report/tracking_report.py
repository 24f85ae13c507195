"""The part of a report that compares formulas and sampling gaps, for a time-varying problem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from optigate.fixedpoint.emulator.emulator import encode
from optigate.fixedpoint.precision.wordlength import TrackingTarget
from optigate.flow.compiler.tracking import TrackingCompiler
from optigate.flow.results import Inputs
from optigate.reference.problem.model import Cases, count, pick
from optigate.reference.simulate.formulas import Formula
from optigate.reference.support.arrays import Floats
from optigate.reference.tuning.tracking import MovingOptimum, Tracker, steady

from .page import Page

FORMULAS = ("euler", "two-step", "three-step", "four-step")
_GAIN = 0.1  # Stable for all four.
_FEWEST, _MOST = 120, 10_000  # Samples in a run.


def _resampled(course: MovingOptimum, stream: Cases) -> Iterator[tuple[MovingOptimum, Cases]]:
    """The same course at other gaps. A sampled parameter can only be thinned."""
    sampled = any(np.ptp(rows, axis=0).any() for rows in stream.values())
    for factor in (1, 2, 3, 4) if sampled else (0.1, 0.316, 1, 3.16):
        length = int(count(stream) / factor)
        if factor == 1 or (_FEWEST // 2 if sampled else _FEWEST) <= length <= _MOST:
            gap = course.time.sample * factor
            rows = pick(stream, (np.arange(length) * factor).astype(int))
            declared = {name: replace(p, samples=rows[name]) for name, p in course.problem.parameters.items()}
            time = replace(course.time, sample=gap, stop=gap * length)
            yield MovingOptimum(course.problem.replace(time=time, parameters=declared)), rows


def add_tracking(page: Page, design: TrackingCompiler, inputs: Inputs, reference: Floats, fixed: Floats) -> None:
    course = MovingOptimum(design.problem)
    stream = course.stream(inputs)
    page.heading("Residuals")
    with page.plot("The length of the gradient at each predicted solution.", "time (s)", "residual") as axes:
        for name, x in (("fixed point", fixed), ("float64", reference)):
            residual = course.errors(stream, x)[1]
            axes.semilogy(course.time.sample * np.arange(1, len(residual) + 1), residual, linewidth=1, label=name)
    word = design.fixed.precision.word
    caption = f"The steady residual at a gain of {_GAIN}: float64 as lines, and the floor of {word} bits as dots."
    with page.plot(caption, "sampling gap (s)", "residual") as axes:
        courses = list(_resampled(course, stream))
        for name in FORMULAS:
            points = []
            for other, samples in courses:
                tracker = Tracker(other, Formula.parse(name), _GAIN)
                core = TrackingTarget(tracker, other.problem.ranges, design.tolerance).attempt(
                    replace(design.fixed.precision, pins={})
                )
                answers = (
                    tracker.run(samples).x,
                    core.emulator.run(encode(core.lowering.program, samples), 1, 0, warm=True).x,
                )
                points.append((other.time.sample, *(steady(other.errors(samples, x)[1]).max() for x in answers)))
            gaps, exact, rounded = zip(*points, strict=True)
            (line,) = axes.loglog(gaps, exact, marker="_", label=name)
            axes.loglog(gaps, rounded, "o", color=line.get_color(), markersize=4)
    formulas = [Formula.parse(name) for name in FORMULAS]
    rows = [(f.name, ", ".join(map(str, f.coefficients)), f.order, f.step_bound, f.best_step) for f in formulas]
    page.table(("Formula", "Coefficients", "Order", "Stable below", "Fastest step"), rows)
