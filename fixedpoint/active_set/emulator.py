"""The bit-exact emulator of an active-set core."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.fixedpoint.flows.emulator.emulator import Emulator, encode
from optigate.problem.declarations import ROUNDINGS
from optigate.problem.model import Cases
from optigate.support.arrays import Bools, Floats, Ints
from optigate.support.runs import Runs, Status

from . import kernel
from .arithmetic import Bits
from .program import CROSSING, PivotProgram, SmallRows


@dataclass(frozen=True, eq=False)
class Work:
    """What each case made the core do, from which its cycles follow.

    `terms[case, n]` counts the tried pivots whose column was a sum of n terms. After `unscored` of them, the
    next row was known without a choice. The ratio tests looked at `candidates` rows in all.
    """

    terms: np.ndarray
    unscored: Ints
    ratio_tests: Ints
    candidates: Ints

    def distinct(self) -> Work:
        """Without the cases that repeat another's work."""
        whole = np.column_stack([self.terms, self.unscored, self.ratio_tests, self.candidates])
        kept = list({row.tobytes(): index for index, row in enumerate(whole)}.values())
        return Work(self.terms[kept], self.unscored[kept], self.ratio_tests[kept], self.candidates[kept])


@dataclass(frozen=True, eq=False)
class Pivots(Runs):
    """Runs with the `codes` on the output ports and their `work`.

    If they were recorded, `words` has the outputs' words after each step of the last case, and `path` their values.
    `values` and `sides` have every row's then, before any is limited to its bounds.
    """

    codes: Ints
    work: Work
    words: Ints
    path: Floats
    values: Floats
    sides: Ints


def _constants(program: PivotProgram) -> kernel.Constants:
    weights, columns, tableaus, sides = program.all_starts
    return kernel.Constants(
        bits=Bits(
            word=program.format.width,
            fraction=program.format.fraction,
            guard=program.guard,
            half=program.half,
            rounding=ROUNDINGS.index(program.rounding),
        ),
        forced=program.forced,
        pivotable=program.pivotable,
        unit=program.unit,
        margin_bits=program.margin_bits,
        least_pivot=program.least_pivot,
        key_bits=program.key_bits,
        key_drop=program.key_drop,
        index_bits=program.root.index_bits,
        root=np.ascontiguousarray(program.root.coefficients),
        bold_steps=program.bold_steps,
        bold_pivot=program.bold_pivot,
        far_bits=program.far_bits,
        merits=np.ascontiguousarray(program.starts.merits if program.starts else program.start[:, :0]),
        weights=weights,
        columns=columns,
        tableaus=tableaus,
        sides=sides,
        entry_places=np.ascontiguousarray(program.entry_places),
        equal=np.ascontiguousarray(program.equal),
        priority=np.ascontiguousarray(program.priority),
    )


def _too_small(guards: SmallRows, entries: Ints, rooms: Ints) -> Bools:
    watched = guards.owners == guards.rows[:, None]
    large = (np.maximum(entries, ~entries) >> guards.entry_bits - 1 > 0) @ watched.T
    present = (np.maximum(entries, ~entries) > 0) @ watched.T
    near = np.maximum(rooms, ~rooms) >> guards.room_bits - 1 == 0
    return np.asarray((present & ~large & near).any(axis=1))


