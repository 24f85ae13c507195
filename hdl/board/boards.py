"""The boards, and the top level that puts a core on one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from amaranth import Cat, ClockDomain, Module, Signal
from amaranth.lib import io
from amaranth.lib.cdc import ResetSynchronizer
from amaranth_boards import icebreaker, ulx3s

from optigate.hdl.component import Component
from optigate.hdl.interface import Interface
from optigate.reference.support.errors import unknown

from .bridge import Bridge
from .families import ECP5, ICE40, Clock, Family
from .frames import BAUD


@dataclass(frozen=True)
class Board:
    """An FPGA board.

    `dsps` and `luts` are what its part has, and `multipliers` is the default budget. `button` is the resource that
    resets, and `loader` is openFPGALoader's name. With `units`, a part that is short of logic folds every vector
    onto that many.
    """

    platform: Callable[[], Any]
    family: Family
    multipliers: int
    button: str
    loader: str
    dsps: int
    luts: int
    units: int | None = None

    @property
    def oscillator_mhz(self) -> float:
        return float(self.platform().default_clk_frequency / 1e6)


BOARDS = {
    "ulx3s-85f": Board(ulx3s.ULX3S_85F_Platform, ECP5, 64, "button_fire", "ulx3s", dsps=156, luts=83_640),
    "ulx3s-45f": Board(ulx3s.ULX3S_45F_Platform, ECP5, 36, "button_fire", "ulx3s", dsps=72, luts=43_848),
    "ulx3s-25f": Board(ulx3s.ULX3S_25F_Platform, ECP5, 20, "button_fire", "ulx3s", dsps=28, luts=24_288),
    "ulx3s-12f": Board(ulx3s.ULX3S_12F_Platform, ECP5, 12, "button_fire", "ulx3s", dsps=28, luts=12_144),
    "icebreaker": Board(
        icebreaker.ICEBreakerPlatform, ICE40, 6, "button", "ice40_generic", dsps=8, luts=5_280, units=1
    ),
}
DEFAULT_BOARD = "ulx3s-85f"


def board_named(name: str) -> Board:
    if name not in BOARDS:
        raise unknown("board", name, BOARDS)
    return BOARDS[name]


class BoardTop(Component):
    """The bridge on the board's oscillator, and the core on `clock`, or on the oscillator too without one.

    Reset holds for 4,096 cycles after power-up, a press of the button or a loss of lock. LED 0 shows a solve.
    """

    def __init__(self, board: Board, interface: Interface, clock: Clock | None) -> None:
        self._board, self._interface, self._clock = board, interface, clock
        super().__init__({})

    def elaborate(self, platform: Any) -> Module:
        m, board = Module(), self._board
        m.domains += [slow := ClockDomain("sync"), fast := ClockDomain("core"), boot := ClockDomain("boot")]
        pad, locked = platform.request(platform.default_clk, dir="-").io, 1
        if self._clock:
            locked = board.family.pll(m, pad, self._clock, slow.clk, fast.clk)
        else:
            m.submodules.pad = oscillator = io.Buffer("i", io.SingleEndedPort(pad))
            m.d.comb += Cat(slow.clk, fast.clk).eq(oscillator.i.replicate(2))
        uart = platform.request("uart", 0, dir="-")
        m.submodules.rx, m.submodules.tx = rx, tx = io.Buffer("i", uart.rx), io.Buffer("o", uart.tx)
        m.submodules.button = button = io.Buffer("i", platform.request(board.button, 0, dir="-"))
        m.submodules.led = led = io.Buffer("o", platform.request("led", 0, dir="-"))
        m.submodules.bridge = bridge = Bridge(self._interface, divisor=round(board.oscillator_mhz * 1e6 / BAUD))
        m.submodules.boot_reset = ResetSynchronizer(button.i | (locked == 0), domain="boot")
        m.submodules.core_reset = ResetSynchronizer(slow.rst, domain="core")
        waited = Signal(13)
        m.d.boot += waited.eq(waited + ~waited[-1])
        m.d.comb += [boot.clk.eq(slow.clk), slow.rst.eq(~waited[-1])]
        m.d.comb += [bridge.rx.eq(rx.i), tx.o.eq(bridge.tx), led.o.eq(bridge.solving)]
        return m
