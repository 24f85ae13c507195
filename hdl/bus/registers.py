"""The register map that AXI4-Lite, Wishbone and SPI share. `words` has its addresses."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose, wire
from optigate.hdl.interface import COUNT_BITS, Interface
from optigate.hdl.ports import core_members

from .shell import drive_inputs, read_words
from .words import DATA, WORD_BITS, WORD_BYTES, BusRegister, word_count
from .wrapper import CLOCK_MHZ, Transfer

DRIVER_READS = 4  # Besides the results: the hash, the status before and after, and the steps.
_READ_ONLY = (BusRegister.STATUS, BusRegister.STEPS, BusRegister.HASH)
_FIRST_DATA = DATA // WORD_BYTES


def packed_members() -> dict[str, Any]:
    """A second way in. `shift` moves the parameters' bits down by eight, with `byte` coming in at the top."""
    return {"shift": In(1), "byte": In(8), "start": In(1), "warm": In(1)}


class Registers(Component):
    """The register map: control, status, the parameters and the solution. Its addresses count 32-bit words.

    A write takes effect at the clock edge, and a read is combinational and changes nothing.

    Members
    -------
    write, write_address, write_data, write_bytes : In
        With `write` high, the bytes that `write_bytes` marks are written.
    read_address : In
    read_data : Out
        Zero where there is no register.
    writable, readable : Out(1)
        There is such a register at that address.
    irq : Out(1)
        High from the end of a solve until cleared, if enabled.
    core : the ports of `Core`, seen from outside
    packed : those of `packed_members`, if asked for
    """

    def __init__(self, interface: Interface, address_bits: int, *, packed: bool = False) -> None:
        self._interface = interface
        members = {"write": In(1), "write_address": In(address_bits), "write_data": In(WORD_BITS)}
        members |= {"write_bytes": In(WORD_BYTES), "writable": Out(1)}
        members |= {"read_address": In(address_bits), "read_data": Out(WORD_BITS), "readable": Out(1)}
        if packed:
            members["packed"] = Out(wiring.Signature(packed_members()))
        super().__init__(members | {"irq": Out(1), "core": In(wiring.Signature(core_members(interface)))})

    def _written(self, address: int) -> Value:
        return self.write & (self.write_address == address // WORD_BYTES)

    def _register(self, m: Module, name: str, address: int, width: int) -> Signal:
        held = Signal(width, name=name)
        with m.If(self._written(address)):
            for low in range(0, width, 8):
                with m.If(self.write_bytes[low // 8]):
                    m.d.sync += held[low : low + 8].eq(self.write_data[low : low + 8])
        return held

    def _take_packed(self, m: Module, parameters: Value) -> None:
        last_byte_rest = Signal(-len(parameters) % 8)
        chain = Cat(parameters, last_byte_rest)
        with m.If(self.packed.shift):
            m.d.sync += chain.eq(Cat(chain, self.packed.byte)[8:])
        with m.If(self.packed.start):
            m.d.sync += [self.core.start.eq(1), self.core.warm.eq(self.packed.warm)]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        interface = self._interface
        core = self.core
        limit = self._register(m, "limit", BusRegister.STEP_LIMIT, COUNT_BITS)
        threshold = self._register(m, "threshold", BusRegister.THRESHOLD, COUNT_BITS)
        enabled = self._register(m, "irq_enabled", BusRegister.INTERRUPT_ENABLE, 1)
        inputs = [
            self._register(m, f"word_{index}", DATA + WORD_BYTES * index, WORD_BITS)
            for index in range(word_count(interface.inputs))
        ]
        parameters = drive_inputs(m, core, interface.inputs, inputs)
        m.d.comb += [core.step_limit.eq(limit), core.threshold.eq(threshold)]
        writes_one = wire(m, self.write_data[0] & self.write_bytes[0], name="writes_one")
        m.d.sync += [core.start.eq(self._written(BusRegister.CONTROL) & writes_one), core.warm.eq(self.write_data[1])]
        if "packed" in self.signature.members:
            self._take_packed(m, parameters)

        pending = Signal(name="irq_pending")
        was_busy = Signal()
        m.d.sync += [was_busy.eq(core.busy), self.irq.eq(pending & enabled)]
        with m.If(was_busy & ~core.busy):
            m.d.sync += pending.eq(1)
        with m.Elif(self._written(BusRegister.INTERRUPT) & writes_one):
            m.d.sync += pending.eq(0)

        controls = {
            BusRegister.CONTROL: Const(0),
            BusRegister.STATUS: Cat(core.busy, core.done, core.overflow, Const(0, 1), core.status),
            BusRegister.STEPS: core.steps,
            BusRegister.STEP_LIMIT: limit,
            BusRegister.THRESHOLD: threshold,
            BusRegister.INTERRUPT_ENABLE: enabled,
            BusRegister.INTERRUPT: pending,
            BusRegister.HASH: Const(interface.digest, WORD_BITS),
        }
        words = [controls[register] for register in BusRegister]
        words += [Const(0)] * (_FIRST_DATA - len(words)) + read_words(core, interface.inputs + interface.outputs)
        source = self.read_address
        target = self.write_address
        to_control = Cat(target == register // WORD_BYTES for register in BusRegister if register not in _READ_ONLY)
        m.d.comb += [
            self.readable.eq((source < len(BusRegister)) | ((source >= _FIRST_DATA) & (source < len(words)))),
            self.read_data.eq(Mux(self.readable, choose(source, words), 0)),
            self.writable.eq(to_control.any() | ((target >= _FIRST_DATA) & (target < _FIRST_DATA + len(inputs)))),
        ]
        return m


def connect_core(m: Module, registers: Registers, core: Component) -> None:
    """Add the core and its registers to `m`."""
    m.submodules.registers = registers
    m.submodules.core = core
    wiring.connect(m, registers.core, core)


def driver_accesses(interface: Interface) -> int:
    """The words that the C driver reads and writes in a solve, if it looks at the status once."""
    return word_count(interface.inputs + interface.outputs) + DRIVER_READS + 1


def driver_transfer(bus: str, interface: Interface, access_cycles: int) -> Transfer:
    accesses = driver_accesses(interface)
    traffic = f"{accesses} accesses of {access_cycles} cycles"
    return Transfer(f"`--bus {bus}`, from the C driver", traffic, accesses * access_cycles / CLOCK_MHZ)
