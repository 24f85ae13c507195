"""One point of a study, and what a kind of core must offer to be studied."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from optigate.fixedpoint.flows.analysis.ranges import Range
from optigate.fixedpoint.flows.precision.diagnosis import Diagnosis
from optigate.fixedpoint.format import Format
from optigate.hdl.flows.estimate import Cost
from optigate.methods.base import Compiler
from optigate.problem.model import Cases
from optigate.product.report.page import Page
from optigate.reference.oracle.oracle import x_error
from optigate.support.arrays import Floats
from optigate.support.runs import Runs

DEFAULT_WORDS = range(10, 29)


@dataclass(frozen=True, kw_only=True)
class Point:
    """A network at one precision. `step` is None where it is tuned, and so are `network` and `formula`."""

    network: str | None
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


class StudySetup(ABC):
    """A network and the cases of a study. It keeps no trajectories, so memory does not grow with the steps."""

    def __init__(self, compiler: Compiler, cases: Cases) -> None:
        self.compiler = compiler
        self.cases = cases

    @property
    @abstractmethod
    def method(self) -> str:
        """The network and what was tuned of it, as text."""

    @abstractmethod
    def measure(self, point: Point) -> Measurement: ...

    @abstractmethod
    def solver(self, point: Point) -> Callable[[Cases], Runs]:
        """The core at the point, for any cases. It starts each cold, and gives its own status."""

    @abstractmethod
    def passes_build(self, point: Point) -> bool:
        """Whether the point also passes the checks of a build, which uses more cases than the study may."""

    @abstractmethod
    def error_budget(self, point: Point) -> list[dict[str, Any]]:
        """Each node's name, meaning and error when it alone is rounded, largest first."""

    @abstractmethod
    def proof(self, point: Point) -> dict[str, Any]:
        """The observed range of the state, and the proven bounds or the reason for none."""

    @abstractmethod
    def recommend(self, point: Point, *, search: bool) -> Recommendation: ...

    @abstractmethod
    def nodes(self, point: Point) -> list[NodeRange]: ...

    @abstractmethod
    def add_paths(self, page: Page, point: Point, steps: int) -> None:
        """Plot up to `steps` steps of one case, in float64 and in fixed point."""

    def default_words(self) -> range:
        """The words that a study sweeps unless it is told."""
        return DEFAULT_WORDS

    def deviation(self, answers: Floats, exact: Floats) -> Deviation:
        """Of each row of `answers` from that of `exact`."""
        checker = self.compiler.checker
        errors = x_error if checker.course else checker.oracle.error_measure.errors
        with np.errstate(invalid="ignore"):
            relative = errors(answers, exact)
            return Deviation(float(relative.max(initial=0.0)), float(np.abs(answers - exact).max(initial=0.0)))

    def violation(self, answers: Floats) -> float:
        """The worst over the cases that have an optimum, which gives any entries of x that are no outputs."""
        oracle = self.compiler.checker.oracle
        optima = oracle.solve_all(self.cases)
        _, violations = self.compiler.problem.model.measure(self.cases, oracle.completed(answers, optima.x))
        return float(violations[optima.found].max(initial=0.0))
