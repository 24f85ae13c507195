"""An integer program as the flat arrays that the emulator's compiled loop reads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from optigate.fixedpoint.flows.program import (
    ONE,
    Choose,
    Field,
    Lookup,
    Octave,
    Offset,
    Operation,
    Program,
    Project,
    Segment,
    Sum,
)
from optigate.problem.declarations import ROUNDINGS
from optigate.reference.flows.simulate.step import Phase
from optigate.support.arrays import Bools, Ints

from . import kernel

_SHORT, _LONG, _PRODUCT = range(3)  # A sum's terms, in this order: of 32-bit factors, of wider ones, of two slots.


def _table(*columns: Any) -> Ints:
    return np.ascontiguousarray(np.column_stack(np.broadcast_arrays(*columns)), dtype=np.int64)


class _Pile:
    """Rows that are gathered into one array."""

    def __init__(self, empty: Ints) -> None:
        self._parts, self._length = [empty], 0

    def add(self, rows: Ints) -> int:
        """Gives the index of the first of them."""
        self._parts.append(rows)
        self._length += len(rows)
        return self._length - len(rows)

    def array(self) -> Ints:
        return np.concatenate(self._parts)


@dataclass(frozen=True, eq=False)
class Recording:
    """A program on tape. `operations` has the operation behind each row, and `constants` what each slot starts as."""

    tape: kernel.IntegerTape
    operations: list[Operation]
    constants: Ints


def record(program: Program) -> Recording:
    return _Recorder(program).record()


class _Recorder:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._reach = np.maximum(np.abs(program.low), np.abs(program.high)).astype(np.float64)
        self._entries = _Pile(np.zeros((0, 5), dtype=np.int64))
        self._terms = _Pile(np.zeros((0, 4), dtype=np.int64))
        self._dense = _Pile(np.zeros((0, kernel.DENSE_ROWS), dtype=np.int64))
        self._tables = _Pile(np.arange(0))
        self._slots = len(program.low)

    def record(self) -> Recording:
        program = self._program
        in_order = [op for phase in Phase for op in program.operations if op.phase == phase]
        rows = [(op, row) for op in in_order for row in self._rows(op)]
        operations = [op for op, _ in rows]
        padded = [[*row, *[0] * (kernel.ROW_LENGTH - len(row))] for _, row in rows]
        tape = kernel.IntegerTape(
            operations=np.array(padded, dtype=np.int64).reshape(-1, kernel.ROW_LENGTH),
            phases=np.cumsum([0, *(sum(op.phase == phase for op in operations) for phase in Phase)]),
            entries=self._entries.array(),
            terms=self._terms.array(),
            tables=self._tables.array(),
            dense=self._dense.array().astype(np.int32),
            inputs=np.concatenate([_table([], 0, 0), *(_table(port.slots, *port.accepts) for port in program.inputs)]),
            states=np.concatenate([_table([], 0, 0), *(_table(s.slots, s.start, s.update) for s in program.states)]),
            residuals=np.concatenate([_table([], 0), *(_table(r.slots, max(r.shift, -63)) for r in program.residuals)]),
            answer=np.array(program.answer.slots, dtype=np.int64),
            slack=np.array(program.slack, dtype=np.int64),
            pivots=np.concatenate([program.pivots, program.slack[: None if program.gives_up else 0]]).astype(np.int64),
        )
        constants = np.where(program.low == program.high, program.low, 0)
        return Recording(tape, operations, np.pad(constants, (0, self._slots - len(constants))))

    def _rows(self, op: Operation) -> list[list[int]]:
        if isinstance(op, Sum):
            return [row for stage in op.stages() for row in self._sum(op.part(stage))]
        head = [int(op.out[0]), len(op.out), self._entries.add(_table(*[*op.operands, *[ONE] * 4][:5]))]
        match op:
            case Project() | Choose():
                return [[kernel.PROJECT if isinstance(op, Project) else kernel.CHOOSE, *head, *op.shifts]]
            case Field() | Segment() | Offset():
                return [[getattr(kernel, type(op).__name__.upper()), *head, op.low, op.bits]]
            case Octave():
                return [[kernel.OCTAVE, *head, op.bits]]
            case Lookup():
                return [[kernel.LOOKUP, *head, self._tables.add(op.table), len(op.table) - 1]]
        raise TypeError(f"the emulator has no {type(op).__name__}")

    def _block(self, op: Sum) -> Bools:
        """The terms that form a dense matrix of 32-bit factors, if there is one."""
        a, b = op.operands
        size = len(op.out)
        block = (b == ONE) & (self._reach[a] < 2**31) & (np.abs(op.weights) < 2**31)
        block &= op.shifts == np.bincount(op.shifts, minlength=1).argmax()
        places = len(np.unique(op.rows[block] * self._slots + a[block]))
        full = places == block.sum() >= max(8 * size, size * len(np.unique(a[block])) / 2)
        return np.asarray(block & (full and size >= 4))

    def _sum(self, op: Sum) -> list[list[int]]:
        a, b = op.operands
        size = len(op.out)
        rows = op.rows
        before = []
        sizes = np.ldexp(np.abs(op.weights) * self._reach[a] * self._reach[b], op.shifts)
        wide = np.bincount(rows, sizes, size).max() + 2.0**op.drop >= 2.0**62
        terms = _table(a, op.weights if wide else op.weights << op.shifts, b, op.shifts)
        short = (self._reach[a] < 2**31) & (np.abs(terms[:, 1]) < 2**31)
        kinds = np.where(b == ONE, np.where(short, _SHORT, _LONG), _PRODUCT) * (not wide)
        spare = self._slots + np.arange(size)
        shift = -1
        if not wide and (block := self._block(op)).any():  # Its row sums go to spare slots, and start each total.
            columns, places = np.unique(a[block], return_inverse=True)
            matrix = np.zeros((size + -size % kernel.DENSE_ROWS, len(columns)), dtype=np.int64)
            matrix[rows[block], places] = op.weights[block]
            weights = (
                matrix.reshape(-1, kernel.DENSE_ROWS, len(columns)).transpose(0, 2, 1).reshape(-1, kernel.DENSE_ROWS)
            )
            first = self._entries.add(_table(columns, 0, 0, 0, 0))
            before = [[kernel.DENSE, self._slots, len(matrix), first, self._dense.add(weights), len(columns)]]
            terms, rows, kinds = terms[~block], rows[~block], kinds[~block]
            shift = int(op.shifts[block][0])
            self._slots += len(matrix)
        groups = 3 * rows + kinds
        order = np.argsort(groups, kind="stable")
        edges = 3 * np.arange(size)[:, None] + np.arange(4)
        entries = np.column_stack([self._terms.add(terms[order]) + np.searchsorted(groups[order], edges), spare])
        head = [kernel.WIDE_SUM if wide else kernel.SUM, int(op.out[0]), size, self._entries.add(entries)]
        alarms = op.alarms[0] + 2 * op.alarms[1]
        return [*before, [*head, op.drop, ROUNDINGS.index(op.rounding), op.least, op.most, op.wrap, alarms, shift]]
