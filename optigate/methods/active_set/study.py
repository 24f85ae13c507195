"""The study of an active-set core. Its words have one format, so a point is a word, guard bits and a rounding."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from optigate.fixedpoint.format import Format
from optigate.methods.study import Point, StudySetup
from optigate.problem.model import Cases
from optigate.reference.active_set.solver import solve, solve_data
from optigate.reference.active_set.tableau import Tableau
from optigate.support.arrays import Floats
from optigate.support.runs import Runs, Status

from .candidate import NAME, ActiveSetCandidate

_NO_PROOF = "a pivot can be arbitrarily small, so its round-off has no bound that holds for all inputs"


def _rounded(values: Floats, form: Format) -> Floats:
    """To the format's last place, whatever their size."""
    return np.asarray(np.rint(values / form.resolution) * form.resolution)


class PivotSetup(StudySetup):
    """The points share one calibration. Each has the margin and the lanes of its build."""

    candidate: ActiveSetCandidate

    def _at(self, point: Point) -> ActiveSetCandidate:
        """It reports convergence even if a build would forbid that, since the study judges the answers itself."""
        candidate: ActiveSetCandidate = super()._at(point)
        candidate.program = replace(candidate.program, certifies=True)
        return candidate

    @property
    def method(self) -> str:
        sized = self.candidate.calibration.sized
        return f"{NAME} {sized.tableau.size} {sized.integer_bits}"

    def overflowed(self, point: Point, case: Cases) -> str:
        """The first input outside its range, or else the tableau, whose words overflow as one."""
        for port in self.at(point).program.inputs:
            codes = port.format.quantise(case[port.name])
            if ((codes < port.accepts[0]) | (codes > port.accepts[1])).any():
                return str(port.name)
        return "tableau"

    def passes_build(self, point: Point) -> bool:
        return self.at(point).passing is not None

    def error_budget(self, point: Point) -> list[dict[str, Any]]:
        """Float64 with one kind of data rounded, and lastly the core against float64 on all the rounded data."""
        program = self.at(point).program
        word = program.format
        tableau = self.candidate.calibration.sized.tableau
        inputs = {port.name: _rounded(self.cases[port.name], port.format) for port in program.inputs}
        coarse = replace(tableau, constant=_rounded(tableau.constant, word))

        def on_rounded_bounds(of: Tableau, cases: Cases) -> Runs:
            data = of.data(cases)
            data = replace(data, lower=_rounded(data.lower, word), upper=_rounded(data.upper, word))
            return solve_data(of, data, program.capacity)

        def distance(runs: Runs, exact: Runs) -> float:
            both = (runs.status == Status.CONVERGED) & (exact.status == Status.CONVERGED)
            return self.deviation(runs.x[both], exact.x[both]).relative

        parts: list[tuple[str, str, Runs, Runs]] = [
            (name, f"the input {name}", solve(tableau, {**self.cases, name: values}), self.exact)
            for name, values in inputs.items()
        ]
        all_rounded = on_rounded_bounds(coarse, {**self.cases, **inputs})
        parts += [
            ("tableau", "the constant entries of the first tableau", solve(coarse, self.cases), self.exact),
            ("bounds", "the rows' bounds", on_rounded_bounds(tableau, self.cases), self.exact),
            ("pivots", "the first values, each pivot, and the margin", self.solver(point)(self.cases), all_rounded),
        ]
        budget = [{"node": name, "meaning": text, "error": distance(runs, exact)} for name, text, runs, exact in parts]
        return sorted(budget, key=lambda part: -part["error"])

    def proof(self, point: Point) -> dict[str, Any]:
        peaks = solve(self.candidate.calibration.sized.tableau, self.cases).peaks
        return {"observed_state_range": peaks.value, "proven": False, "reason": _NO_PROOF}
