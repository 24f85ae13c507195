"""The ports of a core's top module, whatever its way in."""

from __future__ import annotations

from typing import Any, NamedTuple

from amaranth import Shape
from amaranth.lib.wiring import In, Out, Signature

from optigate.hdl.bus.axi_lite import axi_lite_members
from optigate.hdl.bus.axi_stream import axi_stream_members
from optigate.hdl.bus.spi import spi_members

from .hardware import Hardware
from .interface import Interface
from .ports import core_members, stream_members


class TopPort(NamedTuple):
    name: str
    is_output: bool
    width: int


def _tagged_streams(interface: Interface) -> dict[str, Any]:
    return stream_members(interface, tagged=True)


_MEMBERS = {
    "none": core_members,
    "axi-lite": axi_lite_members,
    "axi-stream": axi_stream_members,
    "spi": spi_members,
    "stream": stream_members,
    "interleaved": _tagged_streams,
}


def top_ports(hardware: Hardware) -> list[TopPort]:
    """The clock first, and then the reset."""
    clocking = ("aclk", "aresetn") if hardware.bus.startswith("axi") else ("clk", "rst")
    signature = Signature(dict.fromkeys(clocking, In(1)) | _MEMBERS[hardware.bus](hardware.interface))
    return [
        TopPort("_".join(path), member.flow == Out, Shape.cast(member.shape).width)
        for path, member in signature.members.flatten()
        if member.is_port
    ]
