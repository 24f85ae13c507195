"""The pieces of work that the scheduler places in time: rows of a unit, and beats of multiplier lanes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from itertools import groupby
from typing import NamedTuple

from optigate.hdl.flows.units.kernels import COPY, Kernel, Rom
from optigate.reference.flows.simulate.step import Phase

Bounds = tuple[int, int]


class View(NamedTuple):
    """A slot's bits from `low` up, `bits` of them unsigned or else all, shifted left by `shift`.

    `fill` is a constant in the bits that the shift leaves free, which adds it at no cost.
    """

    slot: int
    low: int = 0
    bits: int | None = None
    shift: int = 0
    fill: int = 0

    def part(self, low: int, bits: int | None) -> View:
        remaining = None if self.bits is None else max(self.bits - low, 0)
        widths = [width for width in (bits, remaining) if width is not None]
        return View(self.slot, self.low + low, min(widths, default=None))


Operand = View | int


class Alarm(Enum):
    """What the flag of a unit means."""

    OVERFLOW = "overflow"
    MOVING = "moving"
    INFEASIBLE = "infeasible"
    INDEFINITE = "indefinite"


@dataclass(eq=False)
class Bank:
    """The registers that one unit or lane writes: one flip-flop word, or a small memory with a row per slot."""

    name: str
    slots: list[int]
    flat: bool = False  # A register per row even so, because all rows are read at once.
    state: bool = False  # It holds a state from step to step.


@dataclass(eq=False)
class Unit:
    """One piece of hardware that takes a row of operands per cycle, and writes the same row of `bank`.

    The tasks of one `sweep` read each other's results, and lie side by side in every list.
    """

    name: str
    phase: Phase
    kernel: Kernel
    rows: list[tuple[Operand, ...]]
    bank: Bank | None
    alarm: Alarm = Alarm.OVERFLOW
    times: list[int] = field(default_factory=list)
    sweep: str = ""

    @property
    def staged(self) -> bool:
        """Whether operands are registered first: a multiplexer and an adder in one cycle halve the clock."""
        return len(self.rows) > 1 and self.kernel is not COPY and not isinstance(self.kernel, Rom)

    @property
    def latency(self) -> int:
        return self.kernel.latency + self.staged

    @property
    def commits(self) -> bool:
        """Whether it writes a state."""
        return self.bank is not None and self.bank.state

    @property
    def forwards(self) -> bool:
        """Whether results pass through a register, and reach the bank's memory a cycle later."""
        return self.bank is not None and len(self.rows) > 1 and not self.bank.state


@dataclass(eq=False)
class Beat:
    """One sum of products on each lane. `a[i][lane]` times `b[i][lane]` enters at cycle i.

    Wide operands go in limbs, least significant first, and `levels[i]` counts the limbs under product i.
    """

    a: list[list[Operand]]
    b: list[list[Operand]]
    levels: list[int]
    time: int = 0
    bus: int = 0

    @property
    def latency(self) -> int:
        """Cycles from the first operands to the result. A lone product skips the accumulator."""
        return len(self.levels) + 1 + (len(self.levels) > 1)


@dataclass(eq=False)
class Products:
    """Beats on adjacent lanes, one lane per bank. With a `bus_depth`, all lanes share each `a`.

    With `drains`, the sums of every n-th lane shift out one per cycle, into one of those n banks instead.
    """

    name: str
    phase: Phase
    beats: list[Beat]
    banks: list[Bank]
    bus_depth: int
    drains: list[Bank] = field(default_factory=list)
    first_lane: int = 0
    sweep: str = ""

    def wait(self, lane: int) -> int:
        """Cycles that a lane's sum spends in its drain."""
        return 1 + lane // len(self.drains) if self.drains else 0


Task = Unit | Products


def together(tasks: Iterable[Task]) -> list[list[Task]]:
    """The tasks of each sweep as one group, and every other task by itself."""
    return [list(group) for _, group in groupby(tasks, lambda task: task.sweep or task)]


def banks_of(tasks: Iterable[Task]) -> list[Bank]:
    """The banks that the tasks write."""
    banks = []
    for task in tasks:
        if isinstance(task, Products):
            banks += task.drains or task.banks
        elif task.bank:
            banks.append(task.bank)
    return banks


def operands_of(task: Task) -> list[View]:
    """What a task reads, apart from constants."""
    rows = task.rows if isinstance(task, Unit) else [cycle for beat in task.beats for cycle in (*beat.a, *beat.b)]
    return [operand for row in rows for operand in row if isinstance(operand, View)]


def results_of(task: Task) -> list[int]:
    """The slots that a task gives to later tasks of the same step."""
    if isinstance(task, Products):
        return [slot for bank in task.banks for slot in bank.slots]
    return task.bank.slots if task.bank and not task.commits else []


class Slots:
    """The bounds of every slot, including the partial sums that only the hardware has."""

    def __init__(self, low: list[int], high: list[int]) -> None:
        self.low = low
        self.high = high
        self._aliases: dict[int, View] = {}

    def new(self, bounds: Bounds) -> int:
        self.low.append(bounds[0])
        self.high.append(bounds[1])
        return len(self.low) - 1

    def alias(self, slot: int, view: View) -> None:
        self._aliases[slot] = view

    def operand(self, slot: int, shift: int = 0) -> Operand:
        """A slot as an operand, shifted left: a plain integer if it is constant."""
        if self.low[slot] == self.high[slot]:
            return self.low[slot] << shift
        return self._aliases.get(slot, View(slot))._replace(shift=shift)

    def bounds(self, operand: Operand) -> Bounds:
        if isinstance(operand, int):
            return operand, operand
        if operand.bits is None:
            low = self.low[operand.slot] >> operand.low
            high = self.high[operand.slot] >> operand.low
        else:
            low = 0
            high = (1 << operand.bits) - 1
        return (low << operand.shift) + operand.fill, (high << operand.shift) + operand.fill

    def hull(self, operands: list[Operand]) -> Bounds:
        lows, highs = zip(*map(self.bounds, operands), strict=True)
        return min(lows), max(highs)
