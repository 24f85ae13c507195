"""From a program to a Verilog file, with the chosen way in."""

from __future__ import annotations

from dataclasses import dataclass, replace

from optigate.fixedpoint.program import Program
from optigate.hdl.bus.axi_lite import AxiLite
from optigate.hdl.bus.axi_stream import AxiStream
from optigate.hdl.bus.streams import Tracking
from optigate.hdl.core.core import Core
from optigate.hdl.core.interleaved import Interleaved
from optigate.hdl.schedule.products import Budget
from optigate.hdl.schedule.schedule import Schedule
from optigate.reference.support.errors import OptigateError, unknown

from . import verilog
from .component import Component
from .interface import Interface

BUSES = ("none", "axi-lite", "axi-stream")
_WRAPPERS = {"axi-lite": AxiLite, "axi-stream": AxiStream, "stream": Tracking}
_MOST_STAGES = 128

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
    modules = [verilog.module(core.component, top)]
    if bus == "none" and interface.streams:
        bus = "stream"
    if bus != "none":
        top = f"{top}_{bus.replace('-', '_')}"
        modules.append(verilog.module(_WRAPPERS[bus](interface), top, axi=bus != "stream"))
    return verilog.file_of(*modules), Hardware(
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
    if bus not in BUSES:
        raise unknown("bus", bus, BUSES)
    if interleave is not None and (not isinstance(interleave, int) or not 1 <= interleave <= _MOST_STAGES):
        raise OptigateError(f"interleave must be a whole number from 1 to {_MOST_STAGES}, found {interleave!r}")
    if (interleave or 1) > 1 and (streams or bus != "none"):
        raise OptigateError(
            "an interleaved core has its own streams; it suits neither --bus nor a time-varying problem"
        )


def generate(program: Program, interface: Interface, budget: Budget, bus: str, interleave: int) -> tuple[str, Hardware]:
    if interleave > 1:
        ring = Interleaved(program, interface, interleave)
        text = verilog.module(ring, interface.top)
        if ring.multipliers > budget.multipliers:
            raise OptigateError(
                f"interleaving needs a multiplier for each of {ring.multipliers} products, and the budget is "
                f"{budget.multipliers}; raise --multipliers"
            )
        return verilog.file_of(text), Hardware(
            interface=replace(interface, interleave=ring.stages),
            top=interface.top,
            bus="interleaved",
            multipliers=ring.multipliers,
            cycles_per_step=ring.stages,
            overhead=ring.overhead,
        )
    schedule = Schedule.of(program, budget)
    modules = [verilog.module(core := Core(schedule, interface), top := interface.top)]
    if (bus := "stream" if bus == "none" and interface.streams else bus) != "none":
        top = f"{top}_{bus.replace('-', '_')}"
        modules.append(verilog.module(_WRAPPERS[bus](interface), top, axi=bus != "stream"))
    entries = [f"{state.name}[{i}]" for state in program.states for i in range(len(state.slots))]
    per_step = schedule.cycles(1) if interface.streams else schedule.cycles_per_step
    return verilog.file_of(*modules), Hardware(
        interface=interface,
        top=top,
        bus=bus,
        multipliers=schedule.multipliers,
        cycles_per_step=per_step,
        overhead=schedule.cycles(1) - per_step,
        probes=tuple((entry, *probe) for entry, probe in zip(entries, core.probes, strict=True)),
    )
