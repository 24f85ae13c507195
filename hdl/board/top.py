"""The top level that puts a core on a board."""

from __future__ import annotations

import re
from typing import Any

from amaranth import Cat, ClockDomain, Const, Module, Signal, Value
from amaranth.lib import io
from amaranth.lib.cdc import ResetSynchronizer

from optigate.hdl.component import Component
from optigate.hdl.interface import Interface

from .boards import Board
from .bridge import Bridge
from .family import Clock
from .frames import BAUD

RESET_BITS = 12  # Reset lasts 2^12 cycles: longer than a bouncing lock, and than an iCE40's block RAMs take to wake.


class BoardTop(Component):
    """The bridge on the board's oscillator, and the core on `clock`, or on the oscillator too without one.

    Reset holds for a while after power-up, a press of the button or a loss of lock. LED 0 shows a solve.
    """

    def __init__(self, board: Board, interface: Interface, clock: Clock | None) -> None:
        self._board = board
        self._interface = interface
        self._clock = clock
        super().__init__({})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        board = self._board
        m.domains.sync = slow = ClockDomain()
        m.domains.core = fast = ClockDomain()
        locked = self._clocks(m, platform, slow.clk, fast.clk)
        m.submodules.button = button = io.Buffer("i", platform.request(board.button, 0, dir="-"))
        self._reset(m, slow, button.i | ~locked)
        m.submodules.core_reset = ResetSynchronizer(slow.rst, domain="core")

        uart = platform.request("uart", 0, dir="-")
        m.submodules.rx = rx = io.Buffer("i", uart.rx)
        m.submodules.tx = tx = io.Buffer("o", uart.tx)
        m.submodules.led = led = io.Buffer("o", platform.request("led", 0, dir="-"))
        m.submodules.bridge = bridge = Bridge(self._interface, divisor=round(board.oscillator_mhz * 1e6 / BAUD))
        m.d.comb += [bridge.rx.eq(rx.i), tx.o.eq(bridge.tx), led.o.eq(bridge.solving)]

        if board.pulled_up:
            m.submodules.pulled_up = pins = io.Buffer("i", platform.request(board.pulled_up, 0, dir="-"))
            unread = Signal.like(pins.i, attrs={"keep": 1})
            m.d.comb += unread.eq(pins.i)
        return m

    def _clocks(self, m: Module, platform: Any, slow: Value, fast: Value) -> Value:
        """Drive both clocks. Gives whether they are steady."""
        pad = platform.request(platform.default_clk, dir="-").io
        if self._clock:
            return self._board.family.pll(m, pad, self._clock, slow, fast)
        m.submodules.pad = oscillator = io.Buffer("i", io.SingleEndedPort(pad))
        m.d.comb += Cat(slow, fast).eq(oscillator.i.replicate(2))
        return Const(1)

    @staticmethod
    def _reset(m: Module, domain: ClockDomain, cause: Value) -> None:
        m.domains.boot = boot = ClockDomain()
        m.submodules.boot_reset = ResetSynchronizer(cause, domain="boot")
        waited = Signal(RESET_BITS + 1)
        with m.If(~waited[-1]):
            m.d.boot += waited.eq(waited + 1)
        m.d.comb += [boot.clk.eq(domain.clk), domain.rst.eq(~waited[-1])]


def top_files(board: Board, interface: Interface, clock: Clock | None) -> tuple[dict[str, str], Any]:
    """The files that Amaranth writes for the top level, and the platform, which then knows the pins.

    Their notes of source lines are removed, so that the text does not depend on where Optigate is installed.
    """
    platform = board.platform()
    plan = platform.prepare(BoardTop(board, interface, clock), "top")
    return {name: re.sub(r"(?m)^ *attribute \\src .*\n", "", text) for name, text in plan.files.items()}, platform
