"""The core behind a Wishbone port."""

from __future__ import annotations

from typing import Any

from amaranth import Module, Signal
from amaranth.lib.wiring import In, Out

from optigate.hdl.interface import Interface

from .registers import Registers, connect_core, driver_transfer
from .words import BYTE_ADDRESS_BITS, WORD_BITS, WORD_BYTES, address_bits
from .wrapper import Transfer, Wrapper

ACCESS_CYCLES = 2  # From one access to the next, with a controller that never waits.


class Wishbone(Wrapper):
    """A Wishbone B4 classic target, whose addresses count 32-bit words. It answers in the cycle after a request.

    Every access is acknowledged, so no controller hangs: where there is no register, a read gives zero.

    Members
    -------
    wb_* : the bus, with 32-bit data and a select for each byte
    irq : Out(1)
        High from the end of a solve until cleared, if enabled.
    """

    bus = "wishbone"
    has_registers = True

    @staticmethod
    def members(interface: Interface) -> dict[str, Any]:
        address = address_bits(interface) - BYTE_ADDRESS_BITS
        request = {"cyc": 1, "stb": 1, "we": 1, "adr": address, "sel": WORD_BYTES, "dat_w": WORD_BITS}
        members = {f"wb_{name}": In(width) for name, width in request.items()}
        return members | {"wb_dat_r": Out(WORD_BITS), "wb_ack": Out(1), "irq": Out(1)}

    @staticmethod
    def transfers(interface: Interface) -> list[Transfer]:
        return [driver_transfer(Wishbone.bus, interface, ACCESS_CYCLES)]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        registers = Registers(self.interface, len(self.wb_adr))
        connect_core(m, registers, self.core)
        requested = Signal()
        taking = Signal()
        answering = Signal()
        m.d.sync += answering.eq(taking)
        with m.If(taking):
            m.d.sync += self.wb_dat_r.eq(registers.read_data)
        m.d.comb += [
            requested.eq(self.wb_cyc & self.wb_stb),
            taking.eq(requested & ~answering),
            self.wb_ack.eq(requested & answering),
            registers.write.eq(taking & self.wb_we),
            registers.write_address.eq(self.wb_adr),
            registers.write_data.eq(self.wb_dat_w),
            registers.write_bytes.eq(self.wb_sel),
            registers.read_address.eq(self.wb_adr),
            self.irq.eq(registers.irq),
        ]
        return m
