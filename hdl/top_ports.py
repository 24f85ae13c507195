"""The ports of a core's top module, whatever its way in."""

from __future__ import annotations

from typing import NamedTuple

from amaranth import Shape
from amaranth.lib.wiring import In, Out, Signature

from optigate.hdl.bus.table import WRAPPERS

from .hardware import Hardware
from .ports import core_members, stream_members


class TopPort(NamedTuple):
    name: str
    is_output: bool
    width: int


def top_ports(hardware: Hardware) -> list[TopPort]:
    """The clock first, and then the reset."""
    interface = hardware.interface
    wrapper = WRAPPERS.get(hardware.bus)
    if wrapper:
        members = wrapper.members(interface)
    else:
        members = stream_members(interface, tagged=True) if interface.interleave else core_members(interface)
    clocking = ("aclk", "aresetn") if wrapper and wrapper.axi else ("clk", "rst")
    signature = Signature(dict.fromkeys(clocking, In(1)) | members)
    return [
        TopPort("_".join(path), member.flow == Out, Shape.cast(member.shape).width)
        for path, member in signature.members.flatten()
        if member.is_port
    ]
