"""Maps a `Sum`: its products go to multiplier lanes, and a tree of adders joins them with the other terms."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import product
from typing import NamedTuple

from optigate.fixedpoint.flows.program import Sum
from optigate.hdl.flows.units import kernels
from optigate.reference.flows.simulate.step import LOOP, Phase

from .products import Budget, Layout, Pair, Rows, limbs_of
from .task_list import TaskList
from .tasks import Bounds, Operand, View, operands_of

_WIDEST_ADDER = 3  # Operands that one adder takes within a cycle.
# Below both of these, weights that are powers of two become shifts even beside other weights. In a larger
# product, taking them out would break up its regular lanes.
_FEW_ROWS = 4
_FEW_TERMS = 32


class Spread(IntEnum):
    """How many of a wide product's factors give each of their limbs a lane. The others' limbs share it in turn."""

    NONE = 0
    FIRST = 1
    BOTH = 2


Spreads = dict[str, Spread]
"""By the name of a sum. One that is not listed is not spread."""


class _Scale(NamedTuple):
    """What a group of products is multiplied by, once they are summed: sign·2^shift.

    `limb` and `term` tell apart the groups of a spread product that have the same shift.
    """

    shift: int
    sign: int
    limb: int = 0
    term: int = 0


@dataclass
class _Addends:
    """What the adders of one row of a sum must add: a constant, and values with their signs."""

    constant: int
    values: list[tuple[int, View]] = field(default_factory=list)


@dataclass(frozen=True)
class _Column:
    """One operand of an adder, for each of its rows. `time` estimates when it is ready."""

    sign: int
    operands: list[Operand]
    time: int


def _is_shift(factor: Operand) -> bool:
    return isinstance(factor, int) and abs(factor).bit_count() == 1


def _take_shifts(rows: Rows, shift: int, addends: list[_Addends]) -> Rows:
    """Move the products by a power of two into `addends`, where that pays, and give the others."""
    factors = [factor for pairs in rows.values() for _, factor in pairs]
    small = len(rows) < _FEW_ROWS and len(factors) < _FEW_TERMS
    if not small and not all(map(_is_shift, factors)):
        return rows
    remaining: Rows = {}
    for row, pairs in rows.items():
        for value, factor in pairs:
            if isinstance(factor, int) and _is_shift(factor):
                sign = 1 if factor > 0 else -1
                addends[row].values.append((sign, value._replace(shift=shift + factor.bit_length() - 1)))
            else:
                remaining.setdefault(row, []).append((value, factor))
    return remaining


def _with_constants(columns: list[_Column], constants: list[int]) -> list[_Column]:
    """Constants go in the free low bits of an operand if they fit, and else in a column of their own."""
    for index, column in enumerate(columns):
        views = [operand for operand in column.operands if isinstance(operand, View)]
        fits = len(views) == len(constants) and all(0 <= constants[0] < 1 << view.shift for view in views)
        if column.sign > 0 and fits and len(set(constants)) == 1:
            filled = _Column(1, [view._replace(fill=constants[0]) for view in views], column.time)
            return [*columns[:index], filled, *columns[index + 1 :]]
    if any(constants) or not columns:
        return [_Column(1, list(constants), -1), *columns]
    return columns


def _hull(bounds: list[Bounds]) -> Bounds:
    return min(low for low, _ in bounds), max(high for _, high in bounds)


class SumMapper:
    """Adds the tasks of sums to a `TaskList`."""

    def __init__(self, work: TaskList, budget: Budget, spreads: Spreads) -> None:
        self._spreads = spreads
        self._work = work
        self._slots = work.slots
        self._limb_bits = budget.bits
        self._layout = Layout(
            work.slots, budget, work.bank_of, queued=work.folding.queued, stage_rows=work.folding.stage_rows
        )

    def map(self, op: Sum, multipliers: int) -> None:
        """Add the products of `op` on at most that many lanes, and then its adders."""
        first_task = len(self._work.tasks)
        half = (1 << op.drop) >> 1 if op.rounding == "nearest" else 0
        addends = [_Addends(half) for _ in op.out]
        spread = self._spreads.get(op.name, Spread.NONE)
        for scale, rows in self._group_terms(op, addends).items():
            products = _take_shifts(rows, scale.shift, addends)
            for part_scale, parts in self._spread_out(products, scale, spread).items():
                self._multiply(op, parts, part_scale, multipliers, addends)
        for entries in self._work.folding.dealt(range(len(op.out)), op.phase):
            self._adder_tree(op, [addends[entry] for entry in entries], op.out[entries].tolist())
        if len(op.stages()) > 1:
            for task in self._work.tasks[first_task:]:
                task.sweep = op.name

    def _group_terms(self, op: Sum, addends: list[_Addends]) -> dict[_Scale, Rows]:
        """The products that one accumulator can sum. Constant terms go straight into `addends`."""
        groups: dict[_Scale, dict[int, list[Pair]]] = defaultdict(lambda: defaultdict(list))
        arrays = (op.rows, *op.operands, op.weights, op.shifts)
        for row, first, second, weight, shift in zip(*(array.tolist() for array in arrays), strict=True):
            factors = map(self._slots.operand, (first, second))
            a, b = sorted(factors, key=lambda operand: isinstance(operand, int))
            if isinstance(a, int) and isinstance(b, int):
                addends[row].constant += a * b * weight << shift
            elif isinstance(a, View) and isinstance(b, View):
                groups[_Scale(shift, weight)][row].append((a, b))
            elif isinstance(a, View) and isinstance(b, int) and b != 0:
                groups[_Scale(shift, 1)][row].append((a, b * weight))
        return groups

    def _spread_out(self, rows: Rows, scale: _Scale, spread: Spread) -> dict[_Scale, Rows]:
        """The products as one group for each limb, or pair of limbs, that gets lanes of its own.

        A lone row, such as a dot product, also gives each of its terms their own.
        """
        groups: dict[_Scale, Rows] = defaultdict(lambda: defaultdict(list))
        for row, pairs in rows.items():
            for position, (a, b) in enumerate(pairs):
                firsts = limbs_of(a, self._slots, self._limb_bits) if spread >= Spread.FIRST else [a]
                seconds = limbs_of(b, self._slots, self._limb_bits) if spread == Spread.BOTH else [b]
                term = position if len(rows) == 1 and spread else 0
                for (i, first), (j, second) in product(enumerate(firsts), enumerate(seconds)):
                    if isinstance(first, View) and second != 0:
                        shift = scale.shift + (i + j) * (self._limb_bits - 1)
                        groups[_Scale(shift, scale.sign, i, term)][row].append((first, second))
        return groups

    def _multiply(self, op: Sum, rows: Rows, scale: _Scale, multipliers: int, addends: list[_Addends]) -> None:
        """Put the products on lanes, and their sums in `addends`."""
        work = self._work
        pace = work.folding.units(len(op.out), op.phase) if work.folding.streamed else None
        if pace and work.folding.queued and op.phase not in LOOP:  # A lane for each adder needs no multiplexer.
            multipliers = min(multipliers, pace)
        for task, sums in self._layout.lay_out(op.name, op.phase, rows, multipliers, pace, op.stages()):
            work.tasks.append(task)
            ready = work.time_of(operands_of(task)) + task.bus_depth + task.beats[0].latency + task.wait(0)
            for row, slot in sums.items():
                work.ready[slot] = ready
                addends[row].values.append((scale.sign, View(slot, shift=scale.shift)))

    def _adder_tree(self, op: Sum, addends: list[_Addends], out: list[int]) -> None:
        """A tree that takes its operands in the order in which they are ready."""
        columns = _with_constants(self._columns(addends), [row.constant for row in addends])
        last = self._last_fan_in(op, columns)
        while len(columns) > last:
            columns.sort(key=lambda column: column.time)
            third_helps = len(columns) > 2 and (len(columns) > last + 1 or columns[2].time <= columns[1].time)
            take = _WIDEST_ADDER if third_helps else 2
            columns = [*columns[take:], self._partial_sum(op, columns[:take])]
        self._adder(op.name, op.phase, columns, out, op)

    def _columns(self, addends: list[_Addends]) -> list[_Column]:
        """The rows' values side by side, latest first, with zeros where a row has fewer."""
        columns = []
        for sign in (1, -1):
            rows = [[value for its_sign, value in row.values if its_sign == sign] for row in addends]
            for row in rows:
                row.sort(key=lambda value: -self._work.ready[value.slot])
            for k in range(max(map(len, rows))):
                operands: list[Operand] = [row[k] if k < len(row) else 0 for row in rows]
                columns.append(_Column(sign, operands, self._work.time_of(operands)))
        return columns

    def _last_fan_in(self, op: Sum, columns: list[_Column]) -> int:
        """How many operands the last adder has time for, since it also rounds and limits."""
        if op.drop and op.rounding in ("zero", "even"):
            return 1
        low, high = _hull(self._totals(columns))
        saturates = low >> op.drop < op.least or high >> op.drop >= op.most
        return 2 if saturates else _WIDEST_ADDER

    def _partial_sum(self, op: Sum, columns: list[_Column]) -> _Column:
        """An exact adder of `columns`. If all are subtracted, it adds them, and its result is subtracted."""
        sign = max(column.sign for column in columns)
        relative = [_Column(column.sign * sign, column.operands, column.time) for column in columns]
        out = [self._slots.new(bounds) for bounds in self._totals(relative)]
        self._adder(f"{op.name}.sum", op.phase, relative, out, None)
        views: list[Operand] = [View(slot) for slot in out]
        return _Column(sign, views, self._work.time_of(views))

    def _totals(self, columns: list[_Column]) -> list[Bounds]:
        """The bounds of each row's total."""
        totals = []
        for row in zip(*(column.operands for column in columns), strict=True):
            ends = [
                sorted(column.sign * end for end in self._slots.bounds(operand))
                for column, operand in zip(columns, row, strict=True)
            ]
            totals.append((sum(low for low, _ in ends), sum(high for _, high in ends)))
        return totals

    def _adder(self, name: str, phase: Phase, columns: list[_Column], out: list[int], finish: Sum | None) -> None:
        kernel = kernels.Adder(tuple(column.sign for column in columns), _hull(self._totals(columns)), finish)
        rows = list(zip(*(column.operands for column in columns), strict=True))
        self._work.add_unit(name, phase, kernel, rows, out)
