"""An FPGA board: its chip, its pins and how it is loaded."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from amaranth.build import Attrs, Clock, Pins, Resource, Subsignal

from optigate.hdl.bus.spi import SCK_MHZ
from optigate.support.errors import OptigateError

from .family import Family
from .parts import Capacity

SPI_PINS = ("cs", "sck", "copi", "cipo")
DEFAULT_IO = "LVCMOS33"


@dataclass(frozen=True, kw_only=True)
class Board(Capacity):
    """A listed board, or one from a file.

    Attributes:
        name: Also that of the folder for its bitstream.
        base: Makes an Amaranth platform with its oscillator, and any of the resources `uart`, `led` and `button`.
        spi: The pin of each of `SPI_PINS`, if it has them.
        done: The pin that shows the core's `done`, if there is one.
        io: The I/O standard of those five.
        on_header: Whether they are on a header, where anything may be plugged in. Only an SPI core drives them then.
        button: The name of the resource that resets.
        pulled_up: A resource whose pins must not be left to the pull-down that unused pins get.
        loader: openFPGALoader's name for it, if that is known.
        loads_flash: Whether that writes the flash, and not just the FPGA's own memory.
        serial_port: Which of the host's ports reaches its UART. It is empty if it has none.
    """

    name: str
    family: Family
    base: Callable[[], Any]
    spi: Mapping[str, str] = field(default_factory=dict)
    done: str | None = None
    io: str = DEFAULT_IO
    on_header: bool = False
    button: str = "button"
    pulled_up: str | None = None
    loader: str | None = None
    loads_flash: bool = False
    serial_port: str = "the second of its two USB serial ports, such as /dev/ttyUSB1"

    def platform(self) -> Any:
        """A new platform, which also has the resources `host` for SPI and `done`."""
        made = self.base()
        if self.spi:
            extras = {"cs": [self._pad("UP")], "sck": [self._pad(None), Clock(SCK_MHZ * 1e6)]}
            signals = [
                Subsignal(name, Pins(pin, dir="oe" if name == "cipo" else "i"), *extras.get(name, [self._pad(None)]))
                for name, pin in self.spi.items()
            ]
            made.add_resources([Resource("host", 0, *signals)])
        if self.done:
            made.add_resources([Resource("done", 0, Pins(self.done, dir="o"), self._pad(None))])
        return made

    def _pad(self, pull: str | None) -> Any:
        return Attrs(**self.family.catalogue.pad(self.io, pull))

    @property
    def oscillator_mhz(self) -> float:
        return float(self.base().default_clk_frequency / 1e6)

    def uses_spi(self, core_has_spi: bool) -> bool:
        """Whether such a core goes on the SPI pins, and not behind the UART."""
        if core_has_spi and self.spi:
            return True
        if not self.serial_port:
            raise OptigateError(f"{self.name}: the board has only SPI pins; build with --bus spi, or give it a 'uart'")
        return False
