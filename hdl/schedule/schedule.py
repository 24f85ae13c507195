"""The static schedule: list scheduling by critical path, under the multiplier budget.

The program runs the set-up, then the loop, then the read-out. The loop's stop test comes first; a stop
leaves the loop before any state is written.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from optigate.fixedpoint.program import Program
from optigate.reference.simulate.step import LOOP, Phase

from .mapping import Mapping, operands_of
from .products import Budget
from .tasks import Alarm, Products, Task, Unit
from .timeline import Timeline

FETCH = 2  # Cycles from the program counter to its control word.
FLAG_FAN_IN = 16  # More flags than this are gathered in two stages.
_STATUS = 2  # Cycles to gather the flags into the status.


class _Loop(NamedTuple):
    period: int
    decision: int
    tail: int


def _outputs(task: Task) -> list[int]:
    if isinstance(task, Products):
        return [slot for bank in task.banks for slot in bank.slots]
    return task.bank.slots if task.bank and not task.commits else []


def _paths(tasks: Sequence[Task]) -> tuple[dict[Task, int], dict[int, int]]:
    """The longest path from each task, and from each slot that is read, to the end of them all."""
    needed: dict[int, int] = defaultdict(int)
    heights: dict[Task, int] = {}
    for task in reversed(tasks):
        own = task.latency if isinstance(task, Unit) else task.bus_depth + sum(b.latency for b in task.beats)
        heights[task] = own + max((needed[slot] for slot in _outputs(task)), default=0)
        for operand in operands_of(task):
            needed[operand.slot] = max(needed[operand.slot], heights[task])
    return heights, needed


class Schedule:
    """Gives every task its cycles. `starts` is where each phase begins in the program; address 0 is idle.

    The last `tail` cycles of a step run during the first of the next, and end before its `decision`.
    """

    def __init__(self, program: Program, budget: Budget) -> None:
        self.program, self.budget, self.mapping = program, budget, Mapping(program, budget)
        self.tasks = self.mapping.tasks
        self.cycles_per_step, self.decision, self.tail = self._loop()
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

    @staticmethod
    def of(program: Program, budget: Budget) -> Schedule:
        """Map `program` onto units and lanes, and place them in time."""
        return Schedule(program, budget)

    def _phase(self, phase: Phase) -> list[Task]:
        """Longest remaining path first, which also puts producers before consumers."""
        heights, _ = _paths(tasks := [task for task in self.tasks if task.phase == phase])
        return sorted(tasks, key=lambda task: -heights[task])

    def _stretch(self, phase: Phase, multipliers: int) -> int:
        timeline = Timeline(multipliers, apart=self.mapping.folding.streamed)
        for task in self._phase(phase):
            timeline.place(task)
        return timeline.end

    def _loop(self) -> _Loop:
        """A state that is written last and needed late, as a multiplier often is, may be read a little later."""
        plain, looping = self._step({}), [task for task in self.tasks if task.phase in LOOP]
        if not self._overlaps or plain.tail:
            return plain
        heights, needed = _paths(looping)
        written = {
            slot: time + unit.latency
            for unit in looping
            if isinstance(unit, Unit) and unit.bank and unit.commits
            for slot, time in zip(unit.bank.slots, unit.times, strict=True)
        }
        longest = max(heights.values())
        period = max(time - longest + needed[slot] for slot, time in written.items())
        if period >= plain.period:
            return plain
        eased = self._step({slot: time - period for slot, time in written.items() if time > period})
        return eased if eased.period < plain.period else self._step({})

    @property
    def _overlaps(self) -> bool:
        """A stream makes one step at a time, and a pivot's sign is needed early in the next step."""
        return bool(self.program.residuals) and not len(self.program.pivots)

    def _step(self, waits: dict[int, int]) -> _Loop:
        """Place the loop's tasks, with the states in `waits` unread until their times."""
        timeline = Timeline(self.budget.multipliers, apart=self.mapping.folding.streamed, waits=waits)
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
        period = max(timeline.shortest_period(), decision + FETCH + 2) if self._overlaps else timeline.end
        # The decision may wait for the tail, for as long as that delays no write of its own step.
        latest = min(period - 1, *(unit.times[0] for unit in commits)) - FETCH - 1
        tail = max(0, min(timeline.end - period, latest))
        return _Loop(timeline.end - tail, max(decision, tail), tail)

    def later(self, address: int, cycles: int) -> int:
        """The address that is in force `cycles` after `address`, going round the loop."""
        loop = self.starts[Phase.TEST]
        if loop <= address < self.starts[Phase.READOUT]:
            return loop + (address - loop + cycles) % self.cycles_per_step
        return address + cycles

    def address(self, phase: Phase, time: int) -> int:
        return self.starts[phase] + (time % self.cycles_per_step if phase in LOOP else time)

    @property
    def multipliers(self) -> int:
        """How many lanes the core has."""
        placed = [task for task in self.tasks if isinstance(task, Products)]
        return len({task.first_lane + lane for task in placed for lane in range(len(task.banks))})

    @property
    def multiplications(self) -> int:
        """Passes through a multiplier in one step."""
        looping = [t for t in self.tasks if isinstance(t, Products) and t.phase in LOOP]
        return sum(b != 0 for task in looping for beat in task.beats for cycle in beat.b for b in cycle)

    @property
    def bound(self) -> float:
        """Multiplications over multipliers, plus the pipeline's depth: the longest chain through one step if
        each sum of products took its operands in one cycle."""
        ready: dict[int, int] = defaultdict(int)
        depth = 0
        for task in self.tasks:
            if task.phase in LOOP:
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
