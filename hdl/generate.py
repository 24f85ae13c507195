"""From a core's logic to a Verilog file, with the chosen way in."""

from __future__ import annotations

from dataclasses import replace

from optigate.hdl.bus import table
from optigate.support.errors import OptigateError, unknown

from . import verilog
from .hardware import Hardware, Logic
from .interface import Interface

BUSES = ("none", *table.BUSES)
_MOST_STAGES = 128  # Half the tags, so that the cases in the set-up and the read-out have tags too.


def package(logic: Logic, hardware: Hardware, bus: str = "none", header: str = "") -> tuple[str, Hardware]:
    """The Verilog of a core with the wrapper for `bus`, and `hardware` with what is then known of it.

    `header` is plain text for the comment at the top of the file.
    """
    interface = with_bus(hardware.interface, bus)
    top = interface.top
    modules = [verilog.module(logic.component, top, paths=lambda: [path for _, path, _ in logic.probes()])]
    if wrapper := table.wrapper_for(bus, interface):
        top, bus = wrapper.top(interface), wrapper.bus
        modules.append(wrapper.verilog(interface))
    known = replace(hardware, interface=interface, top=top, bus=bus, probes=logic.probes())
    return verilog.file_of(*modules, header=header), known


def with_bus(interface: Interface, bus: str) -> Interface:
    """The interface of a core that is built now with this bus."""
    return replace(interface, spi_exchange=bus == "spi")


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
