"""The report on a closed loop: a page of its own, or a section of a design's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from optigate.figures.page import Page, label
from optigate.problem.closed_loop import Course
from optigate.problem.problem import Problem, entry_names
from optigate.product.loop.limited_signals import LimitedSignal, limited_signals
from optigate.product.loop.simulation import LoopResult
from optigate.product.output.folders import check_free, write_files
from optigate.product.output.spreadsheet import csv_text
from optigate.support.arrays import Floats, Ints

PAGE = "loop.html"
TABLE = "loop.csv"
_VERSION = 1
_SOLVERS = {"fixed": "the emulator", "float": "the float64 solver", "rtl": "the simulated Verilog"}
_EXACT = {"color": "#1c2430", "linestyle": ":", "linewidth": 0.7}
_LIMIT = {"color": "#c0392b", "linestyle": "--", "linewidth": 0.9}
_SIDES = ("min", "max")  # The curves of a loop's own plot that are its limits.
# These keep a page readable, and its file small, for a loop of any size.
_MOST_CURVES = 8
_MOST_POINTS = 1500
_MOST_PLOTS = 6
_MOST_OWN_PLOTS = 24
_MOST_ROWS = 40
_LEAST_SHOWN = 1e-6  # Of the largest deviation. Round-off below this would only stretch the axis.
_LONGEST_TITLE = 120


def state_names(problem: Problem, course: Course) -> list[str]:
    """A name for each column of the course's `states`."""
    return [entry for name in course.plant.moving for entry in entry_names(name, problem.inputs[name].shape)]


def _liveliest(values: Floats) -> Ints:
    return np.sort(np.argsort(-np.ptp(values, axis=0), kind="stable")[:_MOST_CURVES])


