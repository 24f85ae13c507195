"""The study of an active-set core. Its words have one format, so a point is a word, guard bits and a rounding."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np

from optigate.fixedpoint.active_set.emulator import PivotEmulator, Pivots
from optigate.fixedpoint.active_set.nodes import node_table
from optigate.fixedpoint.active_set.program import PivotProgram
from optigate.fixedpoint.active_set.quantise import Arithmetic
from optigate.fixedpoint.flows.analysis.ranges import Range
from optigate.fixedpoint.flows.precision.diagnosis import Diagnosis
from optigate.fixedpoint.format import Format
from optigate.hdl.active_set.arrangement import arrange
from optigate.methods.active_set import NAME, ActiveSetCompiler
from optigate.methods.formats_file import VERSION
from optigate.problem.declarations import WORDS
from optigate.problem.model import Cases, count, pick
from optigate.problem.sampling import drawn_cases
from optigate.product.report.page import Page
from optigate.product.report.pivot_plots import add_pivots
from optigate.reference.active_set.solver import solve, solve_data
from optigate.reference.active_set.tableau import Tableau
from optigate.support.arrays import Bools, Floats
from optigate.support.runs import Runs, Status

from .points import DEFAULT_WORDS, Measurement, NodeRange, Point, Recommendation, StudySetup

_WORDS_ABOVE = 4  # The default sweep goes at least this far beyond the word that a build chooses.
_FRESH_CASES = 1000  # On which a searched word is checked.
_FRESH_SEED = 100  # Apart from the seeds of the calibration and of the study.
_KEPT_PROGRAMS = 4  # Finding a program's margin takes several runs of the calibration's cases.
_NO_PROOF = "a pivot can be arbitrarily small, so its round-off has no bound that holds for all inputs"


def _rounded(values: Floats, form: Format) -> Floats:
    """To the format's last place, whatever their size."""
    return np.asarray(np.rint(values / form.resolution) * form.resolution)


