"""How long each way into a core takes to carry one case there and back."""

from __future__ import annotations

from typing import NamedTuple

from optigate.hdl.board import frames
from optigate.hdl.bus import axi_lite, spi, words
from optigate.hdl.interface import Interface

CLOCK_MHZ = 100  # About what cores route at.
SPI_MHZ = CLOCK_MHZ // spi.LEAST_PERIOD
_DRIVER_READS = 4  # Besides the results: the hash, the status before and after, and the steps.
_SPI_WRITE_HEAD = 1 + spi.ADDRESS_BITS // 8
_SPI_READ_HEAD = _SPI_WRITE_HEAD + spi.IDLE_BITS // 8
_UART_BITS = 10  # Of a byte, with its start and stop bits.
_FRAME_BYTES = frames.CHECKSUM_BYTES + 2  # With the two flags.


class Transfer(NamedTuple):
    way: str
    traffic: str
    microseconds: float


def driver_accesses(interface: Interface) -> int:
    """The words that the C driver reads and writes in a solve, if it looks at the status once."""
    return words.word_count(interface.inputs + interface.outputs) + _DRIVER_READS + 1


def spi_bytes(interface: Interface) -> int:
    """Of those accesses. The steps follow the status, so they need no head of their own."""
    write_transfers = 1 + bool(interface.inputs)
    heads = write_transfers * _SPI_WRITE_HEAD + _DRIVER_READS * _SPI_READ_HEAD
    return heads + words.WORD_BYTES * driver_accesses(interface)


def transfers(interface: Interface) -> list[Transfer]:
    """One for each bus that such a core can have, and for a board's serial link."""
    beats = words.REQUEST_HEAD + words.RESPONSE_HEAD + words.word_count(interface.inputs + interface.outputs)
    accesses = driver_accesses(interface)
    serial = frames.request_bytes(interface) + frames.response_bytes(interface) + 2 * _FRAME_BYTES
    buses = [
        Transfer("`--bus axi-stream`", f"{beats} words of 1 cycle", beats / CLOCK_MHZ),
        Transfer(
            "`--bus axi-lite`, from the C driver",
            f"{accesses} accesses of {axi_lite.ACCESS_CYCLES} cycles",
            accesses * axi_lite.ACCESS_CYCLES / CLOCK_MHZ,
        ),
        Transfer(
            f"`--bus spi` at {SPI_MHZ} MHz, from the C driver",
            f"{spi_bytes(interface)} bytes",
            8 * spi_bytes(interface) / SPI_MHZ,
        ),
    ]
    return [
        Transfer("The core's own ports", "all at once", 0),
        *([] if interface.interleave else buses),
        Transfer(
            "A board's UART, before USB adds its delay", f"{serial} bytes", serial * _UART_BITS * 1e6 / frames.BAUD
        ),
    ]
