"""The C header of a core: its register map, conversions, and a driver for the buses that have it."""

from __future__ import annotations

from functools import partial

from optigate.hdl.bus import spi, spi_exchange, words
from optigate.hdl.bus.table import has_registers
from optigate.hdl.hardware import Hardware
from optigate.hdl.ports import CORE_STATUSES
from optigate.support.rendering import render


def c_header(hardware: Hardware) -> str:
    interface = hardware.interface
    return render(
        __package__,
        "driver.h",
        bus=hardware.bus,
        interface=interface,
        name=interface.top,
        NAME=interface.top.upper(),
        words=words,
        spi=spi,
        exchange=spi_exchange,
        has_registers=has_registers(hardware.bus),
        statuses=CORE_STATUSES,
        address_of=partial(words.address_of, interface),
    )
