"""A whole solve in one SPI transfer, with no more bits than the ports have.

    MOSI   command, the input ports, checksum
    MISO                                         zeros while the core works, outcome, the output ports, checksum

The ports lie end to end from the lowest bit of the first byte up, as in `interface.pack`. A checksum is the CRC-16 with
the polynomial 0x1021 of the bytes before it, high byte first. It starts from the low half of the design's hash, so a
request for another design is refused like a damaged one.
"""

from __future__ import annotations

from binascii import crc_hqx
from collections.abc import Sequence
from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal
from amaranth.lib import crc, wiring
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose
from optigate.hdl.interface import Interface, Vector, pack
from optigate.hdl.ports import STATUS_BITS

from .registers import packed_members
from .spi_bytes import byte_members

COMMAND = 0xE4  # With the warm flag in bit 0. No three wrong bits turn it into a write or a read.
POLYNOMIAL = 0x1021
CHECKSUM_BYTES = 2
WAITING_BYTES = 2  # The zeros before the outcome of a solve that takes no time.
# The outcomes. An answer's has the status in bits 0 to 2, and the overflow flag in bit 3.
ANSWER = 0x80
BAD_CHECKSUM = 0x40
IN_USE = 0x20


def checksum_start(interface: Interface) -> int:
    return interface.digest & 0xFFFF


def port_bytes(vectors: Sequence[Vector]) -> int:
    return -(-sum(vector.bits for vector in vectors) // 8)


def message_bytes(vectors: Sequence[Vector]) -> int:
    """Of the request or the response that carries these ports."""
    return 1 + port_bytes(vectors) + CHECKSUM_BYTES


def with_checksum(interface: Interface, body: bytes) -> bytes:
    return body + crc_hqx(body, checksum_start(interface)).to_bytes(CHECKSUM_BYTES, "big")


def request(interface: Interface, codes: Sequence[int], warm: bool) -> bytes:
    ports = pack(interface.inputs, codes).to_bytes(port_bytes(interface.inputs), "little")
    return with_checksum(interface, bytes([COMMAND | warm]) + ports)


class Exchange(Component):
    """Takes a packed request, starts the core if the checksum is right, and sends the packed response.

    Members
    -------
    arrived, first, received, reply : those of `SpiBytes`. `reply` is zero outside a response.
    packed : the way into the parameters' registers
    busy, done, overflow, status, outputs : In
        The core's, with its output ports end to end.
    """

    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        core = {"busy": 1, "done": 1, "overflow": 1, "status": STATUS_BITS}
        core["outputs"] = 8 * port_bytes(interface.outputs)
        members = {name: In(width) for name, width in core.items()}
        super().__init__(byte_members() | members | {"packed": Out(wiring.Signature(packed_members()).flip())})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        interface = self._interface
        algorithm = crc.Algorithm(
            crc_width=8 * CHECKSUM_BYTES,
            polynomial=POLYNOMIAL,
            initial_crc=checksum_start(interface),
            reflect_input=False,
            reflect_output=False,
            xor_output=0,
        )
        m.submodules.checksum = checksum = algorithm(data_width=8).create()
        refusal = Signal(8)
        outcome = Mux(refusal.any(), refusal, Cat(self.status, self.overflow) | Const(ANSWER, 8))
        outputs = [self.outputs[low : low + 8] for low in range(0, len(self.outputs), 8)]
        response = [outcome, *outputs, checksum.crc[8:], checksum.crc[:8]]
        index = Signal(range(max(message_bytes(interface.inputs), len(response))))  # Of a byte in either message.
        reply_counts = Signal()  # The reply is new, and belongs under the checksum.
        m.d.comb += [
            checksum.data.eq(Mux(reply_counts, self.reply, self.received)),
            checksum.valid.eq(reply_counts),
            self.packed.byte.eq(self.received),
        ]
        m.d.sync += [reply_counts.eq(0), self.packed.shift.eq(0)]
        with m.If(self.arrived):
            m.d.sync += self.reply.eq(0)

        def on_new_transfer() -> None:
            with m.If(self.arrived & self.first):
                m.d.comb += [checksum.start.eq(1), checksum.valid.eq(1)]
                m.d.sync += [self.packed.warm.eq(self.received[0]), index.eq(1)]
                with m.If(self.received[1:] == COMMAND >> 1):
                    m.next = "REQUEST"
                with m.Else():
                    m.next = "IDLE"

        with m.FSM():
            with m.State("IDLE"):
                on_new_transfer()
            with m.State("REQUEST"):
                on_new_transfer()
                with m.Elif(self.arrived):
                    m.d.comb += checksum.valid.eq(1)
                    m.d.sync += [self.packed.shift.eq(index <= port_bytes(interface.inputs)), index.eq(index + 1)]
                    with m.If(index == message_bytes(interface.inputs) - 1):
                        m.next = "STARTING"
            with m.State("STARTING"):
                m.d.comb += [checksum.start.eq(1), self.packed.start.eq(checksum.match_detected & ~self.busy)]
                m.d.sync += [refusal.eq(Mux(checksum.match_detected, Mux(self.busy, IN_USE, 0), BAD_CHECKSUM))]
                m.d.sync += index.eq(0)
                m.next = "RESPONSE"
            with m.State("RESPONSE"):
                on_new_transfer()
                with m.Elif(self.arrived & (self.done | refusal.any())):
                    m.d.sync += [self.reply.eq(choose(index, response)), index.eq(index + 1)]
                    m.d.sync += reply_counts.eq(index <= len(outputs))
                    with m.If(index == len(response) - 1):
                        m.next = "IDLE"
        return m
