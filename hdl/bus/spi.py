"""The core behind an SPI peripheral port: the register map of the other buses, and the exchange of `spi_exchange`.

A transfer lasts while chip select is low, and sends each field with its highest bit first:

    write   0x02, a byte address in 24 bits, then any number of 32-bit words
    read    0x0B, a byte address in 24 bits, one idle byte, then any number of 32-bit words come back
"""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Module, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from optigate.hdl.interface import Interface

from . import spi_bytes
from .registers import DRIVER_READS, Registers, connect_core, driver_accesses
from .spi_bytes import SpiBytes
from .spi_exchange import WAITING_BYTES, Exchange, message_bytes
from .words import BYTE_ADDRESS_BITS, WORD_BITS, WORD_BYTES
from .wrapper import Transfer, Wrapper

WRITE = 0x02
READ = 0x0B
ADDRESS_BITS = 24
IDLE_BITS = 8
SCK_MHZ = 20  # What transfer times are given for and boards are routed for. It leaves 25 ns for the pads and wires.
_FIRST_RELEASE_PERIOD = 6  # That port samples its pins on the core's clock.


def least_period(interface: Interface) -> int:
    """Cycles of the core's clock in one of SCK."""
    return spi_bytes.LEAST_PERIOD if interface.spi_exchange else _FIRST_RELEASE_PERIOD


def register_bytes(interface: Interface) -> int:
    """Of the C driver's solve through the registers. The steps follow the status, so they need no head of their own."""
    write_head = 1 + ADDRESS_BITS // 8
    heads = (1 + bool(interface.inputs)) * write_head + DRIVER_READS * (write_head + IDLE_BITS // 8)
    return heads + WORD_BYTES * driver_accesses(interface)


def exchange_bytes(interface: Interface) -> int:
    """Of an exchange whose solve takes no time."""
    return message_bytes(interface.inputs) + WAITING_BYTES + message_bytes(interface.outputs)


class Spi(Wrapper):
    """An SPI peripheral for modes 0 and 3. SCK is a clock of its own, and may be as fast as the core's.

    A word is written only when its last bit has come, so a cut write leaves the other registers as they were.

    Members
    -------
    spi_sck, spi_cs_n, spi_mosi : In(1)
    spi_miso, spi_miso_enable : Out(1)
        On a shared bus, drive the pin only while `spi_miso_enable` is high.
    irq : Out(1)
        High from the end of a solve until cleared, if enabled.
    done : Out(1)
        The core's: high from the end of a solve to the next start.
    """

    bus = "spi"
    has_registers = True

    @staticmethod
    def members(interface: Interface) -> dict[str, Any]:
        members = {"spi_sck": In(1), "spi_cs_n": In(1, init=1), "spi_mosi": In(1)}
        members |= {"spi_miso": Out(1), "spi_miso_enable": Out(1), "irq": Out(1)}
        return members | ({"done": Out(1)} if interface.spi_exchange else {})

    @staticmethod
    def transfers(interface: Interface) -> list[Transfer]:
        ways = {"in one exchange": exchange_bytes(interface), "through the registers": register_bytes(interface)}
        return [
            Transfer(f"`--bus spi` at {SCK_MHZ} MHz, {way}", f"{count} bytes", 8 * count / SCK_MHZ)
            for way, count in ways.items()
        ]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        core = self.core
        m.submodules.pins = pins = SpiBytes()
        m.submodules.exchange = exchange = Exchange(self.interface)
        registers = Registers(self.interface, ADDRESS_BITS - BYTE_ADDRESS_BITS, packed=True)
        connect_core(m, registers, core)
        wiring.connect(m, exchange.packed, registers.packed)
        read_byte = _access_registers(m, pins, registers)
        m.d.comb += [getattr(exchange, name).eq(getattr(pins, name)) for name in ("arrived", "first", "received")]
        m.d.comb += [getattr(exchange, name).eq(getattr(core, name)) for name in ("busy", "done", "overflow", "status")]
        m.d.comb += [
            exchange.outputs.eq(Cat(getattr(core, vector.port) for vector in self.interface.outputs)),
            pins.sck.eq(self.spi_sck),
            pins.cs_n.eq(self.spi_cs_n),
            pins.mosi.eq(self.spi_mosi),
            pins.reply.eq(read_byte | exchange.reply),
            self.spi_miso.eq(pins.miso),
            self.spi_miso_enable.eq(~self.spi_cs_n),
            self.irq.eq(registers.irq),
            self.done.eq(core.done),
        ]
        return m


def _access_registers(m: Module, pins: SpiBytes, registers: Registers) -> Value:
    """Serve the write and the read. Gives the reply, which is zero outside a read."""
    word = Signal(WORD_BITS)  # Moves up a byte at a time: MOSI comes in below, and the reply is at the top.
    count = Signal(range(WORD_BYTES))
    word_ends = Signal()
    is_read = Signal()
    address = Signal.like(registers.read_address, name="address")
    read_byte = Signal(8)
    m.d.comb += [
        word_ends.eq(pins.arrived & (count == WORD_BYTES - 1)),
        registers.write_address.eq(address),
        registers.write_data.eq(word),
        registers.write_bytes.eq(-1),
        registers.read_address.eq(address),
    ]
    m.d.sync += registers.write.eq(0)
    with m.If(pins.arrived):
        m.d.sync += [word.eq(Cat(pins.received, word)), count.eq(count + 1)]
    with m.If(registers.write):
        m.d.sync += address.eq(address + 1)

    def on_new_transfer() -> None:
        with m.If(pins.arrived & pins.first):
            m.d.sync += [count.eq(1), is_read.eq(pins.received == READ)]
            with m.If((pins.received == READ) | (pins.received == WRITE)):
                m.next = "ADDRESS"
            with m.Else():
                m.next = "IGNORING"

    with m.FSM():
        with m.State("IGNORING"):  # The rest of a transfer that began before reset, or has another command.
            on_new_transfer()
        with m.State("ADDRESS"):
            on_new_transfer()
            with m.Elif(word_ends):
                m.d.sync += address.eq(Cat(pins.received, word)[BYTE_ADDRESS_BITS:ADDRESS_BITS])
                with m.If(is_read):
                    m.next = "FETCHING"
                with m.Else():
                    m.next = "WRITING"
        with m.State("WRITING"):
            on_new_transfer()
            with m.Elif(word_ends):
                m.d.sync += registers.write.eq(1)
        with m.State("FETCHING"):  # A reply goes out a byte late, which the idle byte allows for.
            m.d.sync += [word.eq(registers.read_data), address.eq(address + 1)]
            m.next = "READING"
        with m.State("READING"):
            m.d.comb += read_byte.eq(word[-8:])
            on_new_transfer()
            with m.Elif(word_ends):
                m.next = "FETCHING"
    return read_byte
