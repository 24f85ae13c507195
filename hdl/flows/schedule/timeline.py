"""Places tasks in time, each as early as its operands and the shared lanes and buses allow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import count

from .tasks import Beat, Operand, Products, Task, Unit, View, results_of, together

_Placing = Iterator[Sequence[Operand]]
"""Places a task row by row, and gives the operands of each row before it places that."""


def _span(time: int, length: int) -> int:
    """`length` cycles from `time` on, as bits."""
    return (1 << length) - 1 << time


class Timeline:
    """One stretch of the program. Times count from its start, and busy cycles are bits of an integer.

    With `apart`, products that have no bus take the last lanes, and leave the first to those that have.
    `waits` holds back the reading of some states.
    """

    def __init__(self, multipliers: int, *, apart: bool = False, waits: Mapping[int, int] | None = None) -> None:
        self.end = 0
        self._apart = apart
        self._ready = dict(waits or {})
        self._first_read: dict[int, int] = {}
        self._last_read: dict[int, int] = defaultdict(int)
        self._units: dict[Unit, None] = {}
        self._lanes = [0] * multipliers
        self._buses: dict[int, int] = defaultdict(int)

    def _when(self, operands: Sequence[Operand]) -> int:
        return max((self._ready.get(o.slot, 0) for o in operands if isinstance(o, View)), default=0)

    def _read(self, operands: Sequence[Operand], time: int) -> None:
        for operand in operands:
            if isinstance(operand, View):
                self._first_read[operand.slot] = min(self._first_read.get(operand.slot, time), time)
                self._last_read[operand.slot] = max(self._last_read[operand.slot], time)

    def place(self, tasks: Sequence[Task]) -> None:
        """One after the other. Those of a sweep take turns, each as far as the others' results are placed."""
        for group in together(tasks):
            unplaced = {slot for task in group if task.sweep for slot in results_of(task)}
            placings = [self._rows(task) if isinstance(task, Unit) else self._beats(task) for task in group]
            waiting: dict[_Placing, Sequence[Operand]] = dict.fromkeys(placings, ())
            while waiting:
                turn = next(placing for placing, needs in waiting.items() if self._known(needs, unplaced))
                if (needs := next(turn, None)) is None:
                    del waiting[turn]
                else:
                    waiting[turn] = needs

    def _known(self, operands: Sequence[Operand], unplaced: set[int]) -> bool:
        return not unplaced or all(
            o.slot in self._ready for o in operands if isinstance(o, View) and o.slot in unplaced
        )

    def place_unit(self, unit: Unit, earliest: int) -> None:
        for _ in self._rows(unit, earliest):
            pass

    def _rows(self, unit: Unit, earliest: int = 0) -> _Placing:
        unit.times = []
        self._units[unit] = None
        for index, row in enumerate(unit.rows):
            yield row
            time = max(earliest, self._when(row))
            if unit.bank and unit.commits:
                time = max(time, self._last_read[unit.bank.slots[index]])
            elif unit.bank:
                self._ready[unit.bank.slots[index]] = time + unit.latency
            unit.times.append(time)
            self._read(row, time)
            earliest = time + 1
            self.end = max(self.end, time + unit.latency + unit.forwards)

    def _earliest(self, beat: Beat, bus_depth: int) -> int:
        return max(
            max(self._when(a) + bus_depth, self._when(b)) - i
            for i, (a, b) in enumerate(zip(beat.a, beat.b, strict=True))
        )

    def _free(self, lanes: range, time: int, length: int) -> int:
        """The first cycle from `time` on at which all of `lanes` are free for `length` cycles."""
        busy = 0
        for lane in lanes:
            busy |= self._lanes[lane]
        while clash := busy >> time & _span(0, length):
            time += clash.bit_length()
        return time

    def _lanes_for(self, task: Products) -> range:
        """Among equally early lanes, a lone product takes an idle one, since sharing costs multiplexers.
        A sum takes a busy one, since that has its multiplexers and its accumulator already."""
        width = len(task.banks)
        total = len(self._lanes)
        first = task.beats[0]
        soonest = self._earliest(first, task.bus_depth)
        backwards = self._apart and not task.bus_depth
        starts = range(total - width, -1, -width) if backwards else range(0, total - width + 1, width)

        def sharing_cost(block: range) -> int:
            if task.bus_depth or backwards:
                return 0
            if len(first.levels) == 1:
                return sum(self._lanes[lane].bit_count() for lane in block)
            return -sum(bool(self._lanes[lane]) for lane in block)

        def cost(block: range) -> tuple[int, int]:
            return self._free(block, soonest, len(first.levels)), sharing_cost(block)

        return min((range(start, start + width) for start in starts), key=cost)

    def _beats(self, task: Products) -> _Placing:
        bus = 0
        for row, beat in enumerate(task.beats):
            yield [cycle[0] for cycle in beat.a] if task.bus_depth else [a for cycle in beat.a for a in cycle]
            if not row:
                lanes = self._lanes_for(task)
                task.first_lane = lanes.start
            beat.time = self._free(lanes, self._earliest(beat, task.bus_depth), len(beat.levels))
            cycles = _span(beat.time, len(beat.levels))
            for lane in lanes:
                self._lanes[lane] |= cycles
            if task.bus_depth:
                beat.bus = bus = next(each for each in count(bus) if not self._buses[each] & cycles)
                self._buses[beat.bus] |= cycles
            for i, (a, b) in enumerate(zip(beat.a, beat.b, strict=True)):
                self._read(a, beat.time + i - task.bus_depth)
                self._read(b, beat.time + i)
            for lane, bank in enumerate(task.banks[: len(beat.a[0])]):
                self._ready[bank.slots[row]] = ready = beat.time + beat.latency + task.wait(lane)
                self.end = max(self.end, ready)

    def shortest_period(self) -> int:
        """How soon the stretch may start again, while its own end still runs.

        A state must be written before the next round reads it, and a result read before the next round writes it.
        """
        gaps = [self._last_read[slot] - ready + 1 for slot, ready in self._ready.items()]
        for unit in self._units:
            gaps.append(unit.times[-1] - unit.times[0] + 1)
            for slot, time in zip(unit.bank.slots if unit.bank and unit.commits else (), unit.times, strict=False):
                gaps.append(time + unit.latency - self._first_read.get(slot, time))
        for busy in (*self._lanes, *self._buses.values()):
            gaps.append(busy.bit_length() - (busy & -busy).bit_length() + 1)
        return max(gaps)
