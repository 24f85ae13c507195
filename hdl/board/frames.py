"""The frames between a host and a board.

A frame is FLAG, its bytes, their CRC-16/X-25, FLAG. Inside, FLAG and ESCAPE are sent as ESCAPE and then the
byte with bit 5 flipped, as in HDLC. So a cut frame is over at the next FLAG. Fields are little-endian:

    request   sequence 1, warm 1, step limit 3, threshold 3, the input ports packed end to end
    response  sequence 1, code 1, hash 4, steps 3, the output ports packed end to end

A request of a sequence number alone asks for the hash. A request that repeats the last one's sequence
number gets the same response without a new solve, so that a retry never takes a second warm step.
"""

from amaranth.lib.crc.catalog import CRC16_X25

from optigate.hdl.interface import Interface

BAUD = 1_000_000
FLAG = 0x7E
ESCAPE = 0x7D
FLIP = 0x20
CRC = CRC16_X25(data_width=8)
CHECKSUM_BYTES = 2
REQUEST_HEAD = 8
RESPONSE_HEAD = 9
# The codes of responses without results. Any other is status | overflow << 3.
HELLO = 0x80
BAD_CHECKSUM = 0x81
BAD_LENGTH = 0x82


def request_bytes(interface: Interface) -> int:
    """Of a request for a solve, without its checksum."""
    return REQUEST_HEAD + -(-sum(vector.bits for vector in interface.inputs) // 8)


def response_bytes(interface: Interface) -> int:
    """Of a response with results, without its checksum."""
    return RESPONSE_HEAD + -(-sum(vector.bits for vector in interface.outputs) // 8)


def frame(body: bytes) -> bytes:
    whole = body + int(CRC.compute(body)).to_bytes(2, "little")
    for special in (ESCAPE, FLAG):
        whole = whole.replace(bytes([special]), bytes([ESCAPE, special ^ FLIP]))
    return bytes([FLAG, *whole, FLAG])


def unframe(inside: bytes) -> bytes | None:
    """The body of the bytes between two flags, or None if its checksum is wrong."""
    for special in (FLAG, ESCAPE):
        inside = inside.replace(bytes([ESCAPE, special ^ FLIP]), bytes([special]))
    sound = len(inside) > 2 and CRC.compute(inside[:-2]) == int.from_bytes(inside[-2:], "little")
    return inside[:-2] if sound else None