@dataclass(frozen=True, eq=False)
class _Chart:
    """Axes over the loop, in seconds if it has a `period` and else in samples."""

    axes: Any
    period: float | None

    def draw(self, values: Floats, *, held: bool = False, **style: Any) -> None:
        """One curve. A long one keeps the extremes of each stretch, so that no peak is lost."""
        shown = np.arange(len(values))
        if len(values) > _MOST_POINTS:
            stretches = np.array_split(shown, _MOST_POINTS // 2)
            shown = np.unique([part[[values[part].argmin(), values[part].argmax()]] for part in stretches])
        self.mark(shown, values, drawstyle="steps-post" if held else "default", **{"linewidth": 1.2} | style)

    def mark(self, samples: Ints, values: Floats, **style: Any) -> None:
        self.axes.plot(samples * (self.period or 1), values[samples], **style)

    def draw_pairs(self, names: list[str], values: Floats, exact: Floats, *, held: bool) -> None:
        for column in _liveliest(values):
            self.draw(values[:, column], held=held, label=label(names[column]))
            self.draw(exact[:, column], held=held, **_EXACT)

    def draw_limits(self, bounds: Floats) -> None:
        for bound in np.unique(bounds, axis=1).T:
            if np.isfinite(bound).all():
                self.draw(bound, held=True, **_LIMIT)


@contextmanager
def _chart(page: Page, loop: LoopResult, caption: str, quantity: str = "value") -> Iterator[_Chart]:
    period = loop.course.plant.period
    with page.plot(caption, "time (s)" if period else "sample", quantity) as axes:
        axes.xaxis.get_major_locator().set_params(integer=not period)
        yield _Chart(axes, period)


def _bounds(signal: LimitedSignal) -> Floats:
    columns = _liveliest(signal.values)
    return np.hstack([signal.lower[:, columns], signal.upper[:, columns]])


def _some(names: list[str]) -> str:
    return f" The {_MOST_CURVES} of {len(names)} entries that move most." if len(names) > _MOST_CURVES else ""


def _curve_names(name: str, values: Floats) -> list[str]:
    return entry_names(name, values.shape[1:] if values.shape[1] > 1 else ())


def _add_own_plots(page: Page, loop: LoopResult) -> None:
    """Those that the loop lists. The first curve of each also has its exact course."""
    course, exact = loop.course, loop.exact_course
    exact_curves = exact.plant.curves(exact.cases, exact.given)
    for title, curves in list(course.plant.curves(course.cases, course.given).items())[:_MOST_OWN_PLOTS]:
        limits = [curves.pop(side) for side in _SIDES if side in curves]
        caption = title[:_LONGEST_TITLE] + (", with its limits dashed" if limits else "") + ". Dotted: exact optima."
        with _chart(page, loop, caption, label(title)) as chart:
            for place, (name, values) in enumerate(list(curves.items())[:_MOST_CURVES]):
                for column in _liveliest(values):
                    legend = label(_curve_names(name, values)[column])
                    chart.draw(values[:, column], held=True, label=legend, zorder=3 if place == 0 else 2)
                    if place == 0:
                        chart.draw(exact_curves[title][name][:, column], held=True, zorder=4, **_EXACT)
            for bounds in limits:
                chart.draw_limits(bounds)


def _add_parameters(page: Page, loop: LoopResult) -> None:
    course, exact = loop.course, loop.exact_course
    for name in [*course.plant.moving, *loop.problem.supervision.kept][:_MOST_PLOTS]:
        names = entry_names(name, loop.problem.inputs[name].shape)
        with _chart(page, loop, f"The course of {name}, dotted under exact optima.{_some(names)}") as chart:
            chart.draw_pairs(names, course.cases[name], exact.cases[name], held=False)


def _add_inputs(page: Page, loop: LoopResult, entries: list[str], limited: list[LimitedSignal]) -> None:
    applied = loop.course.plant.applied
    caption = "The plant's inputs" + (", with their limits dashed." if limited else ".") + _some(entries)
    with _chart(page, loop, caption) as chart:
        chart.draw_pairs(entries, loop.course.given[:, applied], loop.exact_course.given[:, applied], held=True)
        for signal in limited:
            chart.draw_limits(_bounds(signal))


def _add_signals(page: Page, loop: LoopResult) -> None:
    """The loop's own plots, or else the states and the inputs. Then whatever else has limits."""
    problem, plant = loop.problem, loop.course.plant
    limited = limited_signals(problem, loop.course)
    entries = np.array(problem.variable_columns())[problem.output_indices[plant.applied]].tolist()
    of_inputs = [signal for signal in limited if set(signal.names) <= set(entries)]
    if plant.plots:
        _add_own_plots(page, loop)
    else:
        _add_parameters(page, loop)
    if entries and not plant.plots:
        _add_inputs(page, loop, entries, of_inputs)
    for signal in [signal for signal in limited if signal not in of_inputs][:_MOST_PLOTS]:
        caption = f"{signal.title[:_LONGEST_TITLE]}: its first stage, with the limits dashed.{_some(signal.names)}"
        with _chart(page, loop, caption) as chart:
            for column in _liveliest(signal.values):
                legend = label(signal.names[column]) if len(signal.names) > 1 else None
                chart.draw(signal.values[:, column], held=True, label=legend)
            chart.draw_limits(_bounds(signal))


def _add_effort(page: Page, loop: LoopResult) -> None:
    with _chart(page, loop, "The largest distance of a parameter from its exact course.", "deviation") as chart:
        distances = loop.course.distances(loop.exact_course)
        distances = distances[np.isfinite(distances)]
        if distances.any():
            chart.axes.set_yscale("log", nonpositive="mask")
        chart.draw(np.where(distances < _LEAST_SHOWN * distances.max(initial=0.0), 0.0, distances))
    unit = "steps" if loop.worst_cycles is None else "cycles"
    effort = np.array([getattr(result, unit) for result in loop.results], dtype=np.float64)
    failed = np.flatnonzero([result.status != "converged" for result in loop.results])[:_MOST_POINTS]
    with _chart(page, loop, f"The {unit} that each sample takes.", unit) as chart:
        chart.draw(effort, held=True)
        if len(failed):
            chart.mark(failed, effort, marker="x", linestyle="", color=_LIMIT["color"], markersize=4, label="unsolved")
        chart.axes.set_ylim(0, 1.1 * max(effort.max(), 1))


def loop_findings(loop: LoopResult) -> list[tuple[str, str]]:
    """What came of a loop, as headings with their text."""
    findings = [("Solved", f"{loop.samples - loop.unsolved} of {loop.samples} samples, by {_SOLVERS[loop.model]}")]
    if np.isfinite(loop.deviation):
        findings.append(("Deviation", f"{loop.deviation:.3g} from the course under exact optima"))
    for course, solver in ((loop.course, _SOLVERS[loop.model]), (loop.exact_course, "exact optima")):
        if course.ran_away:
            findings.append(("Runaway", f"under {solver}, the plant is out of all bounds at sample {len(course)}"))
    for name, declared in loop.problem.inputs.items():
        if (outside := loop.course.outside(name, declared)).any():
            findings.append(("Range", f"{name} leaves its declared range at sample {outside.argmax()}; widen it"))
    if cycle := loop.limit_cycle:
        name = state_names(loop.problem, loop.course)[cycle.entry]
        findings.append(("Limit cycle", f"{name} swings by ±{cycle.amplitude:.2g}, every {cycle.period:g} samples"))
    if loop.worst_cycles is not None:
        findings.append(("Worst cycles", str(loop.worst_cycles)))
    if loop.model == "rtl":
        findings.append(("Mismatches", f"{len(loop.differences)} with the emulator"))
        findings += [("First mismatch", line) for line in loop.differences[:1]]
    return findings


def add_loop(page: Page, loop: LoopResult) -> None:
    """The findings, the plots, and the samples that were not solved."""
    page.table((), loop_findings(loop))
    _add_signals(page, loop)
    _add_effort(page, loop)
    failed = [(k, r.status, r.steps, r.error, r.note) for k, r in enumerate(loop.results) if r.status != "converged"]
    if failed:
        page.warning(
            f"{len(failed)} samples are not solved. The plant gets their answers all the same, "
            "or the answer before where there is none."
        )
        page.table(("Sample", "Status", "Steps", "Error", "Note"), failed[:_MOST_ROWS])


def _page(loop: LoopResult) -> str:
    page = Page(f"{loop.problem.name} in closed loop")
    if loop.problem.loop:
        page.code("\n".join(f"next {name} = {' '.join(text.split())}" for name, text in loop.problem.loop.next.items()))
    add_loop(page, loop)
    return page.html()


def _table(loop: LoopResult) -> str:
    """A row for each sample: the parameters that move, what the plant got, how the solve went, and any own plots."""
    course = loop.course
    distances = course.distances(loop.exact_course)
    values = np.hstack([course.states, course.given]).tolist()
    head = ["version", "sample", *state_names(loop.problem, course), *loop.problem.columns()]
    plotted = {
        f"{title}: {entry}": column
        for title, curves in course.plant.curves(course.cases, course.given).items()
        for name, curve in curves.items()
        for entry, column in zip(_curve_names(name, curve), curve.T.tolist(), strict=True)
    }
    rows = [
        [_VERSION, k, *values[k], result.status, result.steps, result.cycles, float(distances[k])]
        + [column[k] for column in plotted.values()]
        for k, result in enumerate(loop.results)
    ]
    return csv_text([[*head, "status", "steps", "cycles", "deviation", *plotted], *rows])


def check_loop_target(folder: Path) -> None:
    """Refuse now if a foreign file is in the way of `write_loop`."""
    check_free(folder, [PAGE, TABLE])


def write_loop(loop: LoopResult, folder: Path) -> LoopResult:
    """Write the loop's page and table into `folder`, and give the loop with its `report`."""
    write_files(folder, {PAGE: _page(loop), TABLE: _table(loop)})
    return replace(loop, report=folder / PAGE)
