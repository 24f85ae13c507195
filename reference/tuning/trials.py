"""One trial of a step: how soon can a stop test end it, without ever accepting a wrong answer?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.reference.graph.nodes import Apply, Linear, Named, Node, Product
from optigate.reference.oracle.oracle import Oracle
from optigate.reference.problem.model import Cases, count, pick
from optigate.reference.simulate.float_solver import FloatSolver
from optigate.reference.simulate.step import Phase, Step
from optigate.reference.support.arrays import Bools, Floats

SHARE = 0.5  # Of the tolerance, for stopping early. The rest is left for quantisation.
_SAFETY = 0.8
_RECORDS = 256
_LANES = 16  # Networks are compared at this many multipliers, so that the budget never changes the bits.


@dataclass(frozen=True, eq=False)
class Trial:
    """`steps` is the worst count under `threshold`, or None if the cases in `failed` did not get there."""

    steps: int | None
    threshold: float
    error: float
    failed: Bools
    effort: Floats  # Per case: its steps, or more the further it ended from its optimum.
    work: float
    bits: float = 0.0  # From the threshold up to the largest state.
    detour: bool = False  # Whether it settles on worse local optima than plain descent does.


def cycles_per_step(step: Step) -> float:
    """A rough count, for comparing networks: the longest chain, plus the products shared among lanes."""
    depth: dict[Node, float] = {}
    products = 0
    for node, phase in step.phases.items():
        own = 0.0
        if phase in (Phase.TEST, Phase.UPDATE) and node.operands and not isinstance(node, Named):
            if isinstance(node, Linear):
                general = int((np.frexp(np.abs(node.weights))[0] * 8 % 1 != 0).sum())
                own = 0 if node.picks and not general else 1 + 3 * bool(general) + (len(node.weights) > 3 * node.size)
            else:
                general = node.size * (1 if isinstance(node, Product) else 2 if isinstance(node, Apply) else 0)
                own = 7 if isinstance(node, Apply) else 3 if general else 1
            products += general
        depth[node] = own + max((depth[operand] for operand in node.operands), default=0.0)
    return max(6.0, *depth.values()) + products / _LANES


@dataclass(frozen=True, eq=False)
class Accuracy:
    oracle: Oracle
    tolerance: float
    strict: bool = False  # Hold the objective and the violation to the tolerance, as well as x.

    def trial(self, step: Step, cases: Cases, horizon: int, records: int = _RECORDS) -> Trial:
        solver, target = FloatSolver(step), SHARE * self.tolerance
        trace = solver.trace(cases, horizon, 1e-14, stride=-(-horizon // records))
        work = solver.work * float(trace.runs.steps.sum()) + 20.0 * trace.x.size * (1 + 4 * self.strict)
        with np.errstate(all="ignore"):
            size = np.abs(trace.states).max(axis=1)
            settled = trace.residual[:, -1] < 1e-2 * target * np.maximum(size, 1e-3)
        errors, detours = np.zeros_like(trace.residual), 0
        for index in range(count(cases)):
            case = pick(cases, index)
            optimum = first = self.oracle.optimum(case)
            if settled[index]:
                optimum = self.oracle.nearest(case, trace.x[index, -1], 10 * target)
            if optimum is not first and optimum.local:
                usual, reached = self.oracle.model.measure(case, np.stack([first.x, optimum.x]))[0]
                detours += bool(reached > usual + 1e-6 * abs(usual))
            errors[index] = self.oracle.errors(case, trace.x[index], optimum, strict=self.strict)
        # A row is unsafe up to the last wrong answer, and with a stride also for the span after it.
        unsafe = np.maximum.accumulate(errors[:, ::-1], axis=1)[:, ::-1] > target
        if trace.stride > 1:
            unsafe[:, 1:] |= unsafe[:, :-1].copy()
        ceiling = self.tolerance * max(float(size.max()), 0.1) if np.isfinite(size).all() else 0.0
        # Between local optima lie plateaus, where an unseen case may move slower than any that was seen.
        plateaus = self.oracle.several_optima and bool(self.oracle.model.parameters)
        threshold = _SAFETY / (8 if plateaus else 1) * min(ceiling, float(trace.residual[unsafe].min(initial=np.inf)))
        stops = trace.residual < threshold
        failed = np.asarray(unsafe[:, -1] if unsafe[:, -1].any() else ~stops.any(axis=1))
        error = float(errors[:, -max(errors.shape[1] // 8, 1) :].max())
        if failed.any() or not threshold > 1e-12 * size.max():
            return Trial(None, 0.0, error, failed, errors[:, -1] + failed, work)
        steps = stops.argmax(axis=1) * float(trace.stride)
        bits = float(np.log2(max(size.max(), threshold) / threshold))
        return Trial(int(steps.max()), threshold, error, failed, steps, work, bits, detours > count(cases) // 4)
