"""An active-set core after quantisation. The emulator and the hardware both execute it.

All multiplier operands are *words* of one format. A *sum* has `guard` more fractional bits, and starts from half a
word's last place, so that its top bits are the rounded word. Each product is cut to a sum's last place.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.fixedpoint.flows.program import Port, Program
from optigate.fixedpoint.format import Format
from optigate.support.arrays import Ints

CONSTANT = -1  # In place of a tap's signal.
CROSSING = 2  # Bounds cross if, in whole margins, the lower is this far above the upper. One may be round-off.


@dataclass(frozen=True, eq=False, kw_only=True)
class Taps:
    """Words that are wired from the core's signals: first the inputs' entries, and then the front end's results.

    Word k is the signal `signals[k]` moved down by `drops[k]` bits (or up), and complemented where `negated`. Where the
    signal is CONSTANT, the word is `constants[k]`.
    """

    signals: Ints
    drops: Ints
    negated: Ints
    constants: Ints

    def __len__(self) -> int:
        return len(self.signals)

    def read(self, signals: Ints) -> Ints:
        """The words of each case, before they are limited to their format."""
        words = np.tile(self.constants, (len(signals), 1))
        wired = self.signals != CONSTANT
        drops = self.drops[wired]
        moved = signals[:, self.signals[wired]] >> np.clip(drops, 0, 63)
        rises = np.clip(-drops, 0, 60)
        room = 1 << 62 - rises  # Whatever would pass 64 bits is far outside any word, which takes only its low bits.
        low_bits = room // 4 - 1
        held = np.clip(moved, -room, room - 1) & ~low_bits | moved & low_bits
        words[:, wired] = held << rises ^ -self.negated[wired]
        return words


@dataclass(frozen=True, eq=False, kw_only=True)
class RootTable:
    """1/√m for m from 1 to 4, as polynomials in the position across a row.

    The row is the parity of the pivot's exponent, above the first `index_bits` bits after its leading one.
    `coefficients[j]` multiplies the j-th power, and has two integer bits.
    """

    index_bits: int
    coefficients: Ints

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Starts:
    """The stored starts. A solve takes the one with the greatest merit, and starts cold if none is positive.

    The features times `merits` give a merit for each, which is scored as a violation of zero would be. Start k has
    `weights[k]` in place of the program's `start`, `columns[tableaus[k]]` in place of its columns, and the active rows
    `sides[k]`.
    """

    merits: Ints
    weights: Ints
    columns: Ints
    tableaus: Ints
    sides: Ints

    def __len__(self) -> int:
        return len(self.sides)


@dataclass(frozen=True, eq=False, kw_only=True)
class SmallRows:
    """Finds a row that is an input, and too small to resolve while its bound is near. That counts as an overflow.

    Guard k watches the program's entries whose `owners` entry is `rows[k]`, and the word `rooms[k]`, which is the
    row's bound less its value at zero. It trips if those entries fit their `entry_bits` without all being zero, and
    the room fits its `room_bits`. A complement makes -1 of a zero, so that counts as one.
    """

    rows: Ints
    owners: Ints
    entry_bits: Ints
    rooms: Taps
    room_bits: Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class PivotProgram:
    """The constants of a tableau of n rows, of which the first `forced` start active and `pivotable` may switch.

    format, guard, rounding
        A word, a sum's further bits, and how a stored column is rounded.
    inputs, front_end
        The ports, and the program that makes any signals that are no mere wires. It also tests the slack.
    features, start
        The rows' first values are the words `features` times `start`, which has n weights for each.
    columns, entries, entry_places
        `columns[j]` is row j's column, with `unit` taken from its own entry, and the last is minus the diagonal.
        Each of the words `entries` is added at its (column, row).
    lower, upper, equal, priority
        For each row that may switch. An absent bound is an end of the format.
    margin_bits, least_pivot, key_bits, key_drop
        A violation under 2^margin_bits last places is round-off, and so is a pivot under `least_pivot`. Violations
        are compared by the `key_bits` bits above their low `key_drop`: any violated row is a valid choice.
    outputs, output_shifts
        The row of each entry of the answer, and how far it moves up into its port's format. Row n + j stands for
        half the multiplier of row j.
    bold_steps, bold_pivot
        In so many first steps, an entering row whose pivot is at least so large is kept whatever the multipliers do.
    far_bits
        A step whose length needs more bits than this shows the case infeasible, unless a row can leave. 0 for none.
    capacity
        The most steps, which is one more than the columns that the core can store.
    certifies
        False if the word misses the tolerance. The core then says `step_limit` where it would say `converged`.
    """

    format: Format
    guard: int
    rounding: str
    inputs: tuple[Port, ...]
    front_end: Program | None
    features: Taps
    start: Ints
    columns: Ints
    entries: Taps
    entry_places: Ints
    lower: Taps
    upper: Taps
    equal: Ints
    priority: Ints
    forced: int
    unit: int
    margin_bits: int
    least_pivot: int
    key_bits: int
    key_drop: int
    root: RootTable
    outputs: Ints
    output_shifts: Ints
    output_formats: tuple[Format, ...]
    output_sizes: tuple[int, ...]
    capacity: int
    certifies: bool = True
    bold_steps: int = 0
    bold_pivot: int = 0
    far_bits: int = 0
    starts: Starts | None = None
    small_rows: SmallRows | None = None

    @property
    def all_starts(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The `weights`, `columns`, `tableaus` and `sides` of `Starts`, with the cold start in front."""
        cold = self.start[None], self.columns[None], np.array([0]), np.zeros((1, self.pivotable), dtype=np.int64)
        stored = self.starts
        more = (stored.weights, stored.columns, stored.tableaus + 1, stored.sides) if stored else [a[:0] for a in cold]
        weights, columns, tableaus, sides = (np.concatenate(pair) for pair in zip(cold, more, strict=True))
        return np.ascontiguousarray(weights), np.ascontiguousarray(columns), tableaus, np.ascontiguousarray(sides)

    @property
    def rooms(self) -> Taps:
        nothing = np.zeros(0, dtype=np.int64)
        none = Taps(signals=nothing, drops=nothing, negated=nothing, constants=nothing)
        return self.small_rows.rooms if self.small_rows else none

    @property
    def rows(self) -> int:
        return int(self.columns.shape[1])

    @property
    def pivotable(self) -> int:
        return len(self.lower)

    @property
    def crossable(self) -> Ints:
        """The rows whose two bounds the inputs can make cross."""
        wired_lower = self.lower.signals != CONSTANT
        wired_upper = self.upper.signals != CONSTANT
        has_lower = wired_lower | (self.lower.constants > self.format.least)
        has_upper = wired_upper | (self.upper.constants < self.format.most)
        return np.flatnonzero((wired_lower | wired_upper) & has_lower & has_upper & (self.equal == 0))

    @property
    def half(self) -> int:
        """Half a word's last place, in a sum's."""
        return 1 << self.guard >> 1

    @property
    def weighted(self) -> bool:
        """Whether the rows' priorities differ."""
        return bool(np.ptp(self.priority))
