"""List scheduling by critical path: gives the tasks of each phase their cycles, under the multiplier budget."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from optigate.reference.flows.simulate.step import LOOP, Phase

from .mapping import Mapping
from .tasks import Alarm, Task, Unit, operands_of, results_of, together
from .timeline import Timeline

FETCH = 2  # Cycles from the program counter to its control word.
FLAG_FAN_IN = 16  # More flags than this are gathered in two stages.
_FIRST_DECISION = 2  # The step count and the last step's flags take this many cycles to reach the sequencer.


class Loop(NamedTuple):
    """The timing of a step. Its last `tail` cycles run during the first of the next, and end before its `decision`."""

    period: int
    decision: int
    tail: int

    @property
    def last_cycles(self) -> int:
        """The cycles of the step that is left: up to its decision, and those whose words are already fetched then."""
        return self.decision + FETCH + 1


def _own_cycles(task: Task) -> int:
    return task.latency if isinstance(task, Unit) else task.bus_depth + sum(beat.latency for beat in task.beats)


def _paths(tasks: Sequence[Task]) -> tuple[dict[Task, int], dict[int, int]]:
    """The longest path from each task, and from each slot that is read, to the end of them all."""
    from_slot: dict[int, int] = defaultdict(int)
    from_task: dict[Task, int] = {}
    for group in reversed(together(tasks)):
        after = max((from_slot[slot] for task in group for slot in results_of(task)), default=0)
        length = max(map(_own_cycles, group)) + after
        for task in group:
            from_task[task] = length
            for operand in operands_of(task):
                from_slot[operand.slot] = max(from_slot[operand.slot], length)
    return from_task, from_slot


def _by_urgency(mapping: Mapping, phase: Phase) -> list[Task]:
    """Longest remaining path first, which also puts producers before consumers."""
    tasks = [task for task in mapping.tasks if task.phase == phase]
    lengths, _ = _paths(tasks)
    return sorted(tasks, key=lambda task: -lengths[task])


def place_once(mapping: Mapping, phase: Phase, multipliers: int) -> int:
    """Place the set-up or the read-out, and give its cycles."""
    timeline = Timeline(multipliers, apart=mapping.streamed)
    timeline.place(_by_urgency(mapping, phase))
    return timeline.end


def place_loop(mapping: Mapping, multipliers: int, *, overlaps: bool) -> Loop:
    """Place the stop test and the update. With `overlaps`, a step may begin before the one before has ended.

    A state that is written last and needed late, as a Lagrange multiplier often is, may be read a little later.
    """
    plain = _place_step(mapping, multipliers, overlaps, {})
    if not overlaps or plain.tail:
        return plain
    looping = [task for task in mapping.tasks if task.phase in LOOP]
    from_task, from_slot = _paths(looping)
    written = {
        slot: time + unit.latency
        for unit in looping
        if isinstance(unit, Unit) and unit.bank and unit.commits
        for slot, time in zip(unit.bank.slots, unit.times, strict=True)
    }
    longest = max(from_task.values())
    period = max(time - longest + from_slot[slot] for slot, time in written.items())
    if period >= plain.period:
        return plain
    waits = {slot: time - period for slot, time in written.items() if time > period}
    eased = _place_step(mapping, multipliers, overlaps, waits)
    if eased.period < plain.period:
        return eased
    return _place_step(mapping, multipliers, overlaps, {})


def _place_step(mapping: Mapping, multipliers: int, overlaps: bool, waits: dict[int, int]) -> Loop:
    """Place the loop's tasks, with the states in `waits` unread until their times."""
    timeline = Timeline(multipliers, apart=mapping.streamed, waits=waits)
    timeline.place(_by_urgency(mapping, Phase.TEST))
    decision = max(_FIRST_DECISION, _test_cycles(mapping), timeline.end - FETCH)
    updates = _by_urgency(mapping, Phase.UPDATE)
    commits = [task for task in updates if isinstance(task, Unit) and task.commits]
    timeline.place([task for task in updates if not (isinstance(task, Unit) and task.commits)])
    _place_commits(timeline, commits, earliest=decision + FETCH + 1)
    period = max(timeline.shortest_period(), decision + FETCH + 2) if overlaps else timeline.end
    # The decision may wait for the tail, for as long as that delays no write of its own step.
    latest = min(period - 1, *(unit.times[0] for unit in commits)) - FETCH - 1
    tail = max(0, min(timeline.end - period, latest))
    return Loop(timeline.end - tail, max(decision, tail), tail)


def read_out_early(mapping: Mapping, loop: Loop) -> None:
    """Move the units of the read-out into every step, as far as they end within the step that is left.

    They share no hardware with the loop, and the last of their runs gives the answer.
    """
    ready = {slot: loop.tail for banks in mapping.states.values() for bank in banks for slot in bank.slots}
    for task in mapping.tasks:
        if task.phase == Phase.TEST and isinstance(task, Unit):
            ready |= {slot: time + task.latency for slot, time in zip(results_of(task), task.times, strict=False)}
        elif task.phase != Phase.SETUP:
            ready |= dict.fromkeys(results_of(task), loop.last_cycles)
    for unit in _by_urgency(mapping, Phase.READOUT):
        if isinstance(unit, Unit) and len(unit.rows) == 1:
            time = max((ready.get(operand.slot, 0) for operand in operands_of(unit)), default=0)
            if time + unit.latency <= loop.last_cycles:
                unit.phase = Phase.TEST
                unit.times = [time]
                ready |= dict.fromkeys(results_of(unit), time + unit.latency)


def _test_cycles(mapping: Mapping) -> int:
    """When the flags of the stop test are gathered."""
    ends = [t.times[-1] + t.latency for t in mapping.tasks if isinstance(t, Unit) and t.alarm == Alarm.MOVING]
    return max(ends, default=0) + (len(ends) > FLAG_FAN_IN)


def _place_commits(timeline: Timeline, commits: list[Unit], earliest: int) -> None:
    """A state's write waits for the reads of the other writers, so they are placed until none moves."""
    while True:
        before = [unit.times for unit in commits]
        for unit in commits:
            timeline.place_unit(unit, earliest)
        if before == [unit.times for unit in commits]:
            return
