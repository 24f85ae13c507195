"""The static schedule: what every unit and lane does in each cycle.

The core runs the set-up, then the loop, then the read-out. The loop's stop test comes first; a stop
leaves the loop before any state is written.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

from optigate.fixedpoint.flows.program import Program
from optigate.reference.flows.simulate.step import LOOP, Phase

from .mapping import Mapping, map_program
from .placement import FETCH, Loop, place_loop, place_once, read_out_early
from .products import Budget
from .spreading import choose_spreads
from .sums import Spreads
from .tasks import Products, Task, Unit, operands_of, results_of

_FIRST_ADDRESS = 1  # The word at address 0 does nothing, and is in force while the core is idle.
_STATUS_CYCLES = 2  # To gather the flags into the status.


def _readout_cycles(mapping: Mapping, loop: Loop, lanes: int) -> int:
    """Place the read-out, and give its cycles with those of the status.

    Without any work, the flags are gathered while the words of the last step are still in force.
    """
    if cycles := place_once(mapping, Phase.READOUT, lanes):
        return cycles + _STATUS_CYCLES
    flagged = [task for task in mapping.tasks if isinstance(task, Unit) and task.phase == Phase.TEST]
    early = bool(flagged) and all(unit.times[-1] + unit.latency < loop.last_cycles for unit in flagged)
    return _STATUS_CYCLES - early


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """A program's tasks with their cycles. `Schedule.of` makes one.

    Attributes:
        starts: The address in the control store at which each phase begins.
        length: The words in the control store.
        decision: The cycle of a step in which the stop test decides.
        tail: The last cycles of a step, which run during the first of the next and end before its decision.
    """

    program: Program
    budget: Budget
    mapping: Mapping
    starts: dict[Phase, int]
    length: int
    cycles_per_step: int
    decision: int
    tail: int

    @staticmethod
    def of(program: Program, budget: Budget) -> Schedule:
        """Map `program` onto units and lanes, and place them in time."""
        # A stream makes one step at a time, and a pivot's sign is needed early in the next step.
        overlaps = bool(program.residuals) and not len(program.pivots)

        def cycles_with(spreads: Spreads) -> int:
            return place_loop(map_program(program, budget, spreads), budget.multipliers, overlaps=overlaps).period

        mapping = map_program(program, budget, {})
        if spreads := choose_spreads(mapping, cycles_with):
            mapping = map_program(program, budget, spreads)
        loop = place_loop(mapping, budget.multipliers, overlaps=overlaps)
        if program.residuals:
            read_out_early(mapping, loop)
        used = [task.first_lane + len(task.banks) for task in mapping.tasks if isinstance(task, Products)]
        lanes = max([mapping.once_multipliers, *used])
        loop_start = _FIRST_ADDRESS + place_once(mapping, Phase.SETUP, lanes)
        readout_start = loop_start + loop.period
        return Schedule(
            program=program,
            budget=budget,
            mapping=mapping,
            starts={
                Phase.SETUP: _FIRST_ADDRESS,
                Phase.TEST: loop_start,
                Phase.UPDATE: loop_start,
                Phase.READOUT: readout_start,
            },
            length=readout_start + _readout_cycles(mapping, loop, lanes),
            cycles_per_step=loop.period,
            decision=loop.decision,
            tail=loop.tail,
        )

    @property
    def tasks(self) -> list[Task]:
        return self.mapping.tasks

    def later(self, address: int, cycles: int) -> int:
        """The address that is in force `cycles` after `address`, going round the loop."""
        loop = self.starts[Phase.TEST]
        if loop <= address < self.starts[Phase.READOUT]:
            return loop + (address - loop + cycles) % self.cycles_per_step
        return address + cycles

    def address(self, phase: Phase, time: int) -> int:
        """The address of the control word for a phase's cycle `time`."""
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
                if isinstance(task, Unit):
                    own = task.latency
                else:
                    own = task.bus_depth + task.beats[0].latency - len(task.beats[0].levels)
                end = own + max((ready[operand.slot] for operand in operands_of(task)), default=0)
                ready |= dict.fromkeys(results_of(task), end)
                depth = max(depth, end)
        return self.multiplications / max(self.multipliers, 1) + depth

    def cycles(self, steps: int) -> int:
        """Clock edges from the one that takes `start` to the one that raises `done`."""
        return self.length + (steps - 1) * self.cycles_per_step + self.decision + 2 * FETCH
