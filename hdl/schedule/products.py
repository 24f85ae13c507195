"""Lays the products of a sum out on multiplier lanes.

A dense matrix gets a lane per row, with the operand broadcast and the zeros of all lanes skipped. Other
products give each lane its own operands. A row is cut into several ways where that saves enough cycles.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from optigate.fixedpoint.format import bits_for
from optigate.reference.simulate.step import LOOP, Phase

from .tasks import Bank, Beat, Bounds, Operand, Products, Slots, View

Pair = tuple[View, Operand]
_OVERHEAD = 7  # Cycles of a step that more multipliers cannot shorten.
BUS_FAN_IN = 8


@dataclass(frozen=True)
class Budget:
    """`multipliers` blocks, each of which multiplies two signed numbers of `bits` bits."""

    multipliers: int
    bits: int = 18
    units: int | None = None  # Of each kind per vector, if fewer than the multipliers.
    spatial: bool = False  # A multiplier for every product and a unit for every entry, whatever the budget.


def product_bounds(slots: Slots, pairs: list[Pair]) -> Bounds:
    corners = [[x * y for x in slots.bounds(a) for y in slots.bounds(b)] for a, b in pairs]
    return sum(map(min, corners)), sum(map(max, corners))


def is_dense(rows: int, columns: int, terms: int) -> bool:
    return rows >= 4 and columns >= 4 and columns * rows <= 3 * terms


def _ceil(top: int, bottom: int) -> int:
    return -(-top // bottom)


def _shape(rows: int, terms: int, passes: int, multipliers: int) -> tuple[int, int]:
    """(lanes, ways). More multipliers must save a fifth of the cycles; rearranging them, a twentieth."""
    best, cycles = (1, 1), float("inf")
    for ways in range(1, min(terms, multipliers, 16) + 1):
        beats = _ceil(rows, multipliers // ways)
        taken = beats * _ceil(terms, ways) * passes + ways // 2 + _OVERHEAD
        if taken < cycles * (0.95 if rows > multipliers else 0.8):
            best, cycles = (_ceil(rows, beats), ways), taken
    return best


class Layout:
    """`home` names the bank of a slot, from which the cost of gathering operands follows."""

    def __init__(self, slots: Slots, budget: Budget, home: Callable[[int], object]) -> None:
        self._slots, self._budget, self._home = slots, budget, home
        self._split: dict[Operand, list[Operand]] = {}

    def _limbs(self, operand: Operand) -> list[Operand]:
        """Unsigned pieces one bit narrower than a multiplier, then a signed top."""
        if operand not in self._split:
            step = self._budget.bits - 1
            below = max(_ceil(bits_for(*self._slots.bounds(operand)) - self._budget.bits, step), 0)
            if isinstance(operand, int):
                limbs: list[Operand] = [operand >> k * step & (1 << step) - 1 for k in range(below)]
                self._split[operand] = [*limbs, operand >> below * step]
            else:
                self._split[operand] = [operand.part(k * step, step if k < below else None) for k in range(below + 1)]
        return self._split[operand]

    def _beat(self, chains: list[list[Pair]], broadcast: bool) -> Beat:
        cycles: dict[tuple[int, object], tuple[list[Operand], list[Operand]]] = {}
        for lane, chain in enumerate(chains):
            used: dict[tuple[int, object], int] = defaultdict(int)
            for a, b in chain:
                for i, x in enumerate(self._limbs(a)):
                    for j, y in enumerate(self._limbs(b)):
                        if y != 0:
                            kind = i + j, x if broadcast else None
                            used[kind] += 1
                            key = i + j, (kind[1], used[kind])
                            xs, ys = cycles.setdefault(key, ([x if broadcast else 0] * len(chains), [0] * len(chains)))
                            xs[lane], ys[lane] = x, y
        for level in set(range(max((level for level, _ in cycles), default=0) + 1)) - {level for level, _ in cycles}:
            cycles[level, None] = [0] * len(chains), [0] * len(chains)
        order = sorted(cycles, key=lambda key: key[0])
        return Beat([cycles[key][0] for key in order], [cycles[key][1] for key in order], [key[0] for key in order])

    def lay_out(
        self, name: str, phase: Phase, rows: dict[int, list[Pair]], multipliers: int, pace: int | None
    ) -> list[tuple[Products, dict[int, int]]]:
        """The tasks, each with the slot of its partial sum for every row that it serves.

        With a `pace`, the sums are taken that many a cycle, so more lanes than keep up with it are of no use.
        """
        columns = sorted({a for chain in rows.values() for a, _ in chain}, key=lambda view: view[:2])
        terms, longest = sum(map(len, rows.values())), max(map(len, rows.values()))
        dense = is_dense(len(rows), len(columns), terms)
        passes = _ceil(sum(len(self._limbs(a)) * len(self._limbs(b)) for c in rows.values() for a, b in c), terms)
        if pace and not dense and pace < len(rows):
            multipliers = min(multipliers, pace * longest * passes)
        lanes, ways = _shape(len(rows), len(columns) if dense else longest, passes, multipliers)
        if self._budget.spatial:
            lanes, ways, dense = len(rows), longest, False
        taps = {(i % lanes, self._home(a.slot)) for i, chain in enumerate(rows.values()) for a, _ in chain}
        broadcast = lanes > 1 and not self._budget.spatial and (dense or len(taps) > max(6 * lanes, 64))
        way_of = {a: index % ways if pace else index * ways // len(columns) for index, a in enumerate(columns)}
        laid = []
        for way in range(ways):
            chains = {
                row: part
                for row, chain in rows.items()
                if (part := [pair for pair in chain if way_of[pair[0]] == way] if dense else chain[way::ways])
            }
            if not chains:
                continue
            sums = {row: self._slots.new(product_bounds(self._slots, chain)) for row, chain in chains.items()}
            listed, outs, width = list(chains.values()), list(sums.values()), min(lanes, len(chains))
            beats = [self._beat(listed[first : first + width], broadcast) for first in range(0, len(listed), width)]
            sources = {(self._home(a.slot), a[1:]) for beat in beats for a, *_ in beat.a if isinstance(a, View)}
            direct = len(sources) <= BUS_FAN_IN and phase in LOOP
            banks = [Bank(f"{name}_part", outs[lane::width]) for lane in range(width)]
            task = Products(name, phase, beats, banks, 0 if not broadcast else 1 if direct else 2)
            # No beat may be shorter than the drain, or its sums would run into those of the one before.
            if pace and dense and 2 <= _ceil(width, pace) <= min(len(beat.levels) for beat in beats):
                task.drains = [
                    Bank(f"{name}_part", [out for i, out in enumerate(outs) if i % width % pace == drain])
                    for drain in range(pace)
                ]
            laid.append((task, sums))
        return laid
