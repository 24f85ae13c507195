"""A UART: eight data bits, no parity, one stop bit."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import stream
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component


class Receiver(Component):
    """Gives a byte in the middle of its stop bit; a bit lasts `divisor` cycles.

    Members
    -------
    line : In(1)
    byte : Out(stream), valid for one cycle
    """

    def __init__(self, *, divisor: int) -> None:
        self._divisor = divisor
        super().__init__({"line": In(1, init=1), "byte": Out(stream.Signature(8, always_ready=True))})

    def elaborate(self, platform: Any) -> Module:
        m, level, timer, left = Module(), Signal(init=1), Signal(range(self._divisor)), Signal(range(11))
        m.submodules.settle = FFSynchronizer(self.line, level, init=1)
        idle, sampling = left == 0, (left != 0) & (timer == 0)
        glitch = (left == 10) & level
        m.d.sync += [
            timer.eq(Mux(idle, self._divisor // 2 - 1, Mux(sampling, self._divisor - 1, timer - 1))),
            left.eq(Mux(idle, Mux(level, 0, 10), Mux(sampling, Mux(glitch, 0, left - 1), left))),
            self.byte.payload.eq(Mux(sampling & (left != 1), Cat(self.byte.payload[1:], level), self.byte.payload)),
            self.byte.valid.eq(sampling & (left == 1) & level),
        ]
        return m


class Transmitter(Component):
    """Sends a byte in ten bits of `divisor` cycles each.

    Members
    -------
    byte : In(stream)
    line : Out(1)
    """

    def __init__(self, *, divisor: int) -> None:
        self._divisor = divisor
        super().__init__({"byte": In(stream.Signature(8)), "line": Out(1, init=1)})

    def elaborate(self, platform: Any) -> Module:
        m, bits, timer, left = (
            Module(),
            Signal(9, init=0x1FF),
            Signal(range(self._divisor)),
            Signal(range(11)),
        )
        idle, shifting = left == 0, (left != 0) & (timer == 0)
        loading = idle & self.byte.valid
        m.d.comb += [self.byte.ready.eq(idle), self.line.eq(bits[0])]
        m.d.sync += [
            timer.eq(Mux(idle | shifting, self._divisor - 1, timer - 1)),
            left.eq(Mux(loading, 10, left - shifting)),
            bits.eq(Mux(loading, Cat(0, self.byte.payload), Mux(shifting, Cat(bits[1:], 1), bits))),
        ]
        return m
