"""The core behind an SPI peripheral port, with the register map of AXI4-Lite.

A transfer lasts while chip select is low, and sends each field with its highest bit first:

    write   0x02, a byte address in 24 bits, then any number of 32-bit words
    read    0x0B, a byte address in 24 bits, one idle byte, then any number of 32-bit words come back
"""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Module, Signal
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.interface import Interface

from .registers import core_behind_registers
from .words import WORD_BITS

WRITE = 0x02
READ = 0x0B
ADDRESS_BITS = 24
IDLE_BITS = 8
LEAST_PERIOD = 6
"""Cycles of the core's clock in one of SCK. MISO follows a rising edge within four, which leaves two for the wires."""
_BYTE_BITS = 2  # Of an address, below the word's number.


def spi_members(interface: Interface) -> dict[str, Any]:
    members = {"spi_sck": In(1), "spi_cs_n": In(1, init=1), "spi_mosi": In(1)}
    return members | {"spi_miso": Out(1), "spi_miso_enable": Out(1), "irq": Out(1)}


class Spi(Component):
    """An SPI peripheral for modes 0 and 3. It samples its pins on the core's clock, so SCK may be any slower clock.

    A word is written only when its last bit has come, so a cut transfer leaves the other registers as they were.

    Members
    -------
    spi_sck, spi_cs_n, spi_mosi : In(1)
    spi_miso, spi_miso_enable : Out(1)
        On a shared bus, drive the pin only while `spi_miso_enable` is high.
    irq : Out(1)
        High from the end of a solve until cleared, if enabled.
    """

    def __init__(self, interface: Interface) -> None:
        self.interface = interface
        super().__init__(spi_members(interface))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        sck = Signal()
        deselected = Signal()
        mosi = Signal()
        m.submodules.settle = FFSynchronizer(
            Cat(self.spi_sck, self.spi_cs_n, self.spi_mosi), Cat(sck, deselected, mosi)
        )
        sck_before = Signal(reset_less=True)
        rising = Signal()
        m.d.sync += sck_before.eq(sck)
        m.d.comb += rising.eq(sck & ~sck_before)

        bits = Signal(WORD_BITS)  # Moves up at each rising edge: MOSI comes in below, and MISO leaves at the top.
        count = Signal(range(WORD_BITS))
        word_ends = Signal()
        m.d.comb += word_ends.eq(rising & (count == WORD_BITS - 1))
        with m.If(rising):
            m.d.sync += [bits.eq(Cat(mosi, bits)), count.eq(count + 1)]

        address = Signal(ADDRESS_BITS - _BYTE_BITS)
        registers = core_behind_registers(m, self.interface, len(address))
        m.d.sync += registers.write.eq(0)
        with m.If(registers.write):
            m.d.sync += address.eq(address + 1)
        m.d.comb += [
            registers.write_address.eq(address),
            registers.write_data.eq(bits),
            registers.write_bytes.eq(-1),
            registers.read_address.eq(address),
            self.spi_miso_enable.eq(~self.spi_cs_n),
            self.irq.eq(registers.irq),
        ]
        next_word = [bits.eq(registers.read_data), address.eq(address + 1), count.eq(0)]

        def until_deselected() -> None:
            with m.If(deselected):
                m.next = "DESELECTED"

        with m.FSM():
            with m.State("IGNORING"):  # The rest of a transfer that began before reset, or has an unknown command.
                until_deselected()
            with m.State("DESELECTED"):
                m.d.sync += count.eq(0)
                with m.If(~deselected):
                    m.next = "HEAD"
            with m.State("HEAD"):
                with m.If(word_ends):
                    m.next = "DECODE"
                until_deselected()
            with m.State("DECODE"):
                m.d.sync += address.eq(bits[_BYTE_BITS:ADDRESS_BITS])
                with m.If(bits[ADDRESS_BITS:] == WRITE):
                    m.next = "WRITING"
                with m.Elif(bits[ADDRESS_BITS:] == READ):
                    m.next = "IDLE_BYTE"
                with m.Else():
                    m.next = "IGNORING"
            with m.State("WRITING"):
                m.d.sync += registers.write.eq(word_ends & ~deselected)
                until_deselected()
            with m.State("IDLE_BYTE"):
                with m.If(rising & (count == IDLE_BITS - 1)):
                    m.d.sync += next_word
                    m.next = "READING"
                until_deselected()
            with m.State("READING"):
                with m.If(word_ends):
                    m.d.sync += next_word
                until_deselected()
        m.d.comb += self.spi_miso.eq(bits[-1])
        return m
