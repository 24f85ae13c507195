"""The report on one design."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from optigate.flow import solving
from optigate.flow.compiler import Compiler
from optigate.flow.output.build import Bitstream, Build, Verification
from optigate.flow.output.folders import write_file
from optigate.flow.output.writer import choices, node_table
from optigate.flow.results import Inputs, Result
from optigate.hdl.schedule.schedule import Schedule
from optigate.reference.problem.model import pick
from optigate.reference.support.arrays import Floats

from .page import Page, label
from .tracking_report import add_tracking

_CURVES, _POINTS, _ROWS = 8, 800, 200


def add_trajectories(page: Page, names: list[str], t: Floats, reference: Floats, fixed: Floats, unit: str) -> None:
    shown = np.unique(np.linspace(0, len(t) - 1, _POINTS).astype(int))
    liveliest = np.sort(np.argsort(-np.nan_to_num(np.ptp(fixed, axis=0)), kind="stable")[:_CURVES])
    some = f"The {_CURVES} variables that move most" if len(names) > _CURVES else "The variables"
    with page.plot(f"{some}: float64 as lines, fixed point as dots.", unit, "value") as axes:
        for column in liveliest:
            (line,) = axes.plot(t[shown], reference[shown, column], linewidth=1.2, label=label(names[column]))
            dots = shown[:: len(shown) // 60 + 1]
            axes.plot(t[dots], fixed[dots, column], ".", color=line.get_color(), markersize=4)
    with page.plot("The largest difference between fixed point and float64.", unit, "difference") as axes:
        difference = np.abs(fixed - reference).max(axis=1)[shown]
        axes.plot(
            t[shown],
            np.where(difference > 0, difference, np.nan) if difference.any() else difference,
            ".-",
            markersize=3,
        )
        axes.set_yscale("log" if (difference > 0).any() else "linear")


def add_formats(page: Page, design: Compiler) -> None:
    page.heading("Formats")
    page.paragraph("A proven range holds for all inputs in their declared ranges. An observed one gets headroom.")
    keys = ("name", "meaning", "size", "phase", "format", "weights", "low", "high", "range")
    head = ("Node", "Computes", "Size", "Phase", "Format", "Weight bits", "Least", "Greatest", "Range is")
    page.table(head, ([row[key] for key in keys] for row in node_table(design)))


def _summary(
    design: Compiler,
    results: list[Result],
    build: Build | None,
    checked: Verification | None,
    routed: Bitstream | None,
) -> list[tuple[str, object]]:
    chosen = choices(design)
    rows: list[tuple[str, object]] = [
        ("Converged", f"{sum(r.status == 'converged' for r in results)} of {len(results)}"),
        ("Worst error", f"{max(r.error for r in results):.2g}, against a tolerance of {design.tolerance:g}"),
        (
            "Network",
            f"{chosen['network']} ("
            + ", ".join(f"{k} {v if isinstance(v, str) else format(v, '.4g')}" for k, v in chosen["settings"].items())
            + ")",
        ),
        (
            "Word",
            "{word} bits, {guard} guard bits, {setup_word} bits outside the loop; {rounding}, {overflow}".format(
                **chosen
            ),
        ),
    ]
    core = build or Schedule(design.fixed.lowering.program, design.budget)
    rows += [("Multipliers", core.multipliers), ("Cycles per step", core.cycles_per_step)]
    cycles = max((r.cycles or 0 for r in results), default=0)
    if checked:
        rows.append(
            (
                "Simulation",
                f"{'passed' if checked.passed else 'FAILED'}, {checked.mismatches} mismatches with the emulator",
            )
        )
        rows += [("First mismatch", line) for line in checked.differences[:1]] + [("Worst cycles", cycles)]
    if routed:
        rows.append(("Routed", f"{routed.board}: Fmax {routed.fmax_mhz:g} MHz, clocked at {routed.clock_mhz:g} MHz"))
        rows.append(
            (
                "Resources",
                f"{routed.luts:,} LUTs, {routed.dsps} DSPs, {routed.brams} block RAMs, with the UART bridge",
            )
        )
        rows += [("Worst latency", f"{cycles / routed.fmax_mhz:.3g} µs at Fmax")] if cycles else []
    return rows


def write_report(
    design: Compiler,
    path: Path,
    inputs: Inputs,
    build: Build | None = None,
    checked: Verification | None = None,
    routed: Bitstream | None = None,
) -> Path:
    problem, page = design.problem, Page(design.problem.name)
    results = checked.results if checked else solving.solve(design, inputs)
    statement = [
        f"{problem.objective_key} {getattr(problem, problem.objective_key)}",
        *(f"subject to {c}" for c in problem.subject_to),
    ]
    page.code("\n".join(" ".join(line.split())[:600] for line in statement[:20]))
    page.table((), _summary(design, results, build, checked, routed))
    page.heading("Trajectories")
    if design.tracker:
        (t, reference), (_, fixed) = (solving.trajectory(design, inputs, model=model) for model in ("float", "fixed"))
        add_trajectories(page, problem.columns(), t, reference, fixed, "time (s)")
        add_tracking(page, design, inputs, reference[1:], fixed[1:])
    else:
        slowest = int(np.argmax([result.steps for result in results]))
        case, steps = pick(design.checker.cases(inputs), slowest), results[slowest].steps
        page.paragraph(f"Case {slowest}, which takes the most steps.")
        reference, fixed = (solving.path_of(design, case, model, steps) for model in ("float", "fixed"))
        add_trajectories(page, problem.columns(), np.arange(steps + 1.0), reference, fixed, "step")
    page.heading("Results" + (" from the simulated core" if checked else " from the emulator"))
    rows = [
        (i, r.status, r.steps, r.cycles, r.objective, r.violation, r.error, r.note)
        for i, r in enumerate(results[:_ROWS])
    ]
    page.table(("Case", "Status", "Steps", "Cycles", "Objective", "Violation", "Error", "Note"), rows)
    page.table(("Variable", "Case 0"), list(zip(problem.columns(), results[0].x.tolist(), strict=True))[:_ROWS])
    add_formats(page, design)
    write_file(path, page.html())
    return path
