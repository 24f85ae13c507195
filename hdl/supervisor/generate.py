"""A supervisor and its solver as hardware."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass

from optigate.fixedpoint.supervisor.program import Supervisor
from optigate.hdl.flows.estimate import Cost, estimate
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.hardware import Hardware, Logic
from optigate.hdl.interface import COUNT_BITS, Interface

from .core import SOLVER, SupervisedCore
from .sequencer import Phases

_SEQUENCER_LUTS = 70  # With the timer, and the multiplexers of the status and the steps.


@dataclass(frozen=True, kw_only=True)
class SupervisedHardware(Hardware):
    """`most_steps` is the step limit that the deadline leaves to a solver whose cycles follow from its steps."""

    phases: Phases
    most_steps: int | None

    def cycles(self, steps: int) -> int:
        uncut = super().cycles(steps)
        return min(uncut, self.phases.deadline or uncut)


def most_steps(solver: Hardware, phases: Phases) -> int | None:
    if phases.deadline is None or not solver.exact_cycles:
        return None
    return min((phases.deadline - phases.overhead - solver.overhead) // solver.cycles_per_step, (1 << COUNT_BITS) - 1)


def supervised_hardware(
    solver: Hardware, schedules: Mapping[str, Schedule], phases: Phases, interface: Interface, *, keeps: bool
) -> SupervisedHardware:
    waiting = max(phases.law - solver.cycles(1), 0)  # For the fallback, after the shortest solve.
    return SupervisedHardware(
        interface=interface,
        top=interface.top,
        multipliers=solver.multipliers + sum(schedule.multipliers for schedule in schedules.values()),
        cycles_per_step=solver.cycles_per_step,
        overhead=solver.overhead + phases.overhead + waiting,
        exact_cycles=solver.exact_cycles and not waiting,
        warm_starts=solver.warm_starts or keeps,
        phases=phases,
        most_steps=most_steps(solver, phases),
    )


def supervised_logic(
    supervisor: Supervisor, schedules: Mapping[str, Schedule], solver: Logic, hardware: SupervisedHardware
) -> Logic:
    core = SupervisedCore(
        supervisor, schedules, hardware.phases, solver.component, hardware.interface, hardware.most_steps
    )
    return Logic(core, lambda: tuple((entry, f"{SOLVER}.{path}", row) for entry, path, row in solver.probes()))


def with_supervisor(solver: Cost, supervisor: Supervisor, schedules: Mapping[str, Schedule]) -> Cost:
    """A kept bit takes a multiplexer, and so does an output's if the fallback is computed."""
    chosen = supervisor.kept + (supervisor.outputs if supervisor.law else ())
    own = Cost(0, _SEQUENCER_LUTS + sum(vector.bits for vector in chosen))
    parts = [solver, own, *map(estimate, schedules.values())]
    return Cost(*map(sum, zip(*map(astuple, parts), strict=True)))
