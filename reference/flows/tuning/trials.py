"""One trial of a step: how soon can a stop test end it, without ever accepting a wrong answer?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.graph.nodes import Apply, Linear, Named, Node, Product
from optigate.problem.model import Cases, count, pick
from optigate.reference.flows.simulate.float_solver import FloatSolver, Trace
from optigate.reference.flows.simulate.step import LOOP, Step
from optigate.reference.oracle.oracle import Oracle
from optigate.support.arrays import Bools, Floats

STOP_SHARE = 0.5  # The part of the tolerance that stopping early may use. Rounding gets the rest.
_SAFETY = 0.8  # On the least change of any wrong iterate.
_PLATEAU_SAFETY = 0.1  # Between local optima lie plateaus, where an unseen case may move slower than any that was seen.
_RECORDS = 256  # Iterates of each case that are judged.
_LANES = 16  # Networks are compared at this many multipliers, so that the budget never changes the bits.
_AT_REST = 1e-14  # A change that ends a trial.
_FINEST_THRESHOLD = 1e-12  # Of the largest state: what float64 itself can tell from rest.
_SETTLED = 1e-2  # Of the allowed error. A case that moves less than this is judged by the optimum that it is at.
_NEAR = 10  # Times the allowed error: a state this near to an optimum is taken to be on its way there.
_JUDGING_COST = 20.0  # Operations for each recorded number,
_STRICT_JUDGING_COST = 100.0  # and where its objective and violation count too.
_DESCENT_COST = 2e8  # Operations, for the oracle's descent from a state that stands still far from any optimum.
# Cycles, roughly.
_FEWEST_CYCLES = 6.0
_PRODUCT_CYCLES = 3
_FUNCTION_CYCLES = 7
_SHORT_SUM = 3  # Terms that one cycle adds.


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


def _latency_and_products(node: Node) -> tuple[int, int]:
    if isinstance(node, Apply):
        return _FUNCTION_CYCLES, 2 * node.size
    if isinstance(node, Product):
        return _PRODUCT_CYCLES, node.size
    if not isinstance(node, Linear):
        return 1, 0
    products = int((np.frexp(np.abs(node.weights))[0] * 8 % 1 != 0).sum())  # The other weights are shifts and adds.
    if node.picks and not products:
        return 0, 0
    return 1 + _PRODUCT_CYCLES * bool(products) + (len(node.weights) > _SHORT_SUM * node.size), products


def cycles_per_step(step: Step, multipliers: int = _LANES) -> float:
    """A rough count, for comparing networks: the longest chain, plus the products shared among the multipliers."""
    depth: dict[Node, float] = {}
    products = 0
    for node, phase in step.phases.items():
        depth[node] = max((depth[operand] for operand in node.operands), default=0.0)
        if phase in LOOP and node.operands and not isinstance(node, Named):
            latency, own_products = _latency_and_products(node)
            depth[node] += latency
            products += own_products
    return max(_FEWEST_CYCLES, *depth.values()) + products / multipliers


@dataclass(frozen=True, eq=False)
class Accuracy:
    """What a step must achieve, and who judges it."""

    oracle: Oracle
    tolerance: float
    strict: bool = False  # Hold the objective and the violation to the tolerance, as well as x.

    def _errors(self, cases: Cases, trace: Trace, settled: Bools) -> tuple[Floats, int]:
        """The error of each recorded iterate, and how many cases settle on a worse optimum than descent finds."""
        errors = np.zeros_like(trace.residual)
        detours = 0
        for index in range(count(cases)):
            case = pick(cases, index)
            optimum = first = self.oracle.optimum(case)
            if settled[index]:
                optimum = self.oracle.nearest(case, trace.x[index, -1], _NEAR * STOP_SHARE * self.tolerance)
            if optimum is not first and optimum.local:
                usual, reached = self.oracle.model.measure(case, np.stack([first.x, optimum.x]))[0]
                detours += bool(reached > usual + 1e-6 * abs(usual))
            errors[index] = self.oracle.errors(case, trace.x[index], optimum, strict=self.strict)
        return errors, detours

    def trial(self, step: Step, cases: Cases, horizon: int, records: int = _RECORDS) -> Trial:
        solver = FloatSolver(step)
        target = STOP_SHARE * self.tolerance
        trace = solver.trace(cases, horizon, _AT_REST, stride=-(-horizon // records))
        judging = (_STRICT_JUDGING_COST if self.strict else _JUDGING_COST) * trace.x.size
        work = solver.work * float(trace.runs.steps.sum()) + judging
        with np.errstate(all="ignore"):
            size = np.abs(trace.states).max(axis=1)
            settled = trace.residual[:, -1] < _SETTLED * target * np.maximum(size, 1e-3)
        errors, detours = self._errors(cases, trace, settled)
        if self.oracle.descends:
            work += _DESCENT_COST * float((settled & (errors[:, -1] > _NEAR * target)).sum())
        # A row is unsafe up to the last wrong answer, and with a stride also for the span after it.
        unsafe = np.maximum.accumulate(errors[:, ::-1], axis=1)[:, ::-1] > target
        if trace.stride > 1:
            unsafe[:, 1:] |= unsafe[:, :-1].copy()
        ceiling = self.tolerance * max(float(size.max()), 0.1) if np.isfinite(size).all() else 0.0
        plateaus = self.oracle.several_optima and bool(self.oracle.model.parameters)
        safety = _PLATEAU_SAFETY if plateaus else _SAFETY
        threshold = safety * min(ceiling, float(trace.residual[unsafe].min(initial=np.inf)))
        stops = trace.residual < threshold
        failed = np.asarray(unsafe[:, -1] if unsafe[:, -1].any() else ~stops.any(axis=1))
        error = float(errors[:, -max(errors.shape[1] // 8, 1) :].max())
        if failed.any() or not threshold > _FINEST_THRESHOLD * size.max():
            return Trial(None, 0.0, error, failed, errors[:, -1] + failed, work)
        steps = stops.argmax(axis=1) * float(trace.stride)
        bits = float(np.log2(max(size.max(), threshold) / threshold))
        return Trial(int(steps.max()), threshold, error, failed, steps, work, bits, detours > count(cases) // 4)
