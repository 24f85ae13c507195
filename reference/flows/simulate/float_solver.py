"""The float64 solver: the golden trajectory of a step."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from optigate.graph.intervals import Interval
from optigate.graph.nodes import Apply, Clip, Feedback, Linear, Named, Node, Product, Select
from optigate.problem.model import Cases, count
from optigate.support.arrays import Floats, Ints
from optigate.support.runs import Runs

from . import float_kernel as kernel
from .step import Phase, Step

_NODE_CODES = {Linear: kernel.LINEAR, Product: kernel.PRODUCT, Clip: kernel.CLIP, Select: kernel.SELECT}
_FUNCTION_CODES = {
    "power": kernel.POWER,
    "exp": kernel.EXP,
    "log": kernel.LOG,
    "sin": kernel.SIN,
    "cos": kernel.COS,
    "tanh": kernel.TANH,
    "abs": kernel.ABS,
    "sign": kernel.SIGN,
}
_MOST_OPERANDS = 3  # A clip and a choice have as many.

# What the kernel spends, in multiply-adds of a linear map.
_SLOT_WORK = 4
_NODE_WORK = 10
_STEP_WORK = 60


@dataclass(frozen=True, eq=False)
class Trace:
    """Answers at every `stride`-th step as (case, row, entry), and the least residual before each.

    After a case has stopped, its last row repeats.
    """

    runs: Runs
    stride: int
    x: Floats
    residual: Floats
    states: Floats


def _code(node: Node) -> int:
    """The kernel's number for the operation of `node`."""
    if isinstance(node, Apply):
        if node.function.name not in _FUNCTION_CODES:
            raise ValueError(f"the float64 kernel lacks the function {node.function.name!r}")
        return _FUNCTION_CODES[node.function.name]
    if type(node) not in _NODE_CODES:
        raise TypeError(f"the float64 kernel cannot compute {type(node).__name__}")
    return _NODE_CODES[type(node)]


def _first_slots(step: Step) -> dict[Node, int]:
    """Where each node begins in the kernel's vector of values. A name or a feedback shares the slots of its value."""
    first: dict[Node, int] = {}
    end = 0
    for node in step.phases:
        if isinstance(node, Named):
            first[node] = first[node.operands[0]]
        elif not isinstance(node, Feedback):
            first |= dict.fromkeys([node, *(o for o in node.operands if isinstance(o, Feedback))], end)
            end += node.size
    return first


def _record(step: Step, first: dict[Node, int]) -> kernel.FloatTape:
    """The step as the flat arrays that the kernel interprets."""
    operations: dict[Phase, list[list[int]]] = {phase: [] for phase in Phase}
    term_counts: list[Ints] = [np.zeros(1, dtype=np.int64)]
    columns = [np.zeros(0)]
    weights = [np.zeros(0)]
    numbers = []
    for node, phase in step.phases.items():
        if isinstance(node, Named | Feedback):
            continue
        operands = [first[operand] for operand in node.operands]
        if isinstance(node, Linear):
            term_counts.append(np.bincount(node.rows, minlength=node.size))
            columns.append(node.columns + (np.array(operands) - node.offsets[:-1])[node.owners])
            weights.append(node.weights)
            numbers.append(node.bias)
        else:
            term_counts.append(np.zeros(node.size, dtype=np.int64))
            numbers.append(np.full(node.size, node.function.exponent if isinstance(node, Apply) else 0.0))
        if operands:
            padded = (operands + [0] * _MOST_OPERANDS)[:_MOST_OPERANDS]
            operations[phase].append([_code(node), first[node], node.size, *padded])

    def slots(nodes: Iterable[Node]) -> Ints:
        return np.concatenate([np.arange(0), *(first[node] + np.arange(node.size) for node in nodes)])

    table = [row for rows in operations.values() for row in rows]
    return kernel.FloatTape(
        operations=np.array(table, dtype=np.int64).reshape(-1, 3 + _MOST_OPERANDS),
        phases=np.cumsum([0, *map(len, operations.values())]),
        pointers=np.cumsum(np.concatenate(term_counts)).astype(np.int64),
        columns=np.concatenate(columns).astype(np.uint32),
        weights=np.concatenate(weights),
        numbers=np.concatenate(numbers),
        inputs=slots(step.inputs),
        states=slots(register.state for register in step.registers),
        starts=slots(register.start for register in step.registers),
        updates=slots(register.update for register in step.registers),
        residuals=slots(step.residuals),
        answer=slots([step.answer]),
        slack=slots([step.slack]),
        pivots=slots([step.pivots]),
    )


class FloatSolver:
    """Runs a step in float64. Each run takes the cases, the step limit and the stop threshold."""

    def __init__(self, step: Step) -> None:
        self.step = step
        self._first = _first_slots(step)
        self._tape = _record(step, self._first)

    @property
    def work(self) -> int:
        """Operations per step, roughly: a measure of time that is the same on every machine."""
        tape = self._tape
        return len(tape.weights) + _SLOT_WORK * len(tape.numbers) + _NODE_WORK * len(tape.operations) + _STEP_WORK

    def _run(
        self,
        cases: Cases,
        limit: int,
        threshold: float,
        warm: bool,
        stride: int,
        extremes: Floats | None = None,
    ) -> Trace:
        number = count(cases)
        size = self.step.answer.size
        inputs = np.hstack([np.zeros((number, 0)), *(cases[source.name] for source in self.step.inputs)])
        outcome = np.zeros((number, 2), dtype=np.int64)
        x = np.zeros((number, size))
        records = math.ceil(limit / stride) + 1 if stride else 0
        path = np.zeros((number, records, size + 1))
        final = np.zeros((number, len(self._tape.states)))
        noted = np.zeros((2, 0)) if extremes is None else extremes
        inputs = np.ascontiguousarray(inputs)
        kernel.run(
            self._tape,
            inputs,
            int(limit),
            float(threshold),
            warm,
            int(stride),
            outcome,
            x,
            path,
            noted,
            final,
        )
        return Trace(Runs(x, outcome[:, 0], outcome[:, 1]), stride, path[..., :-1], path[..., -1], final)

    def solve(self, cases: Cases, limit: int, threshold: float, *, warm: bool = False) -> Runs:
        """With `warm`, each case starts from the state that the one before left."""
        return self._run(cases, limit, threshold, warm, 0).runs

    def trace(self, cases: Cases, limit: int, threshold: float, *, stride: int = 1, warm: bool = False) -> Trace:
        """As `solve`, keeping the answer and the residual at every `stride`-th step."""
        return self._run(cases, limit, threshold, warm, stride)

    def observe(self, cases: Cases, limit: int, threshold: float, *, warm: bool = False) -> dict[Node, Interval]:
        """The least and greatest value that each entry of each node takes."""
        extremes = np.repeat([[np.inf], [-np.inf]], len(self._tape.numbers), axis=1)
        self._run(cases, limit, threshold, warm, 0, extremes)
        extremes[:, extremes[0] > extremes[1]] = 0.0
        return {
            node: (extremes[0, first : first + node.size], extremes[1, first : first + node.size])
            for node, first in self._first.items()
        }
