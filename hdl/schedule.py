"""The static schedule: list scheduling by critical path, under the multiplier budget.

The program runs the set-up, then the loop, then the read-out. The loop's stop test comes first; a stop
leaves the loop before any state is written.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from ..fixedpoint.program import Program
from ..reference.step import Phase
from .mapping import Mapping, operands_of
from .products import Budget
from .tasks import Alarm, Beat, Operand, Products, Task, Unit, View

FETCH = 2  # Cycles from the program counter to its control word.
FLAG_FAN_IN = 16  # More flags than this are gathered in two stages.
_STATUS = 2  # Cycles to gather the flags into the status.


def _outputs(task: Task) -> list[int]:
    if isinstance(task, Products):
        return [slot for bank in task.banks for slot in bank.slots]
    return task.bank.slots if task.bank and not task.commits else []


def _by_urgency(tasks: Sequence[Task]) -> list[Task]:
    """Longest remaining path first, which also puts producers before consumers."""
    needed: dict[int, int] = defaultdict(int)
    heights: dict[Task, int] = {}
    for task in reversed(tasks):
        own = task.latency if isinstance(task, Unit) else task.bus_depth + sum(b.latency for b in task.beats)
        heights[task] = own + max((needed[slot] for slot in _outputs(task)), default=0)
        for operand in operands_of(task):
            needed[operand.slot] = max(needed[operand.slot], heights[task])
    return sorted(tasks, key=lambda task: -heights[task])


class _Timeline:
    """One stretch of the program. Times count from its start, and busy cycles are bits of an integer."""

    def __init__(self, multipliers: int) -> None:
        self.ready: dict[int, int] = defaultdict(int)
        self.last_read: dict[int, int] = defaultdict(int)
        self.end = 0
        self.lanes = [0] * multipliers
        self.buses: dict[int, int] = defaultdict(int)

    def _when(self, operands: Sequence[Operand]) -> int:
        return max((self.ready[o.slot] for o in operands if isinstance(o, View)), default=0)

    def _read(self, operands: Sequence[Operand], time: int) -> None:
        for operand in operands:
            if isinstance(operand, View):
                self.last_read[operand.slot] = max(self.last_read[operand.slot], time)

    def place(self, task: Task) -> None:
        self.place_unit(task) if isinstance(task, Unit) else self._place_products(task)

    def place_unit(self, unit: Unit, earliest: int = 0) -> None:
        unit.times = []
        for index, row in enumerate(unit.rows):
            time = max(earliest, self._when(row))
            if unit.bank and unit.commits:
                time = max(time, self.last_read[unit.bank.slots[index]])
            elif unit.bank:
                self.ready[unit.bank.slots[index]] = time + unit.latency
            unit.times.append(time)
            self._read(row, time)
            earliest, self.end = time + 1, max(self.end, time + unit.latency + unit.forwards)

    def _earliest(self, beat: Beat, bus_depth: int) -> int:
        return max(
            max(self._when(a) + bus_depth, self._when(b)) - i
            for i, (a, b) in enumerate(zip(beat.a, beat.b, strict=True))
        )

    def _free(self, lanes: range, time: int, length: int) -> int:
        busy = 0
        for lane in lanes:
            busy |= self.lanes[lane]
        while clash := busy >> time & (1 << length) - 1:
            time += clash.bit_length()
        return time

    def _place_products(self, task: Products) -> None:
        width, first = len(task.banks), task.beats[0]
        soonest = self._earliest(first, task.bus_depth)
        # Among equally early lanes, a lone product takes an idle one, since sharing costs multiplexers.
        # A sum takes a busy one, since that has its multiplexers and its accumulator already.
        sharing = 0 if task.bus_depth else 1 if len(first.levels) == 1 else -1
        lanes = min(
            (range(start, start + width) for start in range(0, len(self.lanes) - width + 1, width)),
            key=lambda block: (
                self._free(block, soonest, len(first.levels)),
                sharing
                * sum(self.lanes[lane].bit_count() if sharing > 0 else bool(self.lanes[lane]) for lane in block),
            ),
        )
        task.first_lane = lanes.start
        for row, beat in enumerate(task.beats):
            beat.time = self._free(lanes, self._earliest(beat, task.bus_depth), len(beat.levels))
            cycles = (1 << len(beat.levels)) - 1 << beat.time
            for lane in lanes:
                self.lanes[lane] |= cycles
            if task.bus_depth:
                beat.bus = next(bus for bus in range(len(self.lanes)) if not self.buses[bus] & cycles)
                self.buses[beat.bus] |= cycles
            for i, (a, b) in enumerate(zip(beat.a, beat.b, strict=True)):
                self._read(a, beat.time + i - task.bus_depth)
                self._read(b, beat.time + i)
            self.ready |= {bank.slots[row]: beat.time + beat.latency for bank in task.banks if row < len(bank.slots)}
            self.end = max(self.end, beat.time + beat.latency)


class Schedule:
    """Gives every task its cycles. `starts` is where each phase begins in the program; address 0 is idle."""

    def __init__(self, program: Program, budget: Budget) -> None:
        self.program, self.budget, self.mapping = program, budget, Mapping(program, budget)
        self.tasks = self.mapping.tasks
        self.cycles_per_step, self.decision = self._loop()
        used = [t.first_lane + len(t.banks) for t in self.tasks if isinstance(t, Products)]
        spare = max([self.mapping.once_multipliers, *used])
        setup, readout = (self._stretch(phase, spare) for phase in (Phase.SETUP, Phase.READOUT))
        loop = 1 + setup
        self.starts = {
            Phase.SETUP: 1,
            Phase.TEST: loop,
            Phase.UPDATE: loop,
            Phase.READOUT: loop + self.cycles_per_step,
        }
        self.length = self.starts[Phase.READOUT] + readout + _STATUS

    def _phase(self, phase: Phase) -> list[Task]:
        return _by_urgency([task for task in self.tasks if task.phase == phase])

    def _stretch(self, phase: Phase, multipliers: int) -> int:
        timeline = _Timeline(multipliers)
        for task in self._phase(phase):
            timeline.place(task)
        return timeline.end

    def _loop(self) -> tuple[int, int]:
        timeline = _Timeline(self.budget.multipliers)
        for task in self._phase(Phase.TEST):
            timeline.place(task)
        tests = [t.times[-1] + t.latency for t in self.tasks if isinstance(t, Unit) and t.alarm == Alarm.MOVING]
        decision = max(2, max(tests, default=0) + (len(tests) > FLAG_FAN_IN), timeline.end - FETCH)
        updates = self._phase(Phase.UPDATE)
        commits = [task for task in updates if isinstance(task, Unit) and task.commits]
        for task in updates:
            if not (isinstance(task, Unit) and task.commits):
                timeline.place(task)
        before = None
        while before != (before := [unit.times for unit in commits]):  # A write waits for the reads of other writers.
            for unit in commits:
                timeline.place_unit(unit, decision + FETCH + 1)
        return timeline.end, decision

    @property
    def multipliers(self) -> int:
        """How many lanes the core has."""
        placed = [task for task in self.tasks if isinstance(task, Products)]
        return len({task.first_lane + lane for task in placed for lane in range(len(task.banks))})

    @property
    def multiplications(self) -> int:
        """Passes through a multiplier in one step."""
        looping = [t for t in self.tasks if isinstance(t, Products) and t.phase in (Phase.TEST, Phase.UPDATE)]
        return sum(b != 0 for task in looping for beat in task.beats for cycle in beat.b for b in cycle)

    @property
    def bound(self) -> float:
        """Multiplications over multipliers, plus the pipeline's depth: the longest chain through one step if
        each sum of products took its operands in one cycle."""
        ready: dict[int, int] = defaultdict(int)
        depth = 0
        for task in self.tasks:
            if task.phase in (Phase.TEST, Phase.UPDATE):
                own = (
                    task.latency
                    if isinstance(task, Unit)
                    else task.bus_depth + task.beats[0].latency - len(task.beats[0].levels)
                )
                end = own + max((ready[operand.slot] for operand in operands_of(task)), default=0)
                ready |= dict.fromkeys(_outputs(task), end)
                depth = max(depth, end)
        return self.multiplications / max(self.multipliers, 1) + depth

    def cycles(self, steps: int) -> int:
        """Clock edges from the one that takes `start` to the one that raises `done`."""
        return self.length + (steps - 1) * self.cycles_per_step + self.decision + 2 * FETCH
