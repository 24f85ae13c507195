"""The boards that `--board` knows by name."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from amaranth.build import Attrs, Pins, Resource
from amaranth_boards import arty_a7, icebreaker, tang_primer_20k, ulx3s

from optigate.support.errors import unknown

from .artix7 import ARTIX7
from .board import Board
from .board_file import read_board
from .ecp5 import ECP5
from .family import Family
from .gowin import GOWIN
from .ice40 import ICE40

__all__ = ["BOARDS", "DEFAULT_BOARD", "Board", "board_named"]


def _listed(name: str, family: Family, part: str, header: str, **rest: Any) -> Board:
    """`header` has the pins for chip select, COPI, CIPO, SCK and `done`: on a Pmod, its 1 to 4 and 7."""
    cs, copi, cipo, sck, done = header.split()
    spi = {"cs": cs, "sck": sck, "copi": copi, "cipo": cipo}
    capacity = family.catalogue.parts[part].capacity
    return Board(**vars(capacity), name=name, family=family, spi=spi, done=done, on_header=True, **rest)


def _ulx3s(size: int) -> Board:
    """The ESP32's stock firmware replaces the bitstream while its GPIO0 is low.

    That is ball L2 up to board version 3.1.4, and F1 from 3.1.6. On each version the other ball is also the ESP32's
    (F1 was its enable, which a jumper may ground), so both are pulled up and neither is driven.
    """

    def base() -> Any:
        made = getattr(ulx3s, f"ULX3S_{size}F_Platform")()
        pins = Pins("L2 F1", dir="i")
        made.add_resources([Resource("wifi_gpio0", 0, pins, Attrs(IO_TYPE="LVCMOS33", PULLMODE="UP"))])
        return made

    return _listed(
        f"ulx3s-{size}f",
        ECP5,
        f"LFE5U-{size}F",
        "A10 A9 B9 B11 A7",  # GP1, GP2, GP3, GP0 and GP4.
        base=base,
        button="button_fire",
        pulled_up="wifi_gpio0",
        loader="ulx3s",
        serial_port="its one USB serial port, on the socket US1, such as /dev/ttyUSB0",
    )


_LISTED = (
    *map(_ulx3s, (85, 45, 25, 12)),
    _listed(
        "icebreaker",
        ICE40,
        "ICE40UP5K",
        "4 2 47 45 3",
        base=icebreaker.ICEBreakerPlatform,
        loader="ice40_generic",
        loads_flash=True,
    ),
    _listed(
        "tang-primer-20k",
        GOWIN,
        "GW2A-18C",
        "P11 R11 M15 J16 T11",
        base=tang_primer_20k.TangPrimer20kDockPlatform,
        loader="tangprimer20k",
    ),
    _listed(
        "arty-a7-100", ARTIX7, "XC7A100T", "G13 B11 A11 D12 D13", base=arty_a7.ArtyA7_100Platform, loader="arty_a7_100t"
    ),
)
BOARDS = {board.name: board for board in _LISTED}
DEFAULT_BOARD = "ulx3s-85f"


def board_named(name: str | os.PathLike[str]) -> Board:
    """A listed board, or the one in a board file."""
    if name in BOARDS:
        return BOARDS[str(name)]
    if Path(name).suffix or Path(name).is_file():
        return read_board(Path(name))
    raise unknown("board", str(name), [*BOARDS, "FILE.toml"])
