"""Board files in TOML. All that can be checked without running a tool is checked here."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from amaranth.build import Attrs, Clock, Pins, Resource, Subsignal

from optigate.readers.text import read_text
from optigate.readers.toml_text import parse_toml
from optigate.support.errors import OptigateError, located, unknown

from .artix7 import ARTIX7
from .board import DEFAULT_IO, SPI_PINS, Board
from .ecp5 import ECP5
from .family import Family
from .frames import BAUD
from .gowin import GOWIN
from .ice40 import ICE40
from .parts import Chip, platform_of

FAMILIES = {family.name: family for family in (ECP5, ICE40, GOWIN, ARTIX7)}
_REQUIRED = ("family", "part", "clock")
_OPTIONAL = ("package", "speed", "io", "spi", "uart", "done", "reset", "led")
_OTHER_WORDS = {"mosi": "copi", "miso": "cipo", "cs_n": "cs", "sclk": "sck"}
_STANDARDS = (DEFAULT_IO, "LVCMOS25", "LVCMOS18", "LVCMOS15", "LVCMOS12")
_BAUD_ERROR = 0.025  # Half of what a byte of ten bits allows. The host gets the other half.


def read_board(path: Path) -> Board:
    """The board in a file, named after that file."""
    with located(str(path)):
        table = _table(parse_toml(read_text(path)), _REQUIRED, _OPTIONAL)
        words = {key: _word(table, key) for key in ("family", "part", "package", "speed", "io") if key in table}
        family = FAMILIES.get(words["family"].lower().replace("-", ""))
        if family is None:
            raise unknown("family", table["family"], FAMILIES)
        chip = family.catalogue.chip(words["part"], words.get("package"), words.get("speed"))
        wiring = _Wiring(family, chip, words.get("io", DEFAULT_IO))
        resources = wiring.resources(table)
        spi = wiring.group(table, "spi", SPI_PINS)
        done = wiring.pin(table["done"], "done") if "done" in table else None
        if not table.keys() & {"spi", "uart"}:
            raise OptigateError("give the pins of 'spi' (cs, sck, copi, cipo) or of 'uart' (rx, tx)")
    platform = family.catalogue.platform(chip)
    return Board(
        **vars(family.catalogue.parts[chip.part].capacity),
        name=re.sub(r"[^\w.+-]+", "-", path.stem).strip(".-") or "board",
        family=family,
        base=platform_of(platform, resources=resources, connectors=[], default_clk="oscillator"),
        spi=spi,
        done=done,
        io=wiring.io,
        serial_port="the serial port that is wired to its UART" if "uart" in table else "",
    )


def _table(given: object, required: Collection[str], optional: Collection[str] = ()) -> dict[str, Any]:
    """A table under the format's own spelling of its keys."""
    if not isinstance(given, dict):
        raise OptigateError(f"expected a table with {', '.join(required)}, found {str(given)[:40]!r}")
    table = {}
    for written, value in given.items():
        key = _OTHER_WORDS.get(written.lower(), written.lower())
        if key not in (*required, *optional):
            if key in (*_REQUIRED, *_OPTIONAL):
                raise OptigateError(f"move {written} above the first [table]")
            raise unknown("key", written, (*required, *optional))
        if key in table:
            raise OptigateError(f"the key {key!r} is given twice")
        table[key] = value
    if missing := [repr(key) for key in required if key not in table]:
        raise OptigateError(f"give {' and '.join(missing)}")
    return table


def _word(table: dict[str, Any], key: str) -> str:
    """A name or a whole number, in capitals."""
    value = table[key]
    if type(value) not in (str, int) or not re.fullmatch(r"[\w/-]+", word := str(value).strip().upper(), re.ASCII):
        raise OptigateError(f"{key}: expected a name in quotes, found {str(value)[:40]!r}")
    return word


class _Wiring:
    """Hands out a chip's pins, each of them once."""

    def __init__(self, family: Family, chip: Chip, io: str) -> None:
        if io not in _STANDARDS:
            raise unknown("io standard", io, _STANDARDS)
        self.io = io
        self._family = family
        self._chip = chip
        self._known = family.catalogue.pins(chip)
        self._users: dict[str, str] = {}

    def pin(self, given: object, user: str) -> str:
        pin = _word({user: given}, user)
        if not re.fullmatch(r"[A-Z]{0,2}\d+", pin) or (self._known is not None and pin not in self._known):
            raise OptigateError(f"{user}: the {self._chip.part} has no I/O pin {pin} in the {self._chip.package}")
        if self._users.setdefault(pin, user) != user:
            raise OptigateError(f"{user}: pin {pin} is already {self._users[pin]}")
        return pin

    def group(self, table: dict[str, Any], key: str, names: tuple[str, ...]) -> dict[str, str]:
        """The pins of a port, or none if the file has no such port."""
        if key not in table:
            return {}
        with located(key):
            given = _table(table[key], names)
        return {name: self.pin(given[name], f"{key}.{name}") for name in names}

    def resources(self, table: dict[str, Any]) -> list[Any]:
        """Those that a listed board's platform has too."""
        with located("clock"):
            clock = _table(table["clock"], ("pin", "mhz"))
            self._check_frequency(clock["mhz"], "uart" in table)
        oscillator = Pins(self.pin(clock["pin"], "clock"), dir="i")
        found = [Resource("oscillator", 0, oscillator, Clock(clock["mhz"] * 1e6), self._pad(None))]
        if uart := self.group(table, "uart", ("rx", "tx")):
            receive = Subsignal("rx", Pins(uart["rx"], dir="i"), self._pad("UP"))
            found.append(Resource("uart", 0, receive, Subsignal("tx", Pins(uart["tx"], dir="o"), self._pad(None))))
        if "reset" in table:
            pin, low = self._with_level(table, "reset", "LOW")
            found.append(Resource("button", 0, Pins(pin, dir="i", invert=low), self._pad("UP" if low else "DOWN")))
        if "led" in table:
            pin, low = self._with_level(table, "led", "HIGH")
            found.append(Resource("led", 0, Pins(pin, dir="o", invert=low), self._pad(None)))
        return found

    def _pad(self, pull: str | None) -> Any:
        return Attrs(**self._family.catalogue.pad(self.io, pull))

    def _with_level(self, table: dict[str, Any], key: str, usual: str) -> tuple[str, bool]:
        """A pin, and whether it is active low."""
        with located(key):
            given = _table(table[key], ("pin",), ("active",)) if isinstance(table[key], dict) else {"pin": table[key]}
            level = _word({"active": usual} | given, "active")
            if level not in ("LOW", "HIGH"):
                raise OptigateError(f"active: expected 'low' or 'high', found {given['active']!r}")
        return self.pin(given["pin"], key), level == "LOW"

    def _check_frequency(self, mhz: Any, has_uart: bool) -> None:
        least, most = self._family.reference_mhz
        if type(mhz) not in (int, float):
            raise OptigateError(f"mhz: expected a number without quotes or a unit, found {str(mhz)[:40]!r}")
        if not least <= mhz <= most or not self._family.clock_below(mhz, self._family.aim_mhz):
            raise OptigateError(
                f"the PLL of the {self._chip.part} cannot use {mhz} MHz; it takes {least:g} to {most:g}"
            )
        bit = mhz * 1e6 / BAUD
        if has_uart and abs(round(bit) / bit - 1) > _BAUD_ERROR:
            raise OptigateError(f"{mhz} MHz cannot be divided to the UART's {BAUD:,} baud; use 'spi' alone")
