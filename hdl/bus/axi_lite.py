"""The core behind an AXI4-Lite subordinate port."""

from __future__ import annotations

from typing import Any

from amaranth import Module, Mux
from amaranth.lib.wiring import In, Out

from optigate.hdl.interface import Interface

from .registers import Registers, connect_core, driver_transfer
from .words import BYTE_ADDRESS_BITS, WORD_BITS, WORD_BYTES, address_bits
from .wrapper import Transfer, Wrapper

ACCESS_CYCLES = 3  # From one access to the next, with a manager that never waits.
_OKAY = 0
_SLVERR = 2


class AxiLite(Wrapper):
    """One access at a time on each channel. An address that cannot be read or written answers SLVERR.

    Members
    -------
    s_axi_* : the five AXI4-Lite channels, with 32-bit data
    irq : Out(1)
        High from the end of a solve until cleared, if enabled.
    """

    bus = "axi-lite"
    axi = True
    has_registers = True

    @staticmethod
    def members(interface: Interface) -> dict[str, Any]:
        address = address_bits(interface)
        channels = {
            "aw": {"addr": In(address), "prot": In(3), "valid": In(1), "ready": Out(1)},
            "w": {"data": In(WORD_BITS), "strb": In(WORD_BYTES), "valid": In(1), "ready": Out(1)},
            "b": {"resp": Out(2), "valid": Out(1), "ready": In(1)},
            "ar": {"addr": In(address), "prot": In(3), "valid": In(1), "ready": Out(1)},
            "r": {"data": Out(WORD_BITS), "resp": Out(2), "valid": Out(1), "ready": In(1)},
        }
        members = {f"s_axi_{channel}{name}": port for channel in channels for name, port in channels[channel].items()}
        return members | {"irq": Out(1)}

    @staticmethod
    def transfers(interface: Interface) -> list[Transfer]:
        return [driver_transfer(AxiLite.bus, interface, ACCESS_CYCLES)]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        registers = Registers(self.interface, address_bits(self.interface) - BYTE_ADDRESS_BITS)
        connect_core(m, registers, self.core)
        m.d.comb += [
            registers.write_address.eq(self.s_axi_awaddr[BYTE_ADDRESS_BITS:]),
            registers.write_data.eq(self.s_axi_wdata),
            registers.write_bytes.eq(self.s_axi_wstrb),
            registers.read_address.eq(self.s_axi_araddr[BYTE_ADDRESS_BITS:]),
            self.irq.eq(registers.irq),
        ]
        with m.FSM(name="write"):
            with m.State("AWAIT_WRITE"), m.If(self.s_axi_awvalid & self.s_axi_wvalid):
                m.next = "TAKE_WRITE"
            with m.State("TAKE_WRITE"):
                m.d.comb += [self.s_axi_awready.eq(1), self.s_axi_wready.eq(1), registers.write.eq(1)]
                m.d.sync += self.s_axi_bresp.eq(Mux(registers.writable, _OKAY, _SLVERR))
                m.next = "ANSWER_WRITE"
            with m.State("ANSWER_WRITE"):
                m.d.comb += self.s_axi_bvalid.eq(1)
                with m.If(self.s_axi_bready):
                    m.next = "AWAIT_WRITE"
        with m.FSM(name="read"):
            with m.State("AWAIT_READ"), m.If(self.s_axi_arvalid):
                m.next = "TAKE_READ"
            with m.State("TAKE_READ"):
                m.d.comb += self.s_axi_arready.eq(1)
                m.d.sync += self.s_axi_rdata.eq(registers.read_data)
                m.d.sync += self.s_axi_rresp.eq(Mux(registers.readable, _OKAY, _SLVERR))
                m.next = "ANSWER_READ"
            with m.State("ANSWER_READ"):
                m.d.comb += self.s_axi_rvalid.eq(1)
                with m.If(self.s_axi_rready):
                    m.next = "AWAIT_READ"
        return m
