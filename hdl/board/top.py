"""The top level that puts a core on a board."""

from __future__ import annotations

import re
from typing import Any

from amaranth import Cat, ClockDomain, Const, Instance, Module, Signal, Value
from amaranth.lib import io
from amaranth.lib.cdc import FFSynchronizer

from optigate.hdl.bus.spi import Spi
from optigate.hdl.component import Component
from optigate.hdl.interface import Interface

from .board import Board
from .bridge import Bridge
from .family import Clock
from .frames import BAUD

RESET_BITS = 12  # Reset lasts 2^12 cycles: longer than a bouncing lock, and than an iCE40's block RAMs take to wake.


class BoardTop(Component):
    """The core on `clock`, or on the oscillator without one: on the SPI pins, or behind a UART on the oscillator.

    Reset holds for a while after power-up, a press of the button or a loss of lock. It begins as well as ends on an
    edge of the core's clock: registers that saw it at different edges could write into the core's memories.
    """

    def __init__(self, board: Board, interface: Interface, clock: Clock | None) -> None:
        self._board = board
        self._interface = interface
        self._clock = clock
        super().__init__({})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        board = self._board
        m.domains.core = core = ClockDomain()
        oscillator = Signal()
        unsteady = ~self._clocks(m, platform, oscillator, core.clk)
        if (board.button, 0) in platform.resources:
            unsteady |= _buffer(m, "button", "i", platform.request(board.button, 0, dir="-")).i

        if board.uses_spi(self._interface.spi_exchange):
            reset = _held_for_a_while(m, unsteady, "core")
            self._on_spi_pins(m, platform, core)
        else:
            m.domains.sync = slow = ClockDomain()
            reset = _held_for_a_while(m, unsteady, "sync")
            m.d.comb += [slow.clk.eq(oscillator), slow.rst.eq(reset)]
            self._behind_uart(m, platform)
        m.submodules.core_reset = FFSynchronizer(reset, core.rst, o_domain="core", init=1)

        if board.pulled_up:
            pins = _buffer(m, "pulled_up", "i", platform.request(board.pulled_up, 0, dir="-"))
            unread = Signal.like(pins.i, attrs={"keep": 1})
            m.d.comb += unread.eq(pins.i)
        return m

    def _clocks(self, m: Module, platform: Any, slow: Value, fast: Value) -> Value:
        """Drive both clocks. Gives whether they are steady."""
        pad = platform.request(platform.default_clk, dir="-").io
        if self._clock:
            return self._board.family.pll(m, pad, self._clock, slow, fast)
        m.d.comb += Cat(slow, fast).eq(_buffer(m, "pad", "i", io.SingleEndedPort(pad)).i.replicate(2))
        return Const(1)

    def _on_spi_pins(self, m: Module, platform: Any, core: ClockDomain) -> None:
        """The very module that `verify` drives."""
        host = platform.request("host", 0, dir="-")
        cs, sck, copi = (_buffer(m, name, "i", getattr(host, name)).i for name in ("cs", "sck", "copi"))
        cipo = _buffer(m, "cipo", "o", host.cipo)
        done = Signal()
        m.submodules.solver = Instance(
            Spi.top(self._interface),
            i_clk=core.clk,
            i_rst=core.rst,
            i_spi_cs_n=cs,
            i_spi_sck=sck,
            i_spi_mosi=copi,
            o_spi_miso=cipo.o,
            o_spi_miso_enable=cipo.oe,
            o_done=done,
        )
        _show(m, platform, "done", done)
        _show(m, platform, "led", ~cs)

    def _behind_uart(self, m: Module, platform: Any) -> None:
        uart = platform.request("uart", 0, dir="-")
        m.submodules.bridge = bridge = Bridge(self._interface, divisor=round(self._board.oscillator_mhz * 1e6 / BAUD))
        m.d.comb += [bridge.rx.eq(_buffer(m, "rx", "i", uart.rx).i), _buffer(m, "tx", "o", uart.tx).o.eq(bridge.tx)]
        _show(m, platform, "led", bridge.solving)
        if not self._board.on_header:
            _show(m, platform, "done", bridge.done)


def _buffer(m: Module, name: str, direction: str, port: Any) -> Any:
    m.submodules[name] = buffer = io.Buffer(direction, port)
    return buffer


def _show(m: Module, platform: Any, name: str, level: Value) -> None:
    """Drive an output, if the board has it."""
    if (name, 0) in platform.resources:
        m.d.comb += _buffer(m, name, "o", platform.request(name, 0, dir="-")).o.eq(level)


def _held_for_a_while(m: Module, cause: Value, domain: str) -> Value:
    """A reset that follows the clock of `domain`, from power-up and from a `cause` that may come at any time."""
    cause_seen = Signal()
    waited = Signal(RESET_BITS + 1, reset_less=True)
    m.submodules.reset_cause = FFSynchronizer(cause, cause_seen, o_domain=domain, init=1)
    with m.If(cause_seen):
        m.d[domain] += waited.eq(0)
    with m.Elif(~waited[-1]):
        m.d[domain] += waited.eq(waited + 1)
    return ~waited[-1]


def top_files(board: Board, interface: Interface, clock: Clock | None) -> tuple[dict[str, str], Any]:
    """The files that Amaranth writes for the top level, and the platform, which then knows the pins.

    Their notes of source lines are removed, so that the text does not depend on where Optigate is installed.
    """
    platform = board.platform()
    plan = platform.prepare(BoardTop(board, interface, clock), "top")
    return {name: re.sub(r"(?m)^ *attribute \\src .*\n", "", text) for name, text in plan.files.items()}, platform
