"""One point of a study: a network at one precision, measured on the study's cases."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from optigate.fixedpoint.analysis.sizing import Precision
from optigate.fixedpoint.emulator.emulator import Emulation, encode
from optigate.fixedpoint.lowering.lowering import Lowering
from optigate.fixedpoint.precision import contraction
from optigate.fixedpoint.precision.diagnosis import Diagnosis, diagnose, overflowed
from optigate.fixedpoint.precision.wordlength import Quantised, wide_setup
from optigate.flow import solving
from optigate.flow.compiler import Compiler
from optigate.flow.output.design_file import problem_from_json
from optigate.flow.results import plain
from optigate.hdl.estimate import estimate
from optigate.hdl.schedule.schedule import Schedule
from optigate.reference.graph.nodes import Apply
from optigate.reference.oracle.oracle import x_error
from optigate.reference.problem.declarations import Solver
from optigate.reference.problem.model import Cases, count, pick
from optigate.reference.simulate.float_solver import FloatSolver
from optigate.reference.support import records
from optigate.reference.support.arrays import Floats
from optigate.reference.support.runs import Status
from optigate.reference.tuning.tracking import steady

_UNSETTLED_STEPS = 2000  # How long a network that never settles is run.


@dataclass(frozen=True, kw_only=True)
class Point:
    """`step` is None where it is tuned, and so are `network` and `formula`."""

    network: str | None
    formula: str | None
    step: float | None
    word: int
    guard: int
    rounding: str
    overflow: str


class StudySetup:
    """A tuned network and the cases of a study. It keeps no trajectories, so memory does not grow with the steps."""

    def __init__(self, design: Compiler, cases: Cases) -> None:
        self.design, self.cases, self.analysis = design, cases, design.target.analysis
        self.tracker = design.tracker
        steps = None if self.tracker else design.plan.steps
        self.limit = 1 if self.tracker else design.solver.step_limit or (2 * steps + 16 if steps else _UNSETTLED_STEPS)
        self.nominal = 0.0 if self.tracker else design.plan.threshold

    def precision(self, point: Point) -> Precision:
        bits = {key: getattr(point, key) for key in ("word", "guard", "rounding", "overflow")}
        return Precision(**bits, setup_word=wide_setup(point.word), headroom=self.design.target.headroom)

    def quantise(self, precision: Precision) -> Quantised:
        lowering = Lowering(self.analysis, precision, self.nominal)
        return Quantised(precision, lowering, int(self.nominal / lowering.program.threshold.resolution), None)

    def run(self, core: Quantised, limit: int, threshold: int) -> Emulation:
        inputs = encode(core.lowering.program, self.cases)
        return core.emulator.run(inputs, limit, threshold, warm=bool(self.tracker), threads=1)

    @cached_property
    def _checkpoints(self) -> dict[int, Floats]:
        """The float64 answers after a few step counts, up to the limit."""
        if self.tracker:
            return {1: self.tracker.run(self.cases).x}
        solver = FloatSolver(self.design.plan.step)
        return {
            steps: solver.solve(self.cases, steps, 0.0).x for steps in {max(self.limit >> k, 1) for k in (0, 1, 2, 4)}
        }

    def deviation(self, core: Quantised) -> tuple[float, float]:
        """The largest distance from the float64 trajectory at the checkpoints: relative, and absolute."""
        pairs = [(self.run(core, steps, 0).x, x) for steps, x in self._checkpoints.items()]
        with np.errstate(invalid="ignore"):
            return float(np.max([x_error(*pair).max() for pair in pairs])), float(
                np.max([np.abs(a - b).max() for a, b in pairs])
            )

    def schedule(self, core: Quantised) -> Schedule:
        return Schedule(core.lowering.program, self.design.budget_for(core.precision))

    def proof(self, core: Quantised) -> contraction.Proof | str:
        """The proven bounds over the box around the cases, or why there are none."""
        if self.tracker:
            return "a tracking network has no fixed point"
        box = {s: (self.cases[s.name].min(axis=0), self.cases[s.name].max(axis=0)) for s in self.analysis.step.inputs}
        try:
            return contraction.prove(core.lowering, box, self.design.plan.recipe.flow().metric)
        except contraction.NoProof as reason:
            return str(reason)

    def state_range(self) -> float:
        """The largest |entry| of the first state in the float64 runs that sized the design."""
        return float(np.abs(self.analysis.observed[self.analysis.step.registers[0].state]).max())

    def _judge(self, core: Quantised, runs: Emulation) -> tuple[float, float, Diagnosis]:
        design, inputs = self.design, encode(core.lowering.program, self.cases)
        if self.tracker:
            result = design.checker.results(self.cases, runs)[0]
            first = int(np.argmax(runs.status == Status.OVERFLOW))
            node = overflowed(core.emulator, inputs[first], runs.spills[first]) if result.status == "overflow" else None
            noisy = steady(x_error(runs.x, self._checkpoints[1])).max() > result.error / 2
            kind = result.status if result.status != "step_limit" else "chatter" if noisy else "slow"
            if (
                solving.solve(design, {name: self.cases[name] for name in design.problem.inputs}, model="float")[
                    0
                ].status
                == "diverged"
            ):
                kind, node = "diverged", None
            return result.error, result.violation, Diagnosis(kind, node=node)
        errors = design.checker.oracle.answer_errors(self.cases, runs.x, design.tolerance)
        violation = float(design.problem.model.measure(self.cases, runs.x)[1].max())
        wrong = (runs.status != Status.CONVERGED) | (errors > design.tolerance)
        if not wrong.any():
            return float(errors.max()), violation, Diagnosis("converged")
        worst = int(np.argmax(np.where(wrong, errors, -1)))
        reference = FloatSolver(design.plan.step).solve(pick(self.cases, worst), 16 * self.limit, 0.0)
        lost = reference.status[0] == Status.DIVERGED or not np.abs(reference.x).max() < 1e6 * max(
            1, np.abs(design.plan.recipe.land.optima).max()
        )
        signs = any(isinstance(node, Apply) and node.function.name == "sign" for node in design.plan.step.phases)
        found = diagnose(core.emulator, inputs[worst], self.limit, reference_diverges=bool(lost), discontinuous=signs)
        return float(errors.max()), violation, found

    def measure(self, precision: Precision) -> dict[str, Any]:
        core = self.quantise(precision)
        runs, schedule, proof = (
            self.run(core, self.limit, core.threshold),
            self.schedule(core),
            self.proof(core),
        )
        error, violation, diagnosis = self._judge(core, runs)
        (relative, absolute), cost, steps = self.deviation(core), estimate(schedule), int(runs.steps.max())
        sound = isinstance(proof, contraction.Proof) and not runs.saturations.any() and diagnosis.kind != "overflow"
        return {
            "network": self.design.network,
            "formula": (self.tracker or self.design.plan.recipe).formula.name,
            "step": self.tracker.gain if self.tracker else self.design.plan.recipe.settings["step"],
            **{key: getattr(precision, key) for key in ("word", "guard", "rounding", "overflow")},
            "error": error,
            "meets_tolerance": diagnosis.kind == "converged",
            "trajectory_error": relative,
            "violation": violation,
            "steps": count(self.cases) if self.tracker else steps,
            "saturations": int(runs.saturations.sum()),
            "diagnosis": diagnosis.kind,
            **{key: value for key, value in asdict(diagnosis).items() if key != "kind"},
            "dsps": cost.dsps,
            "luts": cost.luts,
            "cycles": schedule.cycles(steps),
            "round_off": absolute,
            "round_off_bound": proof.round_off if sound and isinstance(proof, contraction.Proof) else None,
        }


def describe(problem_json: Any, solver: Solver, cases: Cases) -> str:
    """A study's common part as text: what a worker needs, and what tells one study's saved points from another's."""
    return json.dumps({"problem": problem_json, "solver": records.encode(solver), "cases": records.encode(cases)})


@lru_cache(maxsize=32)
def setup_for(common: str, network: str | None, formula: str | None, step: float | None) -> StudySetup:
    """Tuning is deterministic, so every worker arrives at the same setup."""
    given = json.loads(common)
    solver = replace(records.decode(given["solver"], (Solver,)), network=network, formula=formula, step=step)
    design = Compiler(problem_from_json(given["problem"]), vars(solver))
    return StudySetup(design, records.decode(given["cases"], ()))


def evaluate(common: str, point: Point) -> dict[str, Any]:
    setup = setup_for(common, point.network, point.formula, point.step)
    return dict(plain(setup.measure(setup.precision(point))))
