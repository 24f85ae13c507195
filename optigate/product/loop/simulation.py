"""The closed loop on a design's float64 model, on its emulator or on its Verilog."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from optigate.methods.candidate import Candidate
from optigate.methods.checker import Checker
from optigate.methods.results import Inputs, Result, plain
from optigate.problem.closed_loop import Course, close_loop, start_of
from optigate.problem.model import Cases, count
from optigate.problem.plant import Plant
from optigate.problem.problem import Problem
from optigate.problem.sampling import join
from optigate.product.output.design_file import read_design
from optigate.product.output.writer import write_build
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, unknown
from optigate.support.progress import log
from optigate.support.runs import Runs
from optigate.tb.simulator import check_simulator

from .limit_cycle import LimitCycle, limit_cycle
from .verilog_loop import close_on_verilog

MODELS = ("fixed", "float", "rtl")
_MOST_WARM_SAMPLES = 2000  # A warm sample replays all before it, so the work grows with the square of their number.


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopResult:
    """A closed loop, beside the same loop under exact optima.

    `parameters` and `exact` give each parameter's course in the two, with one row per sample. `results` has each
    sample's solve, checked against its own optimum. `differences` lists where the Verilog left the emulator.
    """

    model: str
    results: list[Result]
    differences: list[str]
    report: Path | None = None
    problem: Problem
    course: Course
    exact_course: Course

    @property
    def samples(self) -> int:
        return self.course.plant.samples

    @property
    def unsolved(self) -> int:
        """The samples that did not converge within the tolerance, or never came because the plant ran away."""
        return self.samples - sum(result.status == "converged" for result in self.results)

    @property
    def deviation(self) -> float:
        """The largest distance of any entry of a parameter from its exact course."""
        return float(self.course.distances(self.exact_course).max())

    @property
    def parameters(self) -> dict[str, Floats]:
        return self._shaped(self.course)

    @property
    def exact(self) -> dict[str, Floats]:
        return self._shaped(self.exact_course)

    def _shaped(self, course: Course) -> dict[str, Floats]:
        return {name: rows.reshape(-1, *self.problem.inputs[name].shape) for name, rows in course.cases.items()}

    @cached_property
    def limit_cycle(self) -> LimitCycle | None:
        return limit_cycle(self.course, self.exact_course)

    @property
    def worst_cycles(self) -> int | None:
        return max((result.cycles for result in self.results if result.cycles is not None), default=None)

    def to_json(self) -> dict[str, Any]:
        keys = ("model", "samples", "unsolved", "deviation", "worst_cycles")
        cycle = self.limit_cycle
        shown = {key: getattr(self, key) for key in keys}
        shown["limit_cycle"] = cycle and {"amplitude": cycle.amplitude, "period": cycle.period}
        if self.model == "rtl":
            shown |= {"mismatches": len(self.differences), "differences": self.differences}
        return dict(plain(shown | {"report": self.report and str(self.report)}))


@dataclass(frozen=True, eq=False)
class Scenario:
    """A problem's plant, where it starts, and whether each solve starts from the state that the last one left."""

    plant: Plant
    start: Cases
    warm: bool = False

    @staticmethod
    def of(problem: Problem, inputs: Inputs = None, samples: int | None = None, warm: bool = False) -> Scenario:
        """`inputs` replace the parameters' values at the start, and `samples` the loop's length."""
        if problem.plant is None:
            raise OptigateError(
                'there is no plant to simulate; add a [loop] table with next = { state = "A @ state + B @ u" }'
            )
        plant = problem.plant if samples is None else problem.plant.lasting(samples)
        if warm and plant.samples > _MOST_WARM_SAMPLES:
            raise OptigateError(f"a loop with warm starts has at most {_MOST_WARM_SAMPLES:,} samples")
        start = start_of(plant, problem.inputs, inputs)
        if count(start) > 1:
            raise OptigateError(f"a loop starts from one case, and the inputs have {count(start)}")
        return Scenario(plant, start, warm)


class _FloatInLoop:
    """A float64 model as a `Controller`. For a warm start it replays all the samples before."""

    def __init__(self, design: Candidate, warm: bool) -> None:
        self._design = design
        self._warm = warm
        self._history: Cases = {}

    def __call__(self, case: Cases) -> Runs:
        self._history = join(self._history, case) if self._warm and self._history else case
        return self._design.run_float(self._history, self._warm).case(-1)


def _checked(checker: Checker, scenario: Scenario, model: str, course: Course) -> LoopResult:
    exact = checker.problem.supervision.around(checker.oracle.run)
    return LoopResult(
        model=model,
        results=checker.results(course.cases, course.runs),
        differences=[],
        problem=checker.problem,
        course=course,
        exact_course=close_loop(scenario.plant, scenario.start, exact, "samples of the exact loop"),
    )


def check_model(model: str, simulator: str) -> None:
    """Refuse an unknown model, or a missing simulator, before any work."""
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    if model == "rtl":
        check_simulator(simulator)


def simulate_design(
    design: Candidate, scenario: Scenario, model: str = "fixed", simulator: str = "verilator"
) -> LoopResult:
    """The loop on one of `MODELS` of a design."""
    check_model(model, simulator)
    if model == "rtl":
        with tempfile.TemporaryDirectory(prefix="optigate-") as name:
            return simulate_built(write_build(design, Path(name), "none", None).folder, scenario, model, simulator)
    if model == "fixed":
        controller = design.core.controller(scenario.warm)
    else:
        controller = design.problem.supervision.around(_FloatInLoop(design.bare, scenario.warm))
    return _checked(design.checker, scenario, model, close_loop(scenario.plant, scenario.start, controller))


def simulate_built(folder: Path, scenario: Scenario, model: str = "fixed", simulator: str = "verilator") -> LoopResult:
    """The loop on the emulator of the core in `folder`, or on its Verilog as it stands there."""
    check_model(model, simulator)
    if model == "float":
        raise OptigateError(f"the model float needs a problem, and {folder} is a core that is built already")
    stored = read_design(folder)
    if model == "rtl" and stored.core.interface.interleave:
        raise OptigateError("an interleaved core solves many cases at once, and a loop has one; build it without")
    emulated = close_loop(scenario.plant, scenario.start, stored.core.controller(scenario.warm))
    if model == "fixed":
        return _checked(stored.checker, scenario, model, emulated)
    log.info("simulating %d samples of the loop in %s", len(emulated), simulator)
    simulated = close_on_verilog(folder, stored.core, emulated, scenario.warm, simulator)
    found = _checked(stored.checker, scenario, model, simulated.course)
    return replace(found, differences=simulated.differences)
