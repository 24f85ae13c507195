"""The integer program: a step after quantisation. The emulator and the hardware both execute it.

Every number lives in a slot, and each slot is written by one operation. Slot 0 holds the constant 1.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from optigate.fixedpoint.format import Format
from optigate.reference.flows.simulate.step import Phase
from optigate.support.arrays import Floats, Ints
from optigate.support.records import IF_SET

ONE = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Operation:
    """Writes the slots `out`. Each of `operands` gives one slot per entry, or for a `Sum` per term."""

    name: str
    phase: Phase
    out: Ints
    operands: tuple[Ints, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Sum(Operation):
    """Adds the exact terms weight·a·b·2^shift of each row, rounds off `drop` bits, and limits the result.

    A term has b = ONE, or else a weight of ±1. A result past `least` or `most` saturates or wraps, and
    raises the overflow flag if `alarms` (below, above) says so for that side. In a sweep, rows also read the
    results of earlier rows.
    """

    rows: Ints
    weights: Ints
    shifts: Ints
    drop: int
    rounding: str
    least: int
    most: int
    wrap: bool
    alarms: tuple[bool, bool]

    def stages(self) -> list[range]:
        """The rows, in runs of which none reads another of its own run. Only a sweep has more than one."""
        read = self.operands[0] - self.out[0]
        latest = np.full(len(self.out), -1)
        np.maximum.at(latest, self.rows, np.where(read < len(self.out), read, -1))
        starts = [0]
        for row in np.flatnonzero(latest >= 0).tolist():
            if latest[row] >= starts[-1]:
                starts.append(row)
        return [range(*ends) for ends in pairwise([*starts, len(self.out)])]

    def part(self, rows: range) -> Sum:
        """The same sum, of only some of its rows."""
        terms = slice(*np.searchsorted(self.rows, [rows.start, rows.stop]))
        return replace(
            self,
            out=self.out[rows.start : rows.stop],
            operands=tuple(slots[terms] for slots in self.operands),
            rows=self.rows[terms] - rows.start,
            weights=self.weights[terms],
            shifts=self.shifts[terms],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Project(Operation):
    """`upper` where the value is above it, else `lower` where it is below that; each is shifted left first."""

    shifts: tuple[int, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Choose(Operation):
    """The second operand where the first is negative, else the third, each shifted left first."""

    shifts: tuple[int, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Field(Operation):
    """`bits` bits of the operand from bit `low` up, unsigned. It is wiring."""

    low: int
    bits: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Octave(Operation):
    """By how many bits the operand's magnitude is longer than `bits`, or 0."""

    bits: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Segment(Operation):
    """Of x and its octave k: (x >> low + k) ± k·2^bits, with the sign of x. It rises by one per table row."""

    low: int
    bits: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Offset(Operation):
    """Of x and its octave k: the low + k bits under the segment, moved to the top of `bits` bits."""

    low: int
    bits: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Lookup(Operation):
    """table[operand mod its length], which is a power of two."""

    table: Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Port:
    """An input or the answer. An input outside the two rows of `accepts` raises the overflow flag.

    The answer's entries share the width of `format`. With `exponents`, each is worth that power of two times what
    `format` says, so that each output has a binary point of its own.
    """

    name: str
    format: Format
    slots: Ints
    accepts: Ints = field(default_factory=lambda: np.zeros((2, 0), dtype=np.int64))
    exponents: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    def real(self, codes: Ints) -> Floats:
        """The values of codes, whose last axis is the port's entries."""
        values = self.format.real(codes)
        return np.ldexp(values, self.exponents) if len(self.exponents) else values

    def format_of(self, entry: int) -> Format:
        exponent = int(self.exponents[entry]) if len(self.exponents) else 0
        return Format(self.format.integer + exponent, self.format.fraction - exponent, self.format.signed)


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    name: str
    format: Format
    slots: Ints
    start: Ints
    update: Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Residual:
    """Small when (e if e >= 0 else ~e)·2^shift, rounded down, is below the threshold."""

    slots: Ints
    shift: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """`low` and `high` bound each slot for all inputs; they are equal for a constant.

    The overflow status covers set-up, read-out and the last step. An earlier saturation only changes the
    path to the answer, since the stop test passed on a step that had none. A core that `recovers` starts cold,
    whatever is asked of it, after a solve that ended in an overflow or worse. One that is `always_cold` does so
    after every solve. One that `gives_up` makes a single step where its `slack` shows the case to be infeasible.
    """

    low: Ints
    high: Ints
    operations: tuple[Operation, ...]
    inputs: tuple[Port, ...]
    states: tuple[State, ...]
    residuals: tuple[Residual, ...]
    answer: Port
    slack: Ints
    pivots: Ints
    threshold: Format
    recovers: bool = False
    always_cold: bool = field(default=False, metadata=IF_SET)
    gives_up: bool = field(default=False, metadata=IF_SET)

    @property
    def streams(self) -> bool:
        return not self.residuals
