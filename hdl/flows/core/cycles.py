"""Words for the cycles of a schedule, for names and comments in the Verilog."""

from __future__ import annotations

from collections import Counter

from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.flows.schedule.tasks import Products, Task, Unit
from optigate.hdl.flows.units.kernels import COPY
from optigate.reference.flows.simulate.step import Phase

PHASE_NAMES = {Phase.SETUP: "setup", Phase.TEST: "step", Phase.UPDATE: "step", Phase.READOUT: "readout"}


def cycle_names(schedule: Schedule) -> list[str]:
    """For each address of the control store, its phase and its cycle there, as in "step 4"."""
    names = ["idle"]
    for address in range(1, schedule.length):
        started = [phase for phase in Phase if schedule.starts[phase] <= address]
        names.append(f"{PHASE_NAMES[started[-1]]} {address - schedule.starts[started[-1]]}")
    return names


def cycle_contents(schedule: Schedule) -> list[str]:
    """For each address of the control store, the work that takes its operands then."""
    work = [Counter[str]() for _ in range(schedule.length)]
    for task in schedule.tasks:
        if isinstance(task, Unit):
            for time in task.times:
                work[schedule.address(task.phase, time)][f"{kind_of(task).replace('_', ' ')} {task.name}"] += 1
            continue
        for beat in task.beats:
            for offset, factors in enumerate(beat.b):
                address = schedule.address(task.phase, beat.time + offset)
                work[address][f"product for {task.name}"] += sum(factor != 0 for factor in factors)
    work[schedule.address(Phase.TEST, schedule.decision)]["stop test decides"] += 1
    work[-1]["done rises"] += 1
    return [", ".join(what + f" (x{n})" * (n > 1) for what, n in counts.items() if n) for counts in work]


def kind_of(unit: Unit) -> str:
    return "copy" if unit.kernel is COPY else unit.kernel.kind


def remark_on(task: Task) -> str:
    """Which node a task computes, and when."""
    times = [beat.time for beat in task.beats] if isinstance(task, Products) else task.times
    first = min(times)
    last = max(times)
    cycles = f"cycle {first}" if first == last else f"cycles {first} to {last}"
    return f"{task.name}, from {PHASE_NAMES[task.phase]} {cycles}"
