"""One point of a study, and how a kind of core is measured at one."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import takewhile
from typing import Any, cast

import numpy as np

from optigate.figures.page import Page
from optigate.fixedpoint.flows.analysis.ranges import Range
from optigate.fixedpoint.flows.precision.diagnosis import Diagnosis
from optigate.fixedpoint.format import Format
from optigate.hdl.flows.estimate import Cost
from optigate.problem.declarations import WORDS
from optigate.problem.model import Cases, count, pick
from optigate.problem.network import Network
from optigate.problem.sampling import drawn_cases
from optigate.support.arrays import Bools, Floats
from optigate.support.runs import Runs, Status

from .candidate import Candidate
from .core import Core, cycles_of
from .formats_file import VERSION

DEFAULT_WORDS = range(10, 29)
_WORDS_ABOVE = 4  # The default sweep goes at least this far beyond the word that a build chooses.
_FRESH_CASES = 1000  # On which a searched word is checked.
_FRESH_SEED = 100  # Apart from the seeds of the calibration and of the study.
_KEPT_POINTS = 4


@dataclass(frozen=True, kw_only=True)
class Point:
    """A network at one precision. `step` is None where it is tuned, and so are `network` and `formula`."""

    network: str | Network | None
    formula: str | None
    step: float | None
    word: int
    guard: int
    rounding: str
    overflow: str


@dataclass(frozen=True)
class Deviation:
    """The largest distance of the answer from float64's. It is `relative` as the tolerance is."""

    relative: float
    absolute: float


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """The worst of a point over the study's cases. docs/studies.md explains each figure."""

    network: str
    formula: str | None
    step: float | None
    error: float
    violation: float
    deviation: Deviation
    steps: int
    saturations: int
    diagnosis: Diagnosis
    cost: Cost
    cycles: int
    round_off_bound: float | None = None

    def as_searched(self, held_out: int, formats: dict[str, str]) -> dict[str, Any]:
        """As the result of a search for these `formats`, which was checked on so many other cases."""
        size = {"dsps": self.cost.dsps, "luts": self.cost.luts, "cycles": self.cycles}
        return {"error": self.error, **size, "held_out": held_out, "formats": formats}

    def to_json(self, point: Point) -> dict[str, Any]:
        return {
            "network": self.network,
            "formula": self.formula,
            "step": self.step,
            "word": point.word,
            "guard": point.guard,
            "rounding": point.rounding,
            "overflow": point.overflow,
            "error": self.error,
            "meets_tolerance": self.diagnosis.kind == "converged",
            "trajectory_error": self.deviation.relative,
            "violation": self.violation,
            "steps": self.steps,
            "saturations": self.saturations,
            "diagnosis": self.diagnosis.kind,
            "node": self.diagnosis.node,
            "period": self.diagnosis.period,
            "amplitude": self.diagnosis.amplitude,
            "dsps": self.cost.dsps,
            "luts": self.cost.luts,
            "cycles": self.cycles,
            "round_off": self.deviation.absolute,
            "round_off_bound": self.round_off_bound,
        }


@dataclass(frozen=True)
class NodeRange:
    name: str
    range: Range
    format: Format


@dataclass(frozen=True)
class Recommendation:
    """The text of `formats.json`, and the figures of the per-node formats in it if a search found any."""

    formats_text: str
    searched: dict[str, Any] | None = None


