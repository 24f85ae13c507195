"""The boards that `synth` serves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from amaranth.build import Attrs, Pins, Resource
from amaranth_boards import arty_a7, icebreaker, tang_primer_20k, ulx3s

from optigate.support.errors import unknown

from .artix7 import ARTIX7
from .ecp5 import ECP5
from .family import Family
from .gowin import GOWIN
from .ice40 import ICE40


@dataclass(frozen=True, kw_only=True)
class Board:
    """An FPGA board.

    Attributes:
        platform: Makes its Amaranth platform.
        dsps, luts, brams: What its part has. A block RAM has its family's `bram_bits`.
        multipliers: The default budget.
        limb_multipliers: For a part that is short of logic: the default for a word that is wider than its multipliers,
            since each lane then needs a wider sum and more multiplexers.
        units: For such a part: the units onto which every vector is folded.
        button: The resource that resets.
        pulled_up: A resource whose pins must not be left to the pull-down that unused pins get.
        loader: openFPGALoader's name for it.
        loads_flash: Whether that writes the flash, and not just the FPGA's own memory.
        serial_port: Which of the host's ports reaches its UART.
    """

    name: str
    platform: Callable[[], Any]
    family: Family
    dsps: int
    luts: int
    brams: int
    multipliers: int
    limb_multipliers: int | None = None
    units: int | None = None
    button: str = "button"
    pulled_up: str | None = None
    loader: str
    loads_flash: bool = False
    serial_port: str = "the second of its two USB serial ports, such as /dev/ttyUSB1"

    @property
    def oscillator_mhz(self) -> float:
        return float(self.platform().default_clk_frequency / 1e6)


def _ulx3s(size: int, *, dsps: int, luts: int, brams: int, multipliers: int) -> Board:
    """The ESP32's stock firmware replaces the bitstream while its GPIO0 is low.

    That is ball L2 up to board version 3.1.4, and F1 from 3.1.6. On each version the other ball is also the ESP32's
    (F1 was its enable, which a jumper may ground), so both are pulled up and neither is driven.
    """

    def platform() -> Any:
        made = getattr(ulx3s, f"ULX3S_{size}F_Platform")()
        pins = Pins("L2 F1", dir="i")
        made.add_resources([Resource("wifi_gpio0", 0, pins, Attrs(IO_TYPE="LVCMOS33", PULLMODE="UP"))])
        return made

    return Board(
        name=f"ulx3s-{size}f",
        platform=platform,
        family=ECP5,
        dsps=dsps,
        luts=luts,
        brams=brams,
        multipliers=multipliers,
        button="button_fire",
        pulled_up="wifi_gpio0",
        loader="ulx3s",
        serial_port="its one USB serial port, on the socket US1, such as /dev/ttyUSB0",
    )


_LISTED = (
    _ulx3s(85, dsps=156, luts=83_640, brams=208, multipliers=64),
    _ulx3s(45, dsps=72, luts=43_848, brams=108, multipliers=36),
    _ulx3s(25, dsps=28, luts=24_288, brams=56, multipliers=20),
    _ulx3s(12, dsps=28, luts=12_144, brams=32, multipliers=12),
    Board(
        name="icebreaker",
        platform=icebreaker.ICEBreakerPlatform,
        family=ICE40,
        dsps=8,
        luts=5_280,
        brams=30,
        multipliers=6,
        limb_multipliers=4,
        units=1,
        loader="ice40_generic",
        loads_flash=True,
    ),
    Board(
        name="tang-primer-20k",
        platform=tang_primer_20k.TangPrimer20kDockPlatform,
        family=GOWIN,
        dsps=48,
        luts=20_736,
        brams=46,
        multipliers=16,
        units=2,
        loader="tangprimer20k",
    ),
    Board(
        name="arty-a7-100",
        platform=arty_a7.ArtyA7_100Platform,
        family=ARTIX7,
        dsps=240,
        luts=63_400,
        brams=270,
        multipliers=64,
        loader="arty_a7_100t",
    ),
)
BOARDS = {board.name: board for board in _LISTED}
DEFAULT_BOARD = "ulx3s-85f"


def board_named(name: str) -> Board:
    if name not in BOARDS:
        raise unknown("board", name, BOARDS)
    return BOARDS[name]
