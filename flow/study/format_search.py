"""The cheapest per-node formats for a study's recommended point, checked on cases that the search did not use."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from optigate.fixedpoint.analysis.sizing import Precision
from optigate.fixedpoint.emulator.emulator import encode
from optigate.fixedpoint.precision.search import narrow
from optigate.fixedpoint.precision.wordlength import StaticTarget
from optigate.hdl.estimate import estimate
from optigate.reference.problem.model import count, pick
from optigate.reference.problem.sampling import drawn_cases, join
from optigate.reference.support.runs import Status

from .points import StudySetup

_ROUNDS = 4
_SHARE = 0.7  # Of the tolerance, on the search's own cases; it is tightened after each failed check.


def search_formats(setup: StudySetup, uniform: Precision) -> tuple[Precision, dict[str, Any] | None]:
    """Cases that fail the check join the search, and the next check draws new ones."""
    design, target = setup.design, setup.design.target
    inputs, held_out = design.problem.inputs, 0

    def area(precision: Precision) -> int:
        return estimate(setup.schedule(setup.quantise(precision))).area

    automatic = [design.fixed.precision] if design.fixed.steps else []
    start = min([uniform, *automatic], key=area)
    for turn in range(_ROUNDS):
        strict = replace(target, share=_SHARE * 0.85**turn) if isinstance(target, StaticTarget) and inputs else target
        best = narrow(start, strict, area)
        if not isinstance(target, StaticTarget) or not inputs:
            break
        oracle, fresh = (
            design.checker.oracle,
            drawn_cases(inputs, max(count(target.cases), 32), seed=100 + turn),
        )
        fresh = pick(fresh, [optimum.status == Status.CONVERGED for optimum in oracle.optima(fresh)])
        wrong = []
        for core in (target.attempt(best), target.attempt(start)):
            runs = core.emulator.run(encode(core.lowering.program, fresh), design.step_limit, core.threshold)
            wrong.append(
                (runs.status != Status.CONVERGED)
                | (oracle.answer_errors(fresh, runs.x, design.tolerance) > design.tolerance)
            )
        lost, held_out = wrong[0] & ~wrong[1], int((~wrong[1]).sum())
        if not lost.any():
            break
        target = replace(target, cases=join(target.cases, pick(fresh, lost)))
    else:
        return uniform, None
    measured = setup.measure(best)
    core = setup.quantise(best)
    formats = {name: str(core.lowering.formats[node]) for node, name in setup.analysis.names.items()}
    formats |= {name: f"{pin} bits" for name, pin in best.pins.items() if name not in formats}
    return best, {key: measured[key] for key in ("error", "dsps", "luts", "cycles")} | {
        "held_out": held_out,
        "formats": formats,
    }
