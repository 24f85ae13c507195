"""Lays the products of a sum out on multiplier lanes.

A dense matrix gets a lane per row, with the operand broadcast and the zeros of all lanes skipped. Other
products give each lane its own operands. A row is cut into several segments, each on a lane of its own, where
that saves enough cycles.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

from optigate.fixedpoint.format import bits_for
from optigate.reference.flows.simulate.step import LOOP, Phase

from .tasks import Bank, Beat, Bounds, Operand, Products, Slots, View

Pair = tuple[View, Operand]
"""The two factors of a product."""
Rows = dict[int, list[Pair]]
"""The products that each row of a sum adds."""

BUS_FAN_IN = 8  # Sources that one multiplexer in front of a bus register chooses among within a cycle.
_OVERHEAD = 7  # Cycles of a step that more multipliers cannot shorten.
_MOST_SEGMENTS = 16  # Of one row. Each adds an operand to the row's adder tree.
_DENSE_SIZE = 4  # A dense matrix has at least this many rows and columns,
_DENSE_FILL = 3  # and a term in at least one of this many places.
_MORE_LANES_PAY = 0.8  # More multipliers route slower, so they must cut the cycles to this share.
_REARRANGING_PAYS = 0.95  # The same for another arrangement of multipliers that are all in use anyway.
# A bus is smaller than a multiplexer for each lane once the lanes read more banks than both of these.
_BANKS_PER_LANE = 6
_BANKS_IN_ALL = 64


@dataclass(frozen=True)
class Budget:
    """The hardware that a core may use.

    Attributes:
        multipliers: DSP blocks.
        bits: The width of the two signed numbers that one block multiplies.
        units: The units of each kind for one vector, if fewer than the multipliers.
        spatial: A lane for every product and a unit for every entry, whatever the other limits.
    """

    multipliers: int
    bits: int = 18
    units: int | None = None
    spatial: bool = False


@dataclass(frozen=True)
class _Arrangement:
    """Each row is cut into `segments`, and each segment runs on `lanes` lanes, which share a bus with `broadcast`."""

    lanes: int
    segments: int
    dense: bool
    broadcast: bool = False


def product_bounds(slots: Slots, pairs: list[Pair]) -> Bounds:
    """The bounds of the sum of these products."""
    corners = [[x * y for x in slots.bounds(a) for y in slots.bounds(b)] for a, b in pairs]
    return sum(map(min, corners)), sum(map(max, corners))


def is_dense(rows: int, columns: int, terms: int) -> bool:
    return min(rows, columns) >= _DENSE_SIZE and columns * rows <= _DENSE_FILL * terms


def _ceil(top: int, bottom: int) -> int:
    return -(-top // bottom)


def _lanes_and_segments(rows: int, terms: int, passes: int, multipliers: int) -> tuple[int, int]:
    """The quickest way to multiply `rows` of `terms` products each, of those that repay their multipliers."""
    pays = _REARRANGING_PAYS if rows > multipliers else _MORE_LANES_PAY
    best = 1, 1
    fewest = float("inf")
    for segments in range(1, min(terms, multipliers, _MOST_SEGMENTS) + 1):
        beats = _ceil(rows, multipliers // segments)
        cycles = beats * _ceil(terms, segments) * passes + segments // 2 + _OVERHEAD
        if cycles < fewest * pays:
            best = _ceil(rows, beats), segments
            fewest = cycles
    return best


def _lanes_for(rows: int, multipliers: int) -> int:
    """The fewest lanes that take so many rows in the fewest beats."""
    return _ceil(rows, _ceil(rows, multipliers))


def _terms(rows: Rows) -> int:
    return sum(map(len, rows.values()))


def _columns(rows: Rows) -> list[View]:
    return sorted({a for pairs in rows.values() for a, _ in pairs}, key=lambda view: (view.slot, view.low))


def _cut(rows: Rows, arrangement: _Arrangement, *, paced: bool) -> list[Rows]:
    """The rows' segments. A dense matrix is cut between columns, so that each segment has a bus of its own.

    Operands that come at a pace come in order, so the segments take them in turn.
    """
    count = arrangement.segments
    segments: list[Rows] = [{} for _ in range(count)]
    columns = _columns(rows)
    segment_of = {a: index % count if paced else index * count // len(columns) for index, a in enumerate(columns)}
    for row, pairs in rows.items():
        for position, pair in enumerate(pairs):
            segment = segment_of[pair[0]] if arrangement.dense else position % count
            segments[segment].setdefault(row, []).append(pair)
    return [segment for segment in segments if segment]


def _drains(task: Products, sums: list[int], pace: int) -> list[Bank]:
    """The banks behind `pace` shift registers that carry the sums out of the lanes, or none if those do not suit."""
    width = len(task.banks)
    shortest_beat = min(len(beat.levels) for beat in task.beats)
    if not 2 <= _ceil(width, pace) <= shortest_beat:  # A beat's sums would run into those of the one before.
        return []
    return [
        Bank(f"{task.name}_part", [slot for index, slot in enumerate(sums) if index % width % pace == drain])
        for drain in range(pace)
    ]


class Layout:
    """Turns rows of products into `Products` tasks. `bank_of` tells which slots share a read port.

    Where stages are `queued`, a dense product gets its operands no faster than its sums are taken.
    Beside a sweep that gives `stage_rows` at a time, it takes that sweep's lanes and their drain.
    """

    def __init__(
        self, slots: Slots, budget: Budget, bank_of: Callable[[int], int], *, queued: bool, stage_rows: int
    ) -> None:
        self._stage_rows = stage_rows
        self._queued = queued
        self._slots = slots
        self._budget = budget
        self._bank_of = bank_of
        self._known_limbs: dict[Operand, list[Operand]] = {}

    def lay_out(
        self, name: str, phase: Phase, rows: Rows, multipliers: int, pace: int | None, stages: list[range]
    ) -> list[tuple[Products, dict[int, int]]]:
        """The tasks, each with the slot of its partial sum for every row that it serves.

        With a `pace`, the sums are taken that many a cycle, so more lanes than keep up with it are of no use.
        """
        if len(stages) > 1 and not self._budget.spatial:
            return self._sweep(name, phase, rows, multipliers, stages)
        if self._stage_rows and len(rows) > self._stage_rows and is_dense(len(rows), len(_columns(rows)), _terms(rows)):
            lanes = _lanes_for(self._stage_rows, multipliers)
            return [self._drained(name, phase, rows, [range(max(rows) + 1)], lanes)]
        arrangement = self._arrange(rows, multipliers, pace)
        laid = []
        for segment in _cut(rows, arrangement, paced=bool(pace)):
            sums = {row: self._slots.new(product_bounds(self._slots, pairs)) for row, pairs in segment.items()}
            task = self._task(name, phase, list(segment.values()), list(sums.values()), arrangement)
            if pace and arrangement.dense:
                task.drains = _drains(task, list(sums.values()), pace)
            laid.append((task, sums))
        return laid

    def _sweep(
        self, name: str, phase: Phase, rows: Rows, multipliers: int, stages: list[range]
    ) -> list[tuple[Products, dict[int, int]]]:
        """Each stage is a dense product. Segments shorten it as long as the sums can still leave in time."""
        widest = max(map(len, stages))
        lanes = _lanes_for(widest, multipliers)
        cycles = max(sum(len(self._partial_products(pair)) for pair in pairs) for pairs in rows.values())
        segments = max(min(multipliers // lanes, _ceil(cycles, max(widest, self._stage_rows))), 1)
        parts = _cut(rows, _Arrangement(lanes, segments, dense=True), paced=True)
        return [self._drained(name, phase, part, stages, lanes) for part in parts]

    def _drained(
        self, name: str, phase: Phase, rows: Rows, stages: list[range], lanes: int
    ) -> tuple[Products, dict[int, int]]:
        """Beats that never span two stages, and whose sums leave through one drain. Spare lanes add nothing."""
        beats, slots = [], []
        sums: dict[int, int] = {}
        for stage in stages:
            present = [row for row in stage if row in rows]
            for first in range(0, len(present), lanes):
                mine = present[first : first + lanes]
                products = [rows[row] for row in mine] + [[]] * (lanes - len(mine))
                beats.append(self._beat(products, broadcast=True, least_cycles=lanes))
                slots += [self._slots.new(product_bounds(self._slots, pairs)) for pairs in products]
                sums |= zip(mine, slots[-lanes:], strict=False)
        banks = [Bank(f"{name}_part", slots[lane::lanes]) for lane in range(lanes)]
        task = Products(name, phase, beats, banks, self._bus_depth(beats, phase))
        task.drains = _drains(task, slots, 1)
        return task, sums

    def _arrange(self, rows: Rows, multipliers: int, pace: int | None) -> _Arrangement:
        longest = max(map(len, rows.values()))
        if self._budget.spatial:
            return _Arrangement(len(rows), longest, dense=False)
        pairs = [pair for listed in rows.values() for pair in listed]
        columns = len(_columns(rows))
        dense = is_dense(len(rows), columns, len(pairs))
        passes = _ceil(sum(len(self._limbs(a)) * len(self._limbs(b)) for a, b in pairs), len(pairs))
        if pace and (self._queued or not dense) and pace < len(rows):
            multipliers = min(multipliers, pace * longest * passes)
        lanes, segments = _lanes_and_segments(len(rows), columns if dense else longest, passes, multipliers)
        arrangement = _Arrangement(lanes, segments, dense)
        return replace(arrangement, broadcast=lanes > 1 and (dense or self._scattered(rows, lanes)))

    def _scattered(self, rows: Rows, lanes: int) -> bool:
        """Whether the lanes would read so many banks that one bus is cheaper."""
        reads = {(index % lanes, self._bank_of(a.slot)) for index, pairs in enumerate(rows.values()) for a, _ in pairs}
        return len(reads) > max(_BANKS_PER_LANE * lanes, _BANKS_IN_ALL)

    def _task(
        self, name: str, phase: Phase, rows: list[list[Pair]], sums: list[int], arrangement: _Arrangement
    ) -> Products:
        width = min(arrangement.lanes, len(rows))
        beats = [self._beat(rows[first : first + width], arrangement.broadcast) for first in range(0, len(rows), width)]
        banks = [Bank(f"{name}_part", sums[lane::width]) for lane in range(width)]
        return Products(name, phase, beats, banks, self._bus_depth(beats, phase) if arrangement.broadcast else 0)

    def _bus_depth(self, beats: list[Beat], phase: Phase) -> int:
        """One register in front of the lanes where the loop has few sources, and else two."""
        sources = {(self._bank_of(a.slot), a[1:]) for beat in beats for a, *_ in beat.a if isinstance(a, View)}
        return 1 if len(sources) <= BUS_FAN_IN and phase in LOOP else 2

    def _limbs(self, operand: Operand) -> list[Operand]:
        if operand not in self._known_limbs:
            self._known_limbs[operand] = limbs_of(operand, self._slots, self._budget.bits)
        return self._known_limbs[operand]

    def _beat(self, rows: list[list[Pair]], broadcast: bool, least_cycles: int = 1) -> Beat:
        """One row on each lane. Lanes share a cycle for products of the same level, and on a bus of the same `a`."""
        width = len(rows)
        cycles: dict[tuple[int, Operand | None, int], tuple[list[Operand], list[Operand]]] = {}
        for lane, pairs in enumerate(rows):
            used = Counter[tuple[int, Operand | None]]()
            for level, a, b in (part for pair in pairs for part in self._partial_products(pair)):
                shared = a if broadcast else None
                used[level, shared] += 1
                if (key := (level, shared, used[level, shared])) not in cycles:
                    cycles[key] = [a if broadcast else 0] * width, [0] * width
                all_a, all_b = cycles[key]
                all_a[lane] = a
                all_b[lane] = b
        levels = {key[0] for key in cycles}
        for level in set(range(max(levels, default=0) + 1)) - levels:  # The sum moves down one level at a time.
            cycles[level, None, 0] = [0] * width, [0] * width
        for wait in range(least_cycles - len(cycles)):
            cycles[0, None, -1 - wait] = [0] * width, [0] * width
        order = sorted(cycles, key=lambda key: (key[0], key[1].slot if isinstance(key[1], View) else -1))
        return Beat([cycles[key][0] for key in order], [cycles[key][1] for key in order], [key[0] for key in order])

    def _partial_products(self, pair: Pair) -> list[tuple[int, Operand, Operand]]:
        """The products of the limbs, each after its level: the number of limbs that lie under it."""
        return [
            (i + j, a, b)
            for i, a in enumerate(self._limbs(pair[0]))
            for j, b in enumerate(self._limbs(pair[1]))
            if b != 0
        ]


def limbs_of(operand: Operand, slots: Slots, multiplier_bits: int) -> list[Operand]:
    """An operand in pieces that fit a multiplier, lowest first: unsigned ones a bit narrower, then a signed top."""
    step = multiplier_bits - 1
    below = max(_ceil(bits_for(*slots.bounds(operand)) - multiplier_bits, step), 0)
    if isinstance(operand, int):
        return [*(operand >> k * step & (1 << step) - 1 for k in range(below)), operand >> below * step]
    return [*(operand.part(k * step, step) for k in range(below)), operand.part(below * step, None)]
