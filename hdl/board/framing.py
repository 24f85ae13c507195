"""The hardware that takes frames from a UART and gives them to one. `frames` has the protocol."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose

from . import frames
from .uart import Receiver, Transmitter


class FrameReceiver(Component):
    """Takes the frames on a serial line, and keeps the sequence number and the `size` bytes after it.

    Members
    -------
    line : In(1)
    listening : In(1)
        While it is low, bytes are dropped and the outputs hold.
    ended : Out(1)
        High for one cycle at the flag that ends a frame. The other outputs then describe that frame.
    sound : Out(1)
        Its checksum holds.
    bare, whole : Out(1)
        It has only a sequence number, or exactly `size` more bytes.
    sequence, body : Out
    """

    def __init__(self, size: int, *, divisor: int) -> None:
        self._size = size
        self._divisor = divisor
        members = {"line": In(1, init=1), "listening": In(1), "sequence": Out(8), "body": Out(8 * size)}
        super().__init__(members | {name: Out(1) for name in ("ended", "sound", "bare", "whole")})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.uart = uart = Receiver(divisor=self._divisor)
        m.submodules.checksum = checksum = frames.CRC.create()
        bare_length = 1 + frames.CHECKSUM_BYTES
        too_long = bare_length + self._size + 1
        length = Signal(range(too_long + 1))
        escaped = Signal()
        body = Signal.like(self.body, reset_less=True)
        raw = uart.byte.payload
        byte = Mux(escaped, raw ^ frames.FLIP, raw)

        with m.If(uart.byte.valid & self.listening):
            m.d.sync += escaped.eq(raw == frames.ESCAPE)
            with m.If(raw == frames.FLAG):
                m.d.comb += self.ended.eq(length != 0)
                m.d.sync += length.eq(0)
            with m.Elif(raw != frames.ESCAPE):
                m.d.comb += checksum.valid.eq(1)
                with m.If(length != too_long):
                    m.d.sync += length.eq(length + 1)
                with m.If(length == 0):
                    m.d.sync += self.sequence.eq(byte)
                with m.If(length <= self._size):
                    m.d.sync += body.eq(Cat(body[8:], byte))

        m.d.comb += [
            uart.line.eq(self.line),
            checksum.data.eq(byte),
            checksum.start.eq(length == 0),
            self.sound.eq(checksum.match_detected),
            self.bare.eq(length == bare_length),
            self.whole.eq(length == bare_length + self._size),
            self.body.eq(body),
        ]
        return m


class FrameSender(Component):
    """Sends a flag, the `size` bytes of `body`, their checksum and a flag.

    Members
    -------
    send : In(1)
        Begins a frame. It and the other inputs must hold until `sent`.
    head_only : In(1)
        Leave out all but the response's head.
    body : In
    sent : Out(1)
        High for the cycle in which the UART takes the last flag.
    line : Out(1)
    """

    def __init__(self, size: int, *, divisor: int) -> None:
        self._size = size
        self._divisor = divisor
        members = {"send": In(1), "head_only": In(1), "body": In(8 * size)}
        super().__init__(members | {"sent": Out(1), "line": Out(1, init=1)})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.uart = uart = Transmitter(divisor=self._divisor)
        m.submodules.checksum = checksum = frames.CRC.create()
        whole = Cat(self.body, checksum.crc)
        length = self._size + frames.CHECKSUM_BYTES
        index = Signal(range(length + 1))
        byte = Signal(8)
        m.d.comb += [self.line.eq(uart.line), checksum.data.eq(byte)]

        def offer(value: Any) -> Any:
            """Gives the context in which the UART takes `value`."""
            m.d.comb += [uart.byte.payload.eq(value), uart.byte.valid.eq(1)]
            return m.If(uart.byte.ready)

        with m.FSM():
            with m.State("IDLE"):
                m.d.comb += checksum.start.eq(1)
                m.d.sync += index.eq(0)
                with m.If(self.send), offer(frames.FLAG):
                    m.next = "FETCH"
            with m.State("FETCH"):
                m.d.sync += byte.eq(choose(index, [whole.word_select(i, 8) for i in range(length)]))
                with m.If(index == length):
                    m.next = "CLOSE"
                with m.Else():
                    m.next = "SEND"
            with m.State("SEND"):
                with m.If((byte == frames.FLAG) | (byte == frames.ESCAPE)), offer(frames.ESCAPE):
                    m.next = "SEND_FLIPPED"
                with m.Else(), offer(byte):
                    m.next = "ADVANCE"
            with m.State("SEND_FLIPPED"), offer(byte ^ frames.FLIP):
                m.next = "ADVANCE"
            with m.State("ADVANCE"):
                m.d.comb += checksum.valid.eq(index < self._size)
                with m.If(self.head_only & (index == frames.RESPONSE_HEAD - 1)):
                    m.d.sync += index.eq(self._size)
                with m.Else():
                    m.d.sync += index.eq(index + 1)
                m.next = "FETCH"
            with m.State("CLOSE"), offer(frames.FLAG):
                m.d.comb += self.sent.eq(1)
                m.next = "IDLE"
        return m