class StudySetup:
    """A network and the cases of a study. It keeps no trajectories, so memory does not grow with the steps.

    This serves any method: each point is the core that a build with that arithmetic gives. A method that can say more
    overrides some of it.
    """

    def __init__(self, candidate: Candidate, cases: Cases) -> None:
        self.candidate = candidate
        self.cases = cases
        self.at = lru_cache(_KEPT_POINTS)(self._at)

    def _at(self, point: Point) -> Any:
        return self.candidate.at(word=point.word, guard=point.guard, rounding=point.rounding)

    @property
    def method(self) -> str:
        """The network and what was tuned of it, as text."""
        return self.candidate.network

    @cached_property
    def exact(self) -> Runs:
        return self.candidate.run_float(self.cases, False)

    def default_words(self) -> range:
        """The words that a study sweeps unless it is told."""
        last = min(max(DEFAULT_WORDS[-1], self.candidate.word + _WORDS_ABOVE), WORDS[-1])
        return range(last + 1 - len(DEFAULT_WORDS), last + 1)

    def solver(self, point: Point) -> Callable[[Cases], Runs]:
        """The core at the point, for any cases. It starts each cold, and gives its own status."""
        return cast(Core, self.at(point).core).run

    def _judged(self, cases: Cases, runs: Runs) -> tuple[Floats, Bools]:
        """Each case's error, which is 0 if it has no optimum, and whether the core's status or answer is wrong."""
        oracle = self.candidate.checker.oracle
        optima = oracle.solve_all(cases)
        errors = np.where(optima.found, oracle.answer_errors(cases, runs.x, self.candidate.tolerance), 0.0)
        known = optima.found | (optima.status == Status.INFEASIBLE)
        return errors, known & ((runs.status != optima.status) | (errors > self.candidate.tolerance))

    def overflowed(self, point: Point, case: Cases) -> str | None:
        """The node that made the case overflow, if that is known."""
        return None

    def _diagnosis(self, point: Point, runs: Runs, errors: Floats, wrong: Bools) -> Diagnosis:
        if not wrong.any():
            return Diagnosis("converged")
        worst = int(np.argmax(np.where(wrong, errors, -1)))
        match Status(runs.status[worst]):
            case Status.OVERFLOW:
                return Diagnosis("overflow", node=self.overflowed(point, pick(self.cases, worst)))
            case Status.DIVERGED:
                return Diagnosis("diverged")
            case Status.STEP_LIMIT:
                return Diagnosis("slow")
            case Status.CONVERGED if errors[worst]:
                return Diagnosis("round-off")
        return Diagnosis("wrong status")

    def measure(self, point: Point) -> Measurement:
        runs = self.solver(point)(self.cases)
        errors, wrong = self._judged(self.cases, runs)
        solved = self.exact.status == Status.CONVERGED
        return Measurement(
            network=self.candidate.network,
            formula=None,
            step=None,
            error=float(errors.max()),
            violation=self.violation(runs.x),
            deviation=self.deviation(runs.x[solved], self.exact.x[solved]),
            steps=int(runs.steps.max()),
            saturations=int((runs.status == Status.OVERFLOW).sum()),
            diagnosis=self._diagnosis(point, runs, errors, wrong),
            cost=self.at(point).cost,
            cycles=int(cycles_of(runs).max()),
        )

    def passes_build(self, point: Point) -> bool:
        """Whether the point also passes the checks of a build, which uses more cases than the study may."""
        return True

    def error_budget(self, point: Point) -> list[dict[str, Any]]:
        """Each node's name, meaning and error when it alone is rounded, largest first."""
        return []

    def proof(self, point: Point) -> dict[str, Any]:
        """The observed range of the state, and the proven bounds or the reason for none."""
        largest = float(np.nanmax(np.abs(self.exact.x)))
        return {"observed_state_range": largest, "proven": False, "reason": "this method has none"}

    def nodes(self, point: Point) -> list[NodeRange]:
        return [
            NodeRange(
                row["name"], Range(row["low"], row["high"], row["range"] == "proven"), Format.parse(row["format"])
            )
            for row in self.at(point).node_table()
        ]

    def add_paths(self, page: Page, point: Point, steps: int) -> None:
        """Plot up to `steps` steps of one case, in float64 and in fixed point."""
        slowest = int(np.argmax(self.solver(point)(self.cases).steps))
        page.paragraph(f"Case {slowest}, which takes the most steps.")
        self.at(point).add_figures(page, pick(self.cases, slowest), steps)

    def _formats_text(self, point: Point) -> str:
        tolerance = self.candidate.solver.tolerance
        choices = {"network": self.candidate.network, "word": point.word, "guard": point.guard}
        choices |= {"rounding": point.rounding} | ({"tolerance": tolerance} if tolerance else {})
        return json.dumps({"version": VERSION, **choices, "formats": {}}, indent=2) + "\n"

    def recommend(self, point: Point, *, search: bool) -> Recommendation:
        """The search shortens the word for as long as the core passes a build, and is right on fresh cases too."""
        inputs = self.candidate.checker.drawn_from
        fresh = drawn_cases(inputs, _FRESH_CASES, _FRESH_SEED) if inputs else self.cases

        def is_sound(each: Point) -> bool:
            lots = (self.cases, fresh)
            return self.passes_build(each) and not any(self._judged(c, self.solver(each)(c))[1].any() for c in lots)

        shorter = (replace(point, word=word) for word in range(point.word, WORDS[0] - 1, -1) if search)
        sound = {each: self.measure(each) for each in takewhile(is_sound, shorter)}
        if not sound:
            return Recommendation(self._formats_text(point))
        best, measured = min(sound.items(), key=lambda pair: pair[1].cost.area * pair[1].cycles)
        formats = {node.name: str(node.format) for node in self.nodes(best)}
        searched = {"word": best.word, **measured.as_searched(count(fresh) if inputs else 0, formats)}
        return Recommendation(self._formats_text(best), searched)

    def deviation(self, answers: Floats, exact: Floats) -> Deviation:
        """Of each row of `answers` from that of `exact`."""
        with np.errstate(invalid="ignore"):
            relative = self.candidate.checker.distances(answers, exact)
            return Deviation(float(relative.max(initial=0.0)), float(np.abs(answers - exact).max(initial=0.0)))

    def violation(self, answers: Floats) -> float:
        """The worst over the cases that have an optimum, which gives any entries of x that are no outputs."""
        oracle = self.candidate.checker.oracle
        optima = oracle.solve_all(self.cases)
        _, violations = self.candidate.problem.model.measure(self.cases, oracle.completed(answers, optima.x))
        return float(violations[optima.found].max(initial=0.0))
