"""The part of the SPI port that runs on SCK, and its crossing into the core's clock."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, ClockDomain, Module, Signal
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component

LEAST_PERIOD = 1
"""Cycles of the core's clock in one of SCK. A reply is ready five cycles after a byte, and taken eight bits later."""
SYNCHRONISER = {
    "ASYNC_REG": "TRUE",  # Vivado
    "altera_attribute": "-name SYNCHRONIZER_IDENTIFICATION FORCED",  # Quartus
    "syn_preserve": 1,  # Synplify, Radiant and Gowin's synthesis
}
"""Attributes of flip-flops that vendor tools must keep as they are, and place side by side."""


def byte_members() -> dict[str, Any]:
    """What `SpiBytes` gives and takes, as a protocol behind it sees that."""
    return {"arrived": In(1), "first": In(1), "received": In(8), "reply": Out(8)}


class SpiBytes(Component):
    """Shifts bytes on SCK itself, in mode 0 or 3: it takes MOSI as SCK rises, and changes MISO as SCK falls.

    Only a toggle is synchronised. The bytes stand still in both directions while the other clock takes them.

    Members
    -------
    sck, cs_n, mosi, miso : the pins
    arrived : Out(1)
        High for a cycle after each whole byte. `first` marks the first of a transfer.
    received : Out(8)
    reply : In(8)
        It may change for two cycles after byte n has `arrived`, and goes out as byte n + 2.
    """

    def __init__(self) -> None:
        pins = {"sck": In(1), "cs_n": In(1, init=1), "mosi": In(1), "miso": Out(1)}
        super().__init__(pins | {name: member.flip() for name, member in byte_members().items()})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.domains.selected = selected = ClockDomain(async_reset=True, local=True)
        m.domains.rising = rising = ClockDomain(reset_less=True, local=True)
        m.domains.falling = falling = ClockDomain(clk_edge="neg", reset_less=True, local=True)
        selected.clk = rising.clk = falling.clk = self.sck
        selected.rst = self.cs_n

        count = Signal(3)
        in_first_byte = Signal(init=1)
        shifter = Signal(8)  # MOSI comes in below, and MISO leaves at the top.
        held = Signal(8)
        held_is_first = Signal()
        toggle = Signal()
        m.d.selected += count.eq(count + 1)
        with m.If(count == 7):
            m.d.selected += in_first_byte.eq(0)
            m.d.rising += [held.eq(Cat(self.mosi, shifter)), held_is_first.eq(in_first_byte), toggle.eq(~toggle)]
            m.d.rising += shifter.eq(self.reply)
        with m.Else():
            m.d.rising += shifter.eq(Cat(self.mosi, shifter))
        m.d.falling += self.miso.eq(shifter[-1])

        settling = Signal(2, reset_less=True, attrs=SYNCHRONISER)
        toggle_before = Signal(reset_less=True)
        m.d.sync += [settling.eq(Cat(toggle, settling)), toggle_before.eq(settling[-1]), self.arrived.eq(0)]
        with m.If(settling[-1] != toggle_before):
            m.d.sync += [self.arrived.eq(1), self.first.eq(held_is_first), self.received.eq(held)]
        return m
