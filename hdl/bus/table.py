"""The buses. A new one is a `Wrapper` in this list, with a driver for the bench and a section of the datasheet."""

from __future__ import annotations

from optigate.hdl.interface import Interface

from .axi_lite import AxiLite
from .axi_stream import AxiStream
from .spi import Spi
from .streams import Tracking
from .wishbone import Wishbone
from .wrapper import Wrapper

BUSES: dict[str, type[Wrapper]] = {wrapper.bus: wrapper for wrapper in (AxiLite, AxiStream, Spi, Wishbone)}
WRAPPERS: dict[str, type[Wrapper]] = BUSES | {Tracking.bus: Tracking}


def wrapper_for(bus: str, interface: Interface) -> type[Wrapper] | None:
    """What `--bus` puts around a core. With `none`, a tracking core still gets its streams."""
    return BUSES.get(bus, Tracking if interface.streams else None)


def has_registers(bus: str) -> bool:
    """Whether the C driver can reach a core that has this way in."""
    return bus in BUSES and BUSES[bus].has_registers
