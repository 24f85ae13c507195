"""The core behind an AXI4-Lite subordinate port. `words` has the register map."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.interface import COUNT_BITS, Interface
from optigate.hdl.units.kernels import choose

from .shell import CoreInstance, drive_inputs, read_words
from .words import DATA, BusRegister, address_bits, word_count

_OKAY, _SLVERR = 0, 2


class AxiLite(Component):
    """One access at a time on each channel. An address that cannot be read or written answers SLVERR.

    Members
    -------
    s_axi_* : the five AXI4-Lite channels, with 32-bit data
    irq : Out(1)
        High from the end of a solve until cleared, if enabled.
    """

    def __init__(self, interface: Interface) -> None:
        self.interface, address = interface, address_bits(interface)
        given = {
            "awaddr": address,
            "awprot": 3,
            "awvalid": 1,
            "wdata": 32,
            "wstrb": 4,
            "wvalid": 1,
            "bready": 1,
        }
        given |= {"araddr": address, "arprot": 3, "arvalid": 1, "rready": 1}
        taken = {
            "awready": 1,
            "wready": 1,
            "bresp": 2,
            "bvalid": 1,
            "arready": 1,
            "rdata": 32,
            "rresp": 2,
            "rvalid": 1,
        }
        members = {f"s_axi_{name}": In(width) for name, width in given.items()}
        super().__init__(members | {f"s_axi_{name}": Out(width) for name, width in taken.items()} | {"irq": Out(1)})

    def elaborate(self, platform: Any) -> Module:
        m, interface = Module(), self.interface
        m.submodules.core = core = CoreInstance(interface)
        writing, target, data = self.s_axi_awready, self.s_axi_awaddr[2:], self.s_axi_wdata
        mask = Cat(strobe.replicate(8) for strobe in self.s_axi_wstrb)

        def written(address: int) -> Any:
            return writing & (target == address // 4)

        def register(name: str, address: int, width: int) -> Signal:
            held = Signal(width, name=name)
            m.d.sync += held.eq(Mux(written(address), data & mask | held & ~mask, held))
            return held

        limit = register("limit", BusRegister.STEP_LIMIT, COUNT_BITS)
        threshold = register("stop_threshold", BusRegister.THRESHOLD, COUNT_BITS)
        enabled = register("enabled", BusRegister.INTERRUPT_ENABLE, 1)
        inputs = [register(f"word{i}", DATA + 4 * i, 32) for i in range(word_count(interface.inputs))]
        drive_inputs(m, core, interface.inputs, inputs)
        pending, was_busy = Signal(), Signal()
        low_bit = data[0] & mask[0]
        m.d.comb += [core.step_limit.eq(limit), core.threshold.eq(threshold), self.s_axi_wready.eq(writing)]
        writable = (target >= DATA // 4) & (target < DATA // 4 + len(inputs))
        writable |= Cat(
            target == r // 4 for r in BusRegister if r not in (BusRegister.STATUS, BusRegister.STEPS, BusRegister.HASH)
        ).any()
        m.d.sync += [
            writing.eq(self.s_axi_awvalid & self.s_axi_wvalid & ~writing & ~self.s_axi_bvalid),
            self.s_axi_bvalid.eq(writing | (self.s_axi_bvalid & ~self.s_axi_bready)),
            self.s_axi_bresp.eq(Mux(writing, Mux(writable, _OKAY, _SLVERR), self.s_axi_bresp)),
            core.start.eq(written(BusRegister.CONTROL) & low_bit),
            core.warm.eq(data[1]),
            was_busy.eq(core.busy),
            pending.eq((was_busy & ~core.busy) | (pending & ~(written(BusRegister.INTERRUPT) & low_bit))),
            self.irq.eq(pending & enabled),
        ]

        status = Cat(core.busy, core.done, core.overflow, Const(0, 1), core.status)
        words = [
            Const(0),
            status,
            core.steps,
            limit,
            threshold,
            enabled,
            pending,
            Const(interface.digest, 32),
        ]
        words += [Const(0)] * (DATA // 4 - len(words)) + read_words(core, interface.inputs + interface.outputs)
        reading, source = self.s_axi_arready, self.s_axi_araddr[2:]
        readable = (source < len(BusRegister)) | ((source >= DATA // 4) & (source < len(words)))
        m.d.sync += [
            reading.eq(self.s_axi_arvalid & ~reading & ~self.s_axi_rvalid),
            self.s_axi_rvalid.eq(reading | (self.s_axi_rvalid & ~self.s_axi_rready)),
            self.s_axi_rdata.eq(Mux(reading, Mux(readable, choose(source, words), 0), self.s_axi_rdata)),
            self.s_axi_rresp.eq(Mux(reading, Mux(readable, _OKAY, _SLVERR), self.s_axi_rresp)),
        ]
        return m
