"""The study of a flow: one that settles, or one that tracks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from optigate.figures.page import Page
from optigate.figures.trajectories import add_trajectories
from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.emulator.emulator import Emulation, encode
from optigate.fixedpoint.flows.lowering.lowering import lower
from optigate.fixedpoint.flows.precision import contraction
from optigate.fixedpoint.flows.precision.diagnosis import Diagnosis, diagnose, overflowed
from optigate.fixedpoint.flows.precision.search import error_budget
from optigate.fixedpoint.flows.precision.wordlength import Quantised, wide_setup
from optigate.graph.nodes import Apply
from optigate.hdl.flows.estimate import estimate
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.methods.formats_file import formats_text
from optigate.methods.study import DEFAULT_WORDS, Deviation, Measurement, NodeRange, Point, Recommendation, StudySetup
from optigate.problem.model import Cases, count, pick
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.tuning.tracking import steady
from optigate.reference.oracle.oracle import x_error
from optigate.support.arrays import Floats
from optigate.support.runs import Runs, Status

from .candidate import FlowCandidate
from .format_search import search_formats
from .static import StaticCandidate
from .tracking import TrackingCandidate

_UNSETTLED_STEPS = 2000  # How long a network that never settles is run.
_SPARE_STEPS = 16  # Beyond twice what float64 takes.
_LONG_RUN = 16  # Times the step limit: how long float64 runs to show whether it diverges.
_RUNAWAY = 1e6  # Times the largest optimum: a state beyond this has diverged.
_PIN_ROLES = {"weights": "the coefficients of ", "word": "the multipliers' copy of "}

Verdict = tuple[float, float, Diagnosis]
"""The worst error, the worst violation, and why the run ended as it did."""


class FlowSetup(StudySetup, ABC):
    """Each point runs for at most `limit` steps, with the float64 stop threshold `threshold`."""

    candidate: FlowCandidate

    def __init__(self, candidate: FlowCandidate, cases: Cases, limit: int, threshold: float) -> None:
        super().__init__(candidate, cases)
        self.analysis = candidate.target.analysis
        self.limit = limit
        self.threshold = threshold

    @abstractmethod
    def _float_answers(self) -> dict[int, Floats]:
        """The float64 answers after a few step counts, up to the limit."""

    @abstractmethod
    def _verdict(self, core: Quantised, runs: Emulation) -> Verdict: ...

    @abstractmethod
    def _bounds(self, core: Quantised) -> contraction.Proof | str:
        """The proven bounds over the box around the cases, or why there are none."""

    @abstractmethod
    def _paths(self, point: Point, steps: int) -> tuple[Floats, Floats]:
        """The first case's trajectory in float64 and in fixed point."""

    @property
    def method(self) -> str:
        settings = " ".join(map(str, self.candidate.settings().values()))
        return f"{self.candidate.network} {settings} {self.limit} {self.threshold:.6g}"

    def default_words(self) -> range:
        return DEFAULT_WORDS

    @cached_property
    def _checkpoints(self) -> dict[int, Floats]:
        return self._float_answers()

    def _precision(self, point: Point) -> Precision:
        return Precision(
            word=point.word,
            guard=point.guard,
            setup_word=wide_setup(point.word),
            rounding=point.rounding,
            overflow=point.overflow,
            headroom=self.candidate.target.headroom,
        )

    def _quantise(self, precision: Precision) -> Quantised:
        lowering = lower(self.analysis, precision, self.threshold)
        return Quantised(precision, lowering, int(self.threshold / lowering.program.threshold.resolution), None)

    def _run(self, core: Quantised, limit: int, threshold: int) -> Emulation:
        program = core.lowering.program
        return core.emulator.run(encode(program, self.cases), limit, threshold, warm=program.streams, threads=1)

    def _deviation(self, core: Quantised) -> Deviation:
        answers = [self._run(core, steps, 0).x for steps in self._checkpoints]
        return self.deviation(np.vstack(answers), np.vstack(list(self._checkpoints.values())))

    def _schedule(self, core: Quantised) -> Schedule:
        return Schedule.of(core.lowering.program, self.candidate.budget_for(core.precision))

    def _area(self, precision: Precision) -> int:
        return estimate(self._schedule(self._quantise(precision))).area

    def _measure(self, precision: Precision) -> Measurement:
        core = self._quantise(precision)
        runs = self._run(core, self.limit, core.threshold)
        error, violation, diagnosis = self._verdict(core, runs)
        schedule = self._schedule(core)
        bounds = self._bounds(core)
        clean = not runs.saturations.any() and diagnosis.kind != "overflow"
        settings = self.candidate.settings()
        steps = int(runs.steps.max())
        return Measurement(
            network=self.candidate.network,
            formula=settings["formula"],
            step=settings["step"],
            error=error,
            violation=violation,
            deviation=self._deviation(core),
            steps=count(self.cases) if core.lowering.program.streams else steps,
            saturations=int(runs.saturations.sum()),
            diagnosis=diagnosis,
            cost=estimate(schedule),
            cycles=schedule.cycles(steps),
            round_off_bound=bounds.round_off if clean and isinstance(bounds, contraction.Proof) else None,
        )

    def measure(self, point: Point) -> Measurement:
        return self._measure(self._precision(point))

    def solver(self, point: Point) -> Callable[[Cases], Runs]:
        core = self._quantise(self._precision(point))
        program = core.lowering.program
        return lambda cases: core.emulator.run(encode(program, cases), self.limit, core.threshold, threads=1)

    def error_budget(self, point: Point) -> list[dict[str, Any]]:
        def deviation(precision: Precision) -> float:
            return self._deviation(self._quantise(precision)).relative

        meanings = {name: self.analysis.meanings[node] for node, name in self.analysis.names.items()}
        budget = []
        for name, error in error_budget(self.analysis, self._precision(point), deviation):
            stem, _, role = name.rpartition(".")
            meaning = meanings[name] if name in meanings else _PIN_ROLES[role] + meanings[stem]
            budget.append({"node": name, "meaning": meaning, "error": error})
        return budget

    def proof(self, point: Point) -> dict[str, Any]:
        first_state = self.analysis.step.registers[0].state
        observed = {"observed_state_range": float(np.abs(self.analysis.observed[first_state]).max())}
        bounds = self._bounds(self._quantise(self._precision(point)))
        if isinstance(bounds, contraction.Proof):
            return observed | {"proven": True, **asdict(bounds)}
        return observed | {"proven": False, "reason": bounds}

    def recommend(self, point: Point, *, search: bool) -> Recommendation:
        uniform = self._precision(point)
        found = search_formats(self.candidate, uniform, self._area) if search else None
        if found is None:
            return Recommendation(formats_text(self.candidate.solver, self.analysis, uniform))
        measured = self._measure(found.precision)
        lowering = self._quantise(found.precision).lowering
        formats = {name: str(lowering.formats[node]) for node, name in self.analysis.names.items()}
        formats |= {name: f"{pin} bits" for name, pin in found.precision.pins.items() if name not in formats}
        searched = measured.as_searched(found.held_out, formats)
        return Recommendation(formats_text(self.candidate.solver, self.analysis, found.precision), searched)

    def nodes(self, point: Point) -> list[NodeRange]:
        formats = self._quantise(self._precision(point)).lowering.formats
        return [
            NodeRange(name, self.analysis.ranges[node], formats[node]) for node, name in self.analysis.names.items()
        ]

    def add_paths(self, page: Page, point: Point, steps: int) -> None:
        reference, fixed = self._paths(point, steps)
        t = np.arange(len(fixed), dtype=np.float64)
        add_trajectories(page, self.candidate.problem.columns(), t, reference, fixed, "step")