class PivotSetup(StudySetup):
    """Each point is the core that a build with that arithmetic gives: it has that build's margin and lanes."""

    compiler: ActiveSetCompiler

    def __init__(self, compiler: ActiveSetCompiler, cases: Cases) -> None:
        super().__init__(compiler, cases)
        self._calibration = compiler.calibration
        self._tableau = compiler.calibration.sized.tableau
        self._exact = solve(self._tableau, cases)
        self._passing = lru_cache(_KEPT_PROGRAMS)(self._calibration.passing)
        self._best_effort = lru_cache(_KEPT_PROGRAMS)(self._calibration.best_effort)

    @property
    def method(self) -> str:
        return f"{NAME} {self._tableau.size} {self._calibration.sized.integer_bits}"

    def default_words(self) -> range:
        last = min(max(DEFAULT_WORDS[-1], self.compiler.word + _WORDS_ABOVE), WORDS[-1])
        return range(last + 1 - len(DEFAULT_WORDS), last + 1)

    def _arithmetic(self, point: Point) -> Arithmetic:
        return replace(self.compiler.arithmetic, word=point.word, guard=point.guard, rounding=point.rounding)

    def _program(self, point: Point) -> PivotProgram:
        """It reports convergence even if a build would forbid that, since the study judges the answers itself."""
        arithmetic = self._arithmetic(point)
        program = self._passing(arithmetic) or self._best_effort(arithmetic)
        return replace(program, certifies=True)

    def _run(self, program: PivotProgram, cases: Cases) -> Pivots:
        return PivotEmulator(program).solve(cases, self.compiler.solver.step_limit)

    def _judged(self, cases: Cases, runs: Runs) -> tuple[Floats, Bools]:
        """Each case's error, which is 0 if it has no optimum, and whether the core's status or answer is wrong."""
        oracle = self.compiler.checker.oracle
        optima = oracle.solve_all(cases)
        errors = np.where(optima.found, oracle.answer_errors(cases, runs.x, self.compiler.tolerance), 0.0)
        known = optima.found | (optima.status == Status.INFEASIBLE)
        return errors, known & ((runs.status != optima.status) | (errors > self.compiler.tolerance))

    def _overflowed(self, program: PivotProgram, case: Cases) -> str:
        """The first input outside its range, or else the tableau, whose words overflow as one."""
        for port in program.inputs:
            codes = port.format.quantise(case[port.name])
            if ((codes < port.accepts[0]) | (codes > port.accepts[1])).any():
                return port.name
        return "tableau"

    def _diagnose(self, program: PivotProgram, runs: Runs, errors: Floats, wrong: Bools) -> Diagnosis:
        if not wrong.any():
            return Diagnosis("converged")
        worst = int(np.argmax(np.where(wrong, errors, -1)))
        match Status(runs.status[worst]):
            case Status.OVERFLOW:
                return Diagnosis("overflow", node=self._overflowed(program, pick(self.cases, worst)))
            case Status.DIVERGED:
                return Diagnosis("diverged")
            case Status.STEP_LIMIT:
                return Diagnosis("slow")
            case Status.CONVERGED if errors[worst]:
                return Diagnosis("round-off")
        return Diagnosis("wrong status")

    def measure(self, point: Point) -> Measurement:
        program = self._program(point)
        runs = self._run(program, self.cases)
        errors, wrong = self._judged(self.cases, runs)
        solved = self._exact.status == Status.CONVERGED
        arrangement = arrange(program, self.compiler.part, self.compiler.work_of(program))
        return Measurement(
            network=NAME,
            formula=None,
            step=None,
            error=float(errors.max()),
            violation=self.violation(runs.x),
            deviation=self.deviation(runs.x[solved], self._exact.x[solved]),
            steps=int(runs.steps.max()),
            saturations=int((runs.status == Status.OVERFLOW).sum()),
            diagnosis=self._diagnose(program, runs, errors, wrong),
            cost=arrangement.cost,
            cycles=int(arrangement.timing.costs().of(runs.work).max()),
        )

    def solver(self, point: Point) -> Callable[[Cases], Runs]:
        emulator = PivotEmulator(self._program(point))
        return lambda cases: emulator.solve(cases, self.compiler.solver.step_limit)

    def passes_build(self, point: Point) -> bool:
        return self._passing(self._arithmetic(point)) is not None

    def error_budget(self, point: Point) -> list[dict[str, Any]]:
        """Float64 with one kind of data rounded, and lastly the core against float64 on all the rounded data."""
        program = self._program(point)
        word = program.format
        tableau = self._tableau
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
            (name, f"the input {name}", solve(tableau, {**self.cases, name: values}), self._exact)
            for name, values in inputs.items()
        ]
        all_rounded = on_rounded_bounds(coarse, {**self.cases, **inputs})
        parts += [
            ("tableau", "the constant entries of the first tableau", solve(coarse, self.cases), self._exact),
            ("bounds", "the rows' bounds", on_rounded_bounds(tableau, self.cases), self._exact),
            ("pivots", "the first values, each pivot, and the margin", self._run(program, self.cases), all_rounded),
        ]
        budget = [{"node": name, "meaning": text, "error": distance(runs, exact)} for name, text, runs, exact in parts]
        return sorted(budget, key=lambda part: -part["error"])

    def proof(self, point: Point) -> dict[str, Any]:
        return {"observed_state_range": self._exact.peaks.value, "proven": False, "reason": _NO_PROOF}

    def _formats_text(self, point: Point) -> str:
        tolerance = self.compiler.solver.tolerance
        choices = {"network": NAME, "word": point.word, "guard": point.guard, "rounding": point.rounding}
        choices |= {"tolerance": tolerance} if tolerance else {}
        return json.dumps({"version": VERSION, **choices, "formats": {}}, indent=2) + "\n"

    def _sound(self, point: Point, fresh: Cases) -> bool:
        """Whether the point passes a build, and gets right all of the study's cases and of the `fresh` ones."""
        program = self._passing(self._arithmetic(point))
        return program is not None and not any(
            self._judged(cases, self._run(program, cases))[1].any() for cases in (self.cases, fresh)
        )

    def recommend(self, point: Point, *, search: bool) -> Recommendation:
        """The search shortens the word for as long as it is sound. A shorter one may get more lanes, and cost more."""
        if not search:
            return Recommendation(self._formats_text(point))
        inputs = self.compiler.checker.drawn_from
        fresh = drawn_cases(inputs, _FRESH_CASES, _FRESH_SEED) if inputs else self.cases
        shorter = (replace(point, word=word) for word in range(point.word, WORDS[0] - 1, -1))
        sound = {each: self.measure(each) for each in takewhile(lambda each: self._sound(each, fresh), shorter)}
        if not sound:
            return Recommendation(self._formats_text(point))
        best, measured = min(sound.items(), key=lambda pair: pair[1].cost.area * pair[1].cycles)
        searched = {
            "word": best.word,
            "error": measured.error,
            "dsps": measured.cost.dsps,
            "luts": measured.cost.luts,
            "cycles": measured.cycles,
            "held_out": count(fresh) if inputs else 0,
            "formats": {node.name: str(node.format) for node in self.nodes(best)},
        }
        return Recommendation(self._formats_text(best), searched)

    def nodes(self, point: Point) -> list[NodeRange]:
        rows = node_table(self._calibration.sized, self._program(point))
        return [
            NodeRange(row["name"], Range(row["low"], row["high"], proven=False), Format.parse(row["format"]))
            for row in rows
        ]

    def add_paths(self, page: Page, point: Point, steps: int) -> None:
        program = self._program(point)
        slowest = int(np.argmax(self._run(program, self.cases).steps))
        page.paragraph(f"Case {slowest}, which takes the most steps.")
        add_pivots(page, self.compiler.problem.columns(), self._tableau, program, pick(self.cases, slowest))
