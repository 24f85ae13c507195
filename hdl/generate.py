"""From a program to a Verilog file, with the chosen way in."""

from __future__ import annotations

from dataclasses import dataclass, replace

from optigate.fixedpoint.flows.program import Program
from optigate.hdl.bus.axi_lite import AxiLite
from optigate.hdl.bus.axi_stream import AxiStream
from optigate.hdl.bus.spi import Spi
from optigate.hdl.bus.streams import Tracking
from optigate.hdl.flows.core.core import Core
from optigate.hdl.flows.core.interleaved import Interleaved, RingPlan
from optigate.hdl.flows.schedule.products import Budget
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.support.errors import OptigateError, unknown

from . import verilog
from .component import Component
from .interface import Interface

BUSES = ("none", "axi-lite", "axi-stream", "spi")
_WRAPPERS = {"spi": Spi, "axi-lite": AxiLite, "axi-stream": AxiStream, "stream": Tracking}
_MOST_STAGES = 128  # Half the tags, so that the cases in the set-up and the read-out have tags too.

Probe = tuple[str, str, int | None]
"""Where the bench finds one entry of the state: the entry's name, its signal, and the row if that is a memory.

A signal inside a submodule has a dotted path, such as `lane_3.value`.
"""


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """What is known of a core's Verilog file. `bus` is one of `BUSES`, or `stream` or `interleaved`.

    A solve of n steps takes `overhead` + n·`cycles_per_step` cycles, or at most that many without `exact_cycles`.
    Without `warm_starts` the core ignores its `warm` input.
    """

    interface: Interface
    top: str
    bus: str
    multipliers: int
    cycles_per_step: int
    overhead: int
    probes: tuple[Probe, ...] = ()
    exact_cycles: bool = True
    warm_starts: bool = True

    def cycles(self, steps: int) -> int:
        return self.overhead + steps * self.cycles_per_step


@dataclass(frozen=True, kw_only=True)
class FinishedCore:
    """A core of any kind with the ports of `core_members`, ready to be written. See `Hardware` for its timing.

    `header` is plain text for the comment at the top of the file.
    """

    component: Component
    interface: Interface
    multipliers: int
    cycles_per_step: int
    overhead: int
    probes: tuple[Probe, ...] = ()
    exact_cycles: bool = True
    warm_starts: bool = True
    header: str = ""


def package(core: FinishedCore, bus: str) -> tuple[str, Hardware]:
    """The Verilog of `core` with the wrapper for `bus`, and what is known of it."""
    interface = core.interface
    top = interface.top
    modules = [verilog.module(core.component, top, paths=[path for _, path, _ in core.probes])]
    if bus == "none" and interface.streams:
        bus = "stream"
    if bus != "none":
        top = f"{top}_{bus.replace('-', '_')}"
        modules.append(verilog.module(_WRAPPERS[bus](interface), top, axi=bus.startswith("axi")))
    return verilog.file_of(*modules, header=core.header), Hardware(
        interface=interface,
        top=top,
        bus=bus,
        multipliers=core.multipliers,
        cycles_per_step=core.cycles_per_step,
        overhead=core.overhead,
        probes=core.probes,
        exact_cycles=core.exact_cycles,
        warm_starts=core.warm_starts,
    )


def check_options(bus: str, interleave: int | None, streams: bool) -> None:
    """Refuse a way in that no core has. `streams` tells whether the problem is time-varying."""
    if bus not in BUSES:
        raise unknown("bus", bus, BUSES)
    if interleave is None:
        return
    if not isinstance(interleave, int) or not 1 <= interleave <= _MOST_STAGES:
        raise OptigateError(f"interleave must be a whole number from 1 to {_MOST_STAGES}, found {interleave!r}")
    if streams or bus != "none":
        raise OptigateError(
            "an interleaved core has its own streams; it suits neither --bus nor a time-varying problem"
        )


def generate(schedule: Schedule, interface: Interface, bus: str = "none", header: str = "") -> tuple[str, Hardware]:
    """The Verilog of a scheduled core, and what is known of it."""
    per_step = schedule.cycles(1) if interface.streams else schedule.cycles_per_step
    core = Core(schedule, interface)
    finished = FinishedCore(
        component=core,
        interface=interface,
        multipliers=schedule.multipliers,
        cycles_per_step=per_step,
        overhead=schedule.cycles(1) - per_step,
        warm_starts=not schedule.program.always_cold,
        header=header,
    )
    text, hardware = package(finished, bus)
    entries = [f"{state.name}[{index}]" for state in schedule.program.states for index in range(len(state.slots))]
    probes = tuple((entry, *probe) for entry, probe in zip(entries, core.probes, strict=True))
    return text, replace(hardware, probes=probes)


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
