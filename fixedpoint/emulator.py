"""The bit-exact emulator."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..reference.arrays import Ints
from ..reference.declarations import ROUNDINGS
from ..reference.model import Cases, count
from ..reference.runs import Runs
from ..reference.step import Phase
from . import kernel
from .lanes import LANES
from .program import ONE, Choose, Field, Lookup, Octave, Offset, Operation, Program, Project, Segment, Sum

_FEW = 4  # Fewer cases than this run one by one.


@dataclass(frozen=True, eq=False)
class Emulation(Runs):
    """Per case: the `codes` of the answer and the final `state`; per operation, whether its last run
    overflowed (`spills`, exact for cases run alone) and in how many steps it did (`saturations`).

    Each of `paths` holds a case's states and answer codes before every step and at the end.
    """

    codes: Ints
    state: Ints
    spills: Ints
    saturations: Ints
    paths: list[Ints]


def encode(program: Program, cases: Cases) -> Ints:
    """The codes on the core's inputs, one row per case."""
    columns = [port.format.quantise(cases[port.name]) for port in program.inputs]
    return np.hstack([np.zeros((count(cases), 0), dtype=np.int64), *columns])


def _aligned(rows: int, lanes: int) -> Ints:
    """Zeros whose rows start on cache lines, which doubles the speed of wide loads."""
    if lanes == 1:
        return np.zeros(rows, dtype=np.int64)
    spare = np.zeros(rows * lanes + 8, dtype=np.int64)
    return spare[-spare.ctypes.data % 64 // 8 :][: rows * lanes].reshape(rows, lanes)


def _table(*columns: Any) -> Ints:
    return np.ascontiguousarray(np.column_stack(np.broadcast_arrays(*columns)), dtype=np.int64)


class Emulator:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.operations = [op for phase in Phase for op in program.operations if op.phase == phase]
        self._entries, self._terms, self._tables = [_table([], 0, 0)], [_table([], 0, 0, 0)], [np.arange(0)]
        self._ends = [0, 0, 0]
        rows = [[*row, *[0] * (10 - len(row))] for row in map(self._encode, self.operations)]
        self._tape = kernel.Tape(
            np.array(rows, dtype=np.int64).reshape(-1, 10),
            np.cumsum([0, *(sum(op.phase == phase for op in self.operations) for phase in Phase)]),
            np.concatenate(self._entries),
            np.concatenate(self._terms),
            np.concatenate(self._tables),
            np.concatenate([_table([], 0, 0), *(_table(p.slots, *p.accepts) for p in program.inputs)]),
            np.concatenate([_table(state.slots, state.start, state.update) for state in program.states]),
            np.concatenate([_table([], 0), *(_table(r.slots, max(r.shift, -63)) for r in program.residuals)]),
            *(np.array(slots, dtype=np.int64) for slots in (program.answer.slots, program.slack, program.pivots)),
        )

    def _append(self, which: int, rows: Ints) -> int:
        (self._entries, self._terms, self._tables)[which].append(rows)
        self._ends[which] += len(rows)
        return self._ends[which] - len(rows)

    def _encode(self, op: Operation) -> list[int]:
        if isinstance(op, Sum):
            return self._encode_sum(op)
        head = [int(op.out[0]), len(op.out), self._append(0, _table(*[*op.operands, ONE, ONE][:3]))]
        match op:
            case Project() | Choose():
                return [kernel.PROJECT if isinstance(op, Project) else kernel.CHOOSE, *head, *op.shifts]
            case Field() | Segment() | Offset():
                return [getattr(kernel, type(op).__name__.upper()), *head, op.low, op.bits]
            case Octave():
                return [kernel.OCTAVE, *head, op.bits]
            case Lookup():
                return [kernel.LOOKUP, *head, self._append(2, op.table), len(op.table) - 1]
        raise TypeError(f"the emulator has no {type(op).__name__}")

    def _encode_sum(self, op: Sum) -> list[int]:
        (a, b), size = op.operands, len(op.out)
        reach = np.maximum(np.abs(self.program.low), np.abs(self.program.high)).astype(np.float64)
        sizes = np.ldexp(np.abs(op.weights) * reach[a] * reach[b], op.shifts)
        wide = np.bincount(op.rows, sizes, size).max() + 2.0**op.drop >= 2.0**62
        products = np.zeros(len(a), dtype=bool) if wide else b != ONE
        order = np.lexsort((products, op.rows))
        first = self._append(1, _table(a, op.weights if wide else op.weights << op.shifts, b, op.shifts)[order])
        starts = first + np.searchsorted(op.rows, np.arange(size + 1))
        entries = _table(starts[:-1], starts[1:] - np.bincount(op.rows[products], minlength=size), starts[1:])
        head = [kernel.WIDE_SUM if wide else kernel.SUM, int(op.out[0]), size, self._append(0, entries)]
        return [
            *head,
            op.drop,
            ROUNDINGS.index(op.rounding),
            op.least,
            op.most,
            op.wrap,
            op.alarms[0] + 2 * op.alarms[1],
        ]

    def run(
        self,
        inputs: Ints,
        limit: int,
        threshold: int,
        *,
        warm: bool = False,
        state: Ints | None = None,
        record: bool = False,
        threads: int | None = None,
    ) -> Emulation:
        """Solve each row of `inputs`, from its row of `state` if given.

        With `warm`, each case but the first starts from the state that the one before left.
        """
        tape, number, threshold = self._tape, len(inputs), min(threshold, self.program.threshold.most)
        slots, width = tape.states[:, 0], len(tape.states) + len(tape.answer)
        outcome, final = np.zeros((number, 2), dtype=np.int64), np.zeros((number, width), dtype=np.int64)
        spills, counts = np.zeros((2, number, len(self.operations)), dtype=np.int64)
        lanes = 1 if warm or record or number < _FEW else LANES
        paths: list[Ints] = []

        def solve(first: int, rows: int = 0) -> None:
            cases = np.minimum(np.arange(first, first + lanes), number - 1)
            sizes = (
                len(self.program.low),
                inputs.shape[1],
                2,
                spills.shape[1],
                spills.shape[1],
                len(slots),
                rows * width,
            )
            v, codes, ended, spilt, counted, held, path = (_aligned(size, lanes) for size in sizes)
            v.T[...], codes.T[...] = (
                np.where(self.program.low == self.program.high, self.program.low, 0),
                inputs[cases],
            )
            before = (
                final[first - 1 : first, : len(slots)] if warm and first else None if state is None else state[cases]
            )
            if before is not None:
                v.T[..., slots] = before
            kernel.run(
                tape,
                v,
                codes,
                int(limit),
                int(threshold),
                before is not None,
                ended,
                spilt,
                counted,
                held,
                path,
            )
            outcome[cases], spills[cases], counts[cases] = ended.T, spilt.T, counted.T
            final[cases] = v[np.concatenate([slots, tape.answer])].T
            if rows:
                paths.append(path.reshape(rows, width))
            elif record:
                solve(first, int(outcome[first, 1]) + 1)

        workers = 1 if warm or record else min(threads or os.cpu_count() or 1, -(-number // lanes))
        if workers > 1:
            with ThreadPoolExecutor(workers) as pool:
                list(pool.map(solve, range(0, number, lanes)))
        else:
            for first in range(0, number, lanes):
                solve(first)
        codes = final[:, len(slots) :]
        x = self.program.answer.format.real(codes)
        return Emulation(x, outcome[:, 0], outcome[:, 1], codes, final[:, : len(slots)], spills, counts, paths)
