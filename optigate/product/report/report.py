"""The report on one design."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from optigate.figures.page import Page, cell
from optigate.methods.candidate import Candidate
from optigate.methods.core import cycles_of
from optigate.methods.results import Inputs, Result
from optigate.problem.model import pick
from optigate.problem.problem import Problem
from optigate.product.loop.simulation import Scenario, simulate_design
from optigate.product.output.assessment import trial_draws
from optigate.product.output.build import Bitstream, Build, Verification
from optigate.product.output.folders import write_file

from .check_report import add_latency
from .loop_report import add_loop

# These keep a page readable, and its file small, for a problem of any size.
_MOST_ROWS = 200
_MOST_CONSTRAINTS = 19
_LONGEST_EXPRESSION = 600


def _statement(problem: Problem) -> str:
    """The objective and the constraints, one to a line."""
    lines = [f"{problem.objective_key} {text}" for text in (problem.minimize, problem.maximize) if text]
    lines += [f"subject to {constraint}" for constraint in problem.subject_to[:_MOST_CONSTRAINTS]]
    return "\n".join(" ".join(line.split())[:_LONGEST_EXPRESSION] for line in lines)


def _outcomes(results: list[Result], tolerance: float) -> list[tuple[str, object]]:
    """How the cases ended. Only those that have an optimum have an error."""
    infeasible = [r for r in results if r.status == "infeasible"]
    others = [r for r in results if r.status != "infeasible"]
    rows: list[tuple[str, object]] = [
        ("Converged", f"{sum(r.status == 'converged' for r in others)} of {len(results)}")
    ]
    if infeasible:
        reported = sum(r.core_status == "infeasible" for r in infeasible)
        rows.append(("Infeasible", f"{len(infeasible)}, of which the core reports {reported}"))
    if others:
        rows.append(("Worst error", f"{max(r.error for r in others):.2g}, against a tolerance of {tolerance:g}"))
    return rows


def _summary(
    design: Candidate,
    results: list[Result],
    build: Build | None,
    checked: Verification | None,
    routed: Bitstream | None,
) -> list[tuple[str, object]]:
    """The rows of the table at the top of the page."""
    chosen = design.choices()
    settings = ", ".join(f"{name} {cell(value)}" for name, value in chosen["settings"].items())
    outside = ", {setup_word} bits outside the loop" * (chosen["setup_word"] != chosen["word"])
    word = "{word} bits, {guard} guard bits" + outside + "; {rounding}, {overflow}"
    core = build or design.core.hardware
    pace = "{}" if design.core.hardware.exact_cycles else "at most {}, as the mean over a solve"
    rows: list[tuple[str, object]] = [
        *_outcomes(results, design.tolerance),
        ("Network", f"{design.network} ({settings})" if settings else design.network),
        ("Word", word.format(**chosen)),
        ("Multipliers", core.multipliers),
        ("Cycles per step", pace.format(core.cycles_per_step)),
    ]
    cycles = max(checked.worst_cycles if checked else 0, (build and build.worst_cycles) or 0)
    rows.append(("Cycle bound", f"{build.cycle_bound if build else design.core.cycle_bound}, never passed"))
    if build is None or build.luts is not None:
        fits = f"{'fits' if design.fits else 'does not fit'} {design.request.board.name}"
        rows.append(("Estimate", f"{design.cost.luts:,} LUTs and {design.cost.brams} block RAMs, which {fits}"))
    if checked:
        verdict = "passed" if checked.passed else "FAILED"
        rows.append(("Simulation", f"{verdict}, {checked.mismatches} mismatches with the emulator"))
        rows += [("First mismatch", line) for line in checked.differences[:1]]
        rows.append(("Worst cycles", f"{cycles}, the worst known"))
    if routed:
        resources = f"{routed.luts:,} LUTs, {routed.dsps} DSPs, {routed.brams} block RAMs, with the way in"
        rows.append(("Routed", f"{routed.board}: Fmax {routed.fmax_mhz:g} MHz, clocked at {routed.clock_mhz:g} MHz"))
        rows.append(("Resources", resources))
        if cycles:
            rows.append(("Worst latency", f"{cycles / routed.fmax_mhz:.3g} µs at Fmax"))
    return rows


def _add_slowest(page: Page, design: Candidate, inputs: Inputs, results: list[Result]) -> None:
    slowest = int(np.argmax([result.steps for result in results]))
    if len(results) > 1:
        page.paragraph(f"Case {slowest}, which takes the most steps.")
    design.add_figures(page, pick(design.checker.cases(inputs), design.checker.span(slowest)), results[slowest].steps)


def _add_draws(page: Page, design: Candidate, results: list[Result]) -> None:
    page.heading("Latency")
    page.paragraph("From the emulator. The command optigate check tries many more draws.")
    drawn = trial_draws(design, float(np.mean([result.steps for result in results])))
    add_latency(page, {"cold": cycles_of(design.core.run(drawn))})


def _add_results(page: Page, problem: Problem, results: list[Result], source: str) -> None:
    page.heading(f"Results from the {source}")
    rows = [
        (i, r.status, r.steps, r.cycles, r.objective, r.violation, r.error, r.note)
        for i, r in enumerate(results[:_MOST_ROWS])
    ]
    page.table(("Case", "Status", "Steps", "Cycles", "Objective", "Violation", "Error", "Note"), rows)
    page.table(("Variable", "Case 0"), list(zip(problem.columns(), results[0].x.tolist(), strict=True))[:_MOST_ROWS])


def _add_formats(page: Page, design: Candidate) -> None:
    page.heading("Formats")
    page.paragraph("A proven range holds for all inputs in their declared ranges. An observed one gets headroom.")
    keys = ("name", "meaning", "size", "phase", "format", "weights", "low", "high", "range")
    head = ("Node", "Computes", "Size", "Phase", "Format", "Weight bits", "Least", "Greatest", "Range is")
    page.table(head, ([row[key] for key in keys] for row in design.node_table()))


def write_report(
    design: Candidate,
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
    if design.problem.plant:
        page.heading("The closed loop")
        add_loop(page, simulate_design(design, Scenario.of(design.problem)))
    page.heading("Trajectories")
    _add_slowest(page, design, inputs, results)
    if design.checker.drawn_from and (build is None or build.to_json()["interleave"] == 1):
        _add_draws(page, design, results)
    _add_results(page, design.problem, results, "simulated core" if checked else "emulator")
    _add_formats(page, design)
    write_file(path, page.html())
    return path
