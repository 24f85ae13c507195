"""From a core's logic to a Verilog file, with the chosen way in."""

from __future__ import annotations

from dataclasses import replace

from optigate.hdl.bus.axi_lite import AxiLite
from optigate.hdl.bus.axi_stream import AxiStream
from optigate.hdl.bus.spi import Spi
from optigate.hdl.bus.streams import Tracking
from optigate.support.errors import OptigateError, unknown

from . import verilog
from .hardware import Hardware, Logic

BUSES = ("none", "axi-lite", "axi-stream", "spi")
_WRAPPERS = {"spi": Spi, "axi-lite": AxiLite, "axi-stream": AxiStream, "stream": Tracking}
_MOST_STAGES = 128  # Half the tags, so that the cases in the set-up and the read-out have tags too.


def package(logic: Logic, hardware: Hardware, bus: str = "none", header: str = "") -> tuple[str, Hardware]:
    """The Verilog of a core with the wrapper for `bus`, and `hardware` with what is then known of it.

    `header` is plain text for the comment at the top of the file.
    """
    interface = hardware.interface
    top = interface.top
    modules = [verilog.module(logic.component, top, paths=lambda: [path for _, path, _ in logic.probes()])]
    if bus == "none" and interface.streams:
        bus = "stream"
    if bus != "none":
        top = f"{top}_{bus.replace('-', '_')}"
        modules.append(verilog.module(_WRAPPERS[bus](interface), top, axi=bus.startswith("axi")))
    return verilog.file_of(*modules, header=header), replace(hardware, top=top, bus=bus, probes=logic.probes())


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
