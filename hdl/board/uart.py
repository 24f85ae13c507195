"""A UART: eight data bits, no parity, one stop bit."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Module, Signal
from amaranth.lib import stream
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component

DATA_BITS = 8


class Receiver(Component):
    """Gives a byte in the middle of its stop bit, if that is high. A bit lasts `divisor` cycles.

    Members
    -------
    line : In(1)
    byte : Out(stream), valid for one cycle
    """

    def __init__(self, *, divisor: int) -> None:
        self._divisor = divisor
        super().__init__({"line": In(1, init=1), "byte": Out(stream.Signature(DATA_BITS, always_ready=True))})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        level = Signal(init=1)
        m.submodules.settle = FFSynchronizer(self.line, level, init=1)
        timer = Signal(range(self._divisor))
        bit = Signal(range(DATA_BITS))
        mid_bit = timer == 0
        m.d.sync += [timer.eq(timer - 1), self.byte.valid.eq(0)]
        with m.If(mid_bit):
            m.d.sync += timer.eq(self._divisor - 1)

        with m.FSM():
            with m.State("IDLE"):
                m.d.sync += timer.eq(self._divisor // 2 - 1)
                with m.If(~level):
                    m.next = "START_BIT"
            with m.State("START_BIT"), m.If(mid_bit):
                with m.If(level):  # It was a glitch.
                    m.next = "IDLE"
                with m.Else():
                    m.next = "DATA_BITS"
            with m.State("DATA_BITS"), m.If(mid_bit):
                m.d.sync += [self.byte.payload.eq(Cat(self.byte.payload[1:], level)), bit.eq(bit + 1)]
                with m.If(bit == DATA_BITS - 1):
                    m.next = "STOP_BIT"
            with m.State("STOP_BIT"), m.If(mid_bit):
                m.d.sync += self.byte.valid.eq(level)
                m.next = "IDLE"
        return m


class Transmitter(Component):
    """Sends a byte in ten bits of `divisor` cycles each, from the cycle after it takes it.

    Members
    -------
    byte : In(stream)
    line : Out(1)
    """

    def __init__(self, *, divisor: int) -> None:
        self._divisor = divisor
        super().__init__({"byte": In(stream.Signature(DATA_BITS)), "line": Out(1, init=1)})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        waiting = Signal(DATA_BITS)  # Ones follow the data in, and make the stop bit.
        sent = Signal(range(DATA_BITS + 2))
        timer = Signal(range(self._divisor))
        with m.FSM():
            with m.State("IDLE"):
                m.d.comb += self.byte.ready.eq(1)
                m.d.sync += [timer.eq(self._divisor - 1), sent.eq(0), waiting.eq(self.byte.payload)]
                with m.If(self.byte.valid):
                    m.d.sync += self.line.eq(0)
                    m.next = "SENDING"
            with m.State("SENDING"):
                m.d.sync += timer.eq(timer - 1)
                with m.If(timer == 0):
                    m.d.sync += [timer.eq(self._divisor - 1), sent.eq(sent + 1)]
                    m.d.sync += Cat(self.line, waiting).eq(Cat(waiting, 1))
                    with m.If(sent == DATA_BITS + 1):
                        m.next = "IDLE"
        return m
