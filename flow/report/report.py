"""The report on one design."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from optigate.flow.compiler.base import Compiler
from optigate.flow.compiler.static import StaticCompiler
from optigate.flow.compiler.tracking import TrackingCompiler
from optigate.flow.output.assessment import trial_draws
from optigate.flow.output.build import Bitstream, Build, Verification
from optigate.flow.output.folders import write_file
from optigate.flow.results import Inputs, Result
from optigate.reference.problem.model import pick
from optigate.reference.problem.problem import Problem
from optigate.reference.support.arrays import Floats

from .check_report import add_latency
from .energy_plots import add_energies
from .page import Page, cell, label
from .phase_portrait import add_portrait, has_portrait
from .tracking_report import add_tracking

# These keep a page readable, and its file small, for a problem of any size.
_MOST_CURVES = 8
_MOST_POINTS = 800
_MOST_DOTS = 60
_MOST_ROWS = 200
_MOST_CONSTRAINTS = 19
_LONGEST_EXPRESSION = 600


def add_trajectories(page: Page, names: list[str], t: Floats, reference: Floats, fixed: Floats, unit: str) -> None:
    """Plot the variables against `t` in float64 and in fixed point, and the difference of the two."""
    shown = np.unique(np.linspace(0, len(t) - 1, _MOST_POINTS).astype(int))
    dots = shown[:: len(shown) // _MOST_DOTS + 1]
    travel = np.nan_to_num(np.ptp(fixed, axis=0))
    columns = np.sort(np.argsort(-travel, kind="stable")[:_MOST_CURVES])
    subject = f"The {_MOST_CURVES} variables that move most" if len(names) > _MOST_CURVES else "The variables"
    with page.plot(f"{subject}: float64 as lines, fixed point as dots.", unit, "value") as axes:
        for column in columns:
            (line,) = axes.plot(t[shown], reference[shown, column], linewidth=1.2, label=label(names[column]))
            axes.plot(t[dots], fixed[dots, column], ".", color=line.get_color(), markersize=4)
    with page.plot("The largest difference between fixed point and float64.", unit, "difference") as axes:
        difference = np.abs(fixed - reference).max(axis=1)[shown]
        if (difference > 0).any():
            difference[difference == 0] = np.nan
            axes.set_yscale("log")
        axes.plot(t[shown], difference, ".-", markersize=3)


def _statement(problem: Problem) -> str:
    """The objective and the constraints, one to a line."""
    lines = [f"{problem.objective_key} {getattr(problem, problem.objective_key)}"]
    lines += [f"subject to {constraint}" for constraint in problem.subject_to[:_MOST_CONSTRAINTS]]
    return "\n".join(" ".join(line.split())[:_LONGEST_EXPRESSION] for line in lines)


def _summary(
    design: Compiler,
    results: list[Result],
    build: Build | None,
    checked: Verification | None,
    routed: Bitstream | None,
) -> list[tuple[str, object]]:
    """The rows of the table at the top of the page."""
    chosen = design.choices()
    settings = ", ".join(f"{name} {cell(value)}" for name, value in chosen["settings"].items())
    word = "{word} bits, {guard} guard bits, {setup_word} bits outside the loop; {rounding}, {overflow}"
    core = build or design.size()
    rows: list[tuple[str, object]] = [
        ("Converged", f"{sum(r.status == 'converged' for r in results)} of {len(results)}"),
        ("Worst error", f"{max(r.error for r in results):.2g}, against a tolerance of {design.tolerance:g}"),
        ("Network", f"{design.network} ({settings})" if settings else design.network),
        ("Word", word.format(**chosen)),
        ("Multipliers", core.multipliers),
        ("Cycles per step", core.cycles_per_step),
    ]
    cycles = checked.worst_cycles if checked else 0
    if checked:
        verdict = "passed" if checked.passed else "FAILED"
        rows.append(("Simulation", f"{verdict}, {checked.mismatches} mismatches with the emulator"))
        rows += [("First mismatch", line) for line in checked.differences[:1]]
        rows.append(("Worst cycles", f"{cycles}, with the slowest known case" if checked.drawn else cycles))
    if routed:
        resources = f"{routed.luts:,} LUTs, {routed.dsps} DSPs, {routed.brams} block RAMs, with the UART bridge"
        rows.append(("Routed", f"{routed.board}: Fmax {routed.fmax_mhz:g} MHz, clocked at {routed.clock_mhz:g} MHz"))
        rows.append(("Resources", resources))
        if cycles:
            rows.append(("Worst latency", f"{cycles / routed.fmax_mhz:.3g} µs at Fmax"))
    return rows


def _add_stream(page: Page, design: TrackingCompiler, inputs: Inputs) -> None:
    """The whole run of a tracker."""
    t, reference = design.trajectory(inputs, model="float")
    _, fixed = design.trajectory(inputs, model="fixed")
    add_trajectories(page, design.problem.columns(), t, reference, fixed, "time (s)")
    add_tracking(page, design, inputs, reference[1:], fixed[1:])


def _add_slowest_case(page: Page, design: Compiler, inputs: Inputs, results: list[Result]) -> None:
    """The steps of the case that takes the most."""
    slowest = int(np.argmax([result.steps for result in results]))
    case = pick(design.checker.cases(inputs), slowest)
    steps = results[slowest].steps
    page.paragraph(f"Case {slowest}, which takes the most steps.")
    reference = design.path_of(case, "float", steps)
    fixed = design.path_of(case, "fixed", steps)
    add_trajectories(page, design.problem.columns(), np.arange(steps + 1.0), reference, fixed, "step")
    if has_portrait(design.problem.model):
        add_portrait(page, design, case, steps)
    if isinstance(design, StaticCompiler):
        add_energies(page, design, case, steps)


def _add_draws(page: Page, design: Compiler, results: list[Result]) -> None:
    page.heading("Latency")
    page.paragraph("From the emulator. The command optigate check tries many more draws.")
    drawn = trial_draws(design, float(np.mean([result.steps for result in results])))
    add_latency(page, {"cold": design.cycles(design.run(drawn, "fixed"))})


def _add_results(page: Page, problem: Problem, results: list[Result], source: str) -> None:
    page.heading(f"Results from the {source}")
    rows = [
        (i, r.status, r.steps, r.cycles, r.objective, r.violation, r.error, r.note)
        for i, r in enumerate(results[:_MOST_ROWS])
    ]
    page.table(("Case", "Status", "Steps", "Cycles", "Objective", "Violation", "Error", "Note"), rows)
    page.table(("Variable", "Case 0"), list(zip(problem.columns(), results[0].x.tolist(), strict=True))[:_MOST_ROWS])


def _add_formats(page: Page, design: Compiler) -> None:
    page.heading("Formats")
    page.paragraph("A proven range holds for all inputs in their declared ranges. An observed one gets headroom.")
    keys = ("name", "meaning", "size", "phase", "format", "weights", "low", "high", "range")
    head = ("Node", "Computes", "Size", "Phase", "Format", "Weight bits", "Least", "Greatest", "Range is")
    page.table(head, ([row[key] for key in keys] for row in design.node_table()))


def write_report(
    design: Compiler,
    path: Path,
    inputs: Inputs,
    build: Build | None = None,
    checked: Verification | None = None,
    routed: Bitstream | None = None,
) -> Path:
    """Write the report to `path`. It also covers the build, its simulation and its routing, where those are given."""
    results = checked.results if checked else design.solve(inputs)
    page = Page(design.problem.name)
    page.code(_statement(design.problem))
    page.table((), _summary(design, results, build, checked, routed))
    for text in design.warnings:
        page.warning(text)
    page.heading("Trajectories")
    if isinstance(design, TrackingCompiler):
        _add_stream(page, design, inputs)
    else:
        _add_slowest_case(page, design, inputs, results)
        if design.problem.inputs and (build is None or build.to_json()["interleave"] == 1):
            _add_draws(page, design, results)
    _add_results(page, design.problem, results, "simulated core" if checked else "emulator")
    _add_formats(page, design)
    write_file(path, page.html())
    return path
