"""How long each way into a core takes to carry one case there and back."""

from __future__ import annotations

from optigate.hdl.board import frames
from optigate.hdl.bus.table import BUSES
from optigate.hdl.bus.wrapper import Transfer
from optigate.hdl.interface import Interface

_UART_BITS = 10  # Of a byte, with its start and stop bits.
_FRAME_BYTES = frames.CHECKSUM_BYTES + 2  # With the two flags.


def transfers(interface: Interface) -> list[Transfer]:
    """Those of each bus that such a core can have, and of a board's serial link."""
    serial = frames.request_bytes(interface) + frames.response_bytes(interface) + 2 * _FRAME_BYTES
    buses = [] if interface.interleave else BUSES.values()
    return [
        Transfer("The core's own ports", "all at once", 0),
        *(transfer for bus in buses for transfer in bus.transfers(interface)),
        Transfer(
            "A board's UART, before USB adds its delay", f"{serial} bytes", serial * _UART_BITS * 1e6 / frames.BAUD
        ),
    ]