class StaticSetup(FlowSetup):
    candidate: StaticCandidate

    def __init__(self, candidate: StaticCandidate, cases: Cases) -> None:
        plan = candidate.plan
        limit = 2 * plan.steps + _SPARE_STEPS if plan.steps else _UNSETTLED_STEPS
        super().__init__(candidate, cases, candidate.solver.step_limit or limit, plan.threshold)

    def _float_answers(self) -> dict[int, Floats]:
        solver = FloatSolver(self.candidate.plan.step)
        counts = {max(self.limit // share, 1) for share in (1, 2, 4, 16)}
        return {steps: solver.solve(self.cases, steps, 0.0).x for steps in counts}

    def _bounds(self, core: Quantised) -> contraction.Proof | str:
        box = {s: (self.cases[s.name].min(axis=0), self.cases[s.name].max(axis=0)) for s in self.analysis.step.inputs}
        try:
            return contraction.prove(core.lowering, box, self.candidate.plan.recipe.flow().metric)
        except contraction.NoProof as reason:
            return str(reason)

    def _verdict(self, core: Quantised, runs: Emulation) -> Verdict:
        candidate = self.candidate
        errors = candidate.checker.oracle.answer_errors(self.cases, runs.x, candidate.tolerance)
        violation = self.violation(runs.x)
        wrong = (runs.status != Status.CONVERGED) | (errors > candidate.tolerance)
        if not wrong.any():
            return float(errors.max()), violation, Diagnosis("converged")
        worst = pick(self.cases, int(np.argmax(np.where(wrong, errors, -1))))
        return float(errors.max()), violation, self._diagnose(core, worst)

    def _diagnose(self, core: Quantised, case: Cases) -> Diagnosis:
        plan = self.candidate.plan
        reference = FloatSolver(plan.step).solve(case, _LONG_RUN * self.limit, 0.0)
        nearby = np.abs(reference.x).max() < _RUNAWAY * max(1, np.abs(plan.recipe.land.optima).max())
        diverges = bool(reference.status[0] == Status.DIVERGED or not nearby)
        signs = any(isinstance(node, Apply) and node.function.name == "sign" for node in plan.step.phases)
        inputs = encode(core.lowering.program, case)[0]
        return diagnose(core.emulator, inputs, self.limit, reference_diverges=diverges, discontinuous=signs)

    def passes_build(self, point: Point) -> bool:
        return self.candidate.target.attempt(self._precision(point)).steps is not None

    def _paths(self, point: Point, steps: int) -> tuple[Floats, Floats]:
        case = pick(self.cases, 0)
        return self.candidate.path_of(case, "float", steps), self._quantise(self._precision(point)).path(case, steps)


class TrackingSetup(FlowSetup):
    candidate: TrackingCandidate

    def __init__(self, candidate: TrackingCandidate, cases: Cases) -> None:
        super().__init__(candidate, cases, limit=1, threshold=0.0)

    def _float_answers(self) -> dict[int, Floats]:
        return {1: self.candidate.run(self.cases, "float").x}

    def _bounds(self, core: Quantised) -> str:
        return "a tracking network has no fixed point"

    def _verdict(self, core: Quantised, runs: Emulation) -> Verdict:
        checker = self.candidate.checker
        (result,) = checker.results(self.cases, runs)
        (reference,) = checker.results(self.cases, self.candidate.run(self.cases, "float"))
        if reference.status == "diverged":
            diagnosis = Diagnosis("diverged")
        elif result.status == "overflow":
            first = int(np.argmax(runs.status == Status.OVERFLOW))
            inputs = encode(core.lowering.program, self.cases)[first]
            diagnosis = Diagnosis("overflow", node=overflowed(core.emulator, inputs, runs.spills[first]))
        elif result.status == "step_limit":
            noisy = steady(x_error(runs.x, self._checkpoints[1])).max() > result.error / 2
            diagnosis = Diagnosis("chatter" if noisy else "slow")
        else:
            diagnosis = Diagnosis(result.status)
        return result.error, result.violation, diagnosis

    def _paths(self, point: Point, steps: int) -> tuple[Floats, Floats]:
        return self._checkpoints[1], self._run(self._quantise(self._precision(point)), 1, 0).x
