"""The float64 solver: the golden trajectory of a step."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from optigate.reference.graph.intervals import Interval
from optigate.reference.graph.nodes import Apply, Clip, Linear, Named, Node, Product, Select
from optigate.reference.problem.model import Cases, count
from optigate.reference.support.arrays import Floats, Ints
from optigate.reference.support.runs import Runs

from . import float_kernel as kernel
from .step import Phase, Step

_KINDS = {Linear: kernel.LINEAR, Product: kernel.PRODUCT, Clip: kernel.CLIP, Select: kernel.SELECT}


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


class FloatSolver:
    def __init__(self, step: Step) -> None:
        self.step = step
        self._first: dict[Node, int] = {}
        operations: dict[Phase, list[list[int]]] = {phase: [] for phase in Phase}
        counts, columns, weights, numbers, end = [np.zeros(1)], [np.zeros(0)], [np.zeros(0)], [], 0
        for node, phase in step.phases.items():
            if isinstance(node, Named):
                self._first[node] = self._first[node.operands[0]]
                continue
            self._first[node], end = end, end + node.size
            operands = [self._first[operand] for operand in node.operands]
            if isinstance(node, Linear):
                counts.append(np.bincount(node.rows, minlength=node.size).astype(np.float64).ravel())
                columns.append(node.columns + (np.array(operands) - node.offsets[:-1])[node.owners])
                weights.append(node.weights)
                numbers.append(node.bias)
            else:
                counts.append(np.zeros(node.size))
                numbers.append(np.full(node.size, node.function.exponent if isinstance(node, Apply) else 0.0))
            if operands:
                kind = getattr(kernel, node.function.name.upper()) if isinstance(node, Apply) else _KINDS[type(node)]
                operations[phase].append([kind, self._first[node], node.size, *[*operands, 0, 0][:3]])
        self._tape = kernel.FloatTape(
            np.array([row for rows in operations.values() for row in rows], dtype=np.int64).reshape(-1, 6),
            np.cumsum([0, *map(len, operations.values())]),
            np.cumsum(np.concatenate(counts)).astype(np.int64),
            np.concatenate(columns).astype(np.uint32),
            np.concatenate(weights),
            np.concatenate(numbers),
            self._slots(step.inputs),
            self._slots(register.state for register in step.registers),
            self._slots(register.start for register in step.registers),
            self._slots(register.update for register in step.registers),
            self._slots(step.residuals),
            self._slots([step.answer]),
            self._slots([step.slack]),
            self._slots([step.pivots]),
        )

    def _slots(self, nodes: Iterable[Node]) -> Ints:
        return np.concatenate([np.arange(0), *(self._first[n] + np.arange(n.size) for n in nodes)])

    @property
    def work(self) -> int:
        """Operations per step, roughly: a measure of time that is the same on every machine."""
        return len(self._tape.weights) + 4 * len(self._tape.numbers) + 10 * len(self._tape.operations) + 60

    def _run(
        self,
        cases: Cases,
        limit: int,
        threshold: float,
        warm: bool,
        stride: int,
        extremes: Floats | None = None,
    ) -> Trace:
        number, size = count(cases), self.step.answer.size
        inputs = np.hstack([np.zeros((number, 0)), *(cases[source.name] for source in self.step.inputs)])
        outcome, x = np.zeros((number, 2), dtype=np.int64), np.zeros((number, size))
        path = np.zeros((number, -(-limit // stride) + 1 if stride else 0, size + 1))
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
