"""A flow's scheduled program as hardware."""

from __future__ import annotations

from dataclasses import replace

from optigate.fixedpoint.flows.program import Program
from optigate.hdl import verilog
from optigate.hdl.hardware import Hardware, Logic, Probe
from optigate.hdl.interface import Interface
from optigate.support.errors import OptigateError

from .core.core import Core
from .core.interleaved import Interleaved, RingPlan
from .schedule.products import Budget
from .schedule.schedule import Schedule


def flow_hardware(schedule: Schedule, interface: Interface) -> Hardware:
    per_step = schedule.cycles(1) if interface.streams else schedule.cycles_per_step
    return Hardware(
        interface=interface,
        top=interface.top,
        multipliers=schedule.multipliers,
        cycles_per_step=per_step,
        overhead=schedule.cycles(1) - per_step,
        warm_starts=not schedule.program.always_cold,
    )


def flow_logic(schedule: Schedule, interface: Interface) -> Logic:
    core = Core(schedule, interface)

    def probes() -> tuple[Probe, ...]:
        entries = [f"{state.name}[{index}]" for state in schedule.program.states for index in range(len(state.slots))]
        return tuple((entry, *probe) for entry, probe in zip(entries, core.probes, strict=True))

    return Logic(core, probes)


def generate_interleaved(
    program: Program, interface: Interface, budget: Budget, stages: int, header: str = ""
) -> tuple[str, Hardware]:
    """The Verilog of an interleaved core with at least that many stages, and what is known of it."""
    plan = RingPlan.of(program, budget.bits)
    if plan.multipliers > budget.multipliers:
        raise OptigateError(
            f"interleaving needs {plan.multipliers} multipliers, one for each {budget.bits}-bit part of every product, "
            f"and the budget is {budget.multipliers}; raise --multipliers"
        )
    ring = Interleaved(plan, interface, stages)
    text = verilog.file_of(verilog.module(ring, interface.top), header=header)
    return text, Hardware(
        interface=replace(interface, interleave=ring.stages),
        top=interface.top,
        bus="interleaved",
        multipliers=plan.multipliers,
        cycles_per_step=ring.stages,
        overhead=ring.overhead,
    )