class PivotEmulator:
    """Runs a `PivotProgram` on many cases, each on its own."""

    def __init__(self, program: PivotProgram) -> None:
        self.program = program
        self._constants = _constants(program)
        self._front_end = Emulator(program.front_end) if program.front_end else None

    def encode(self, cases: Cases) -> Ints:
        """The codes on the core's inputs, one row per case."""
        return encode(self.program, cases)

    def signals(self, inputs: Ints) -> tuple[Ints, Bools, Bools]:
        """The signals that the taps read; where one overflowed; and where the slack is negative."""
        overflow = np.zeros(len(inputs), dtype=bool)
        for port in self.program.inputs:
            codes = inputs[:, port.slots]
            overflow |= ((codes < port.accepts[0]) | (codes > port.accepts[1])).any(axis=1)
        if self._front_end is None:
            return inputs, overflow, np.zeros_like(overflow)
        front = self._front_end.run(inputs, 0, 0)
        overflow |= front.status == Status.OVERFLOW
        return np.hstack([inputs, front.codes]), overflow, front.status == Status.INFEASIBLE

    def _words(self, inputs: Ints) -> tuple[kernel.Words, Bools, Bools]:
        """A bound beyond the format on its far side is no bound. Any other word that leaves the format overflows."""
        program = self.program
        word = program.format
        signals, overflow, infeasible = self.signals(inputs)
        lower = np.maximum(program.lower.read(signals), word.least)
        upper = np.minimum(program.upper.read(signals), word.most)
        wrapped = []
        for words in (program.features.read(signals), program.entries.read(signals), lower, upper):
            overflow |= ((words < word.least) | (words > word.most)).any(axis=1)
            wrapped.append(words << 64 - word.width >> 64 - word.width)
        features, entries, lower, upper = wrapped
        if program.small_rows:
            overflow |= _too_small(program.small_rows, entries, program.rooms.read(signals))
        overlap = (lower >> program.margin_bits) - (upper >> program.margin_bits)
        infeasible = infeasible | (overlap[:, program.crossable] >= CROSSING).any(axis=1)
        return kernel.Words(features, entries, lower, upper, overflow | infeasible), overflow, infeasible

    def _codes(self, answers: Ints) -> Ints:
        shifts = self.program.output_shifts
        return np.asarray(answers[:, self.program.outputs] << np.maximum(shifts, 0) >> np.maximum(-shifts, 0))

    def real(self, codes: Ints) -> Floats:
        """The values of the codes on the output ports."""
        fractions = np.repeat([form.fraction for form in self.program.output_formats], self.program.output_sizes)
        return np.asarray(np.ldexp(np.asarray(codes, dtype=np.float64), -fractions))

    def run(self, inputs: Ints, limit: int | None = None, *, record: bool = False) -> Pivots:
        """Solve each row of `inputs` in at most `limit` steps. With `record`, the last case's steps are kept."""
        program = self.program
        limit = min(limit or program.capacity, program.capacity)
        words, overflow, infeasible = self._words(inputs)
        kept = limit if record else 0
        found = kernel.Record(
            outcome=np.zeros((len(inputs), kernel.OUTCOME), dtype=np.int64),
            answer=np.zeros((len(inputs), 2 * program.rows), dtype=np.int64),
            terms=np.zeros((len(inputs), limit + 2), dtype=np.uint16),
            answers=np.zeros((kept, 2 * program.rows), dtype=np.int64),
            values=np.zeros((kept, program.rows), dtype=np.int64),
            sides=np.zeros((kept, program.rows), dtype=np.int64),
        )
        kernel.run(self._constants, kernel.memory_for(program.rows, limit), words, limit, found)
        status = found.outcome[:, kernel.STATUS]
        status = np.where((status == Status.CONVERGED) & (not program.certifies), Status.STEP_LIMIT, status)
        status = np.where(infeasible, Status.INFEASIBLE, status)
        status = np.where(overflow, Status.OVERFLOW, status)
        steps = found.outcome[:, kernel.STEPS]
        codes = self._codes(found.answer)
        work = Work(found.terms, *found.outcome[:, [kernel.UNSCORED, kernel.RATIO_TESTS, kernel.CANDIDATES]].T)
        taken = slice(steps[-1])
        return Pivots(
            x=self.real(codes),
            status=status,
            steps=steps,
            codes=codes,
            work=work,
            words=found.answers[taken, program.outputs],
            path=self.real(self._codes(found.answers[taken])),
            values=program.format.real(found.values[taken] >> program.guard),
            sides=found.sides[taken],
        )

    def solve(self, cases: Cases, limit: int | None = None, *, record: bool = False) -> Pivots:
        return self.run(self.encode(cases), limit, record=record)
