"""The core's data as 32-bit words, for every bus, and the addresses of the register map.

An entry takes as many words as it needs, low word first, and sits at their top. So every word is a valid
value: the bus format is the port's format with more fractional bits.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum

from optigate.hdl.interface import Interface, Vector

WORD_BITS = 32
WORD_BYTES = 4
BYTE_ADDRESS_BITS = 2  # Of an address, below the word's number.
WARM_BIT = 31  # In the first word of a request packet, above the step limit.
OVERFLOW_BIT = 3  # In the first word of a response packet, above the status.
BAD_PACKET = 7  # The status in the one-word response to a request of the wrong length.
REQUEST_HEAD = RESPONSE_HEAD = 2


class BusRegister(IntEnum):
    """Byte addresses."""

    CONTROL = 0x00
    STATUS = 0x04
    STEPS = 0x08
    STEP_LIMIT = 0x0C
    THRESHOLD = 0x10
    INTERRUPT_ENABLE = 0x14
    INTERRUPT = 0x18
    HASH = 0x1C


DATA = 0x40
# The bits of CONTROL.
START = 1
WARM = 2
# The bits of STATUS.
BUSY = 1
DONE = 2
OVERFLOW = 4
STATUS_SHIFT = 4


def words_per_entry(vector: Vector) -> int:
    return -(-vector.format.width // WORD_BITS)


def padding(vector: Vector) -> int:
    return WORD_BITS * words_per_entry(vector) - vector.format.width


def word_count(vectors: Sequence[Vector]) -> int:
    return sum(vector.size * words_per_entry(vector) for vector in vectors)


def address_of(interface: Interface, vector: Vector) -> int:
    """The parameters follow the registers, and the solution follows the parameters."""
    vectors = interface.inputs + interface.outputs
    return DATA + WORD_BYTES * word_count(vectors[: vectors.index(vector)])


def address_bits(interface: Interface) -> int:
    return (DATA + WORD_BYTES * word_count(interface.inputs + interface.outputs) - 1).bit_length()


def to_words(vectors: Sequence[Vector], codes: Sequence[int]) -> list[int]:
    entries = zip((vector for vector in vectors for _ in range(vector.size)), codes, strict=True)
    return [
        int(code) << padding(v) >> WORD_BITS * k & 0xFFFFFFFF for v, code in entries for k in range(words_per_entry(v))
    ]


def from_words(vectors: Sequence[Vector], words: Sequence[int]) -> list[int]:
    codes = []
    rest = iter(words)
    for vector in vectors:
        for _ in range(vector.size):
            raw = sum(next(rest) << WORD_BITS * k for k in range(words_per_entry(vector)))
            codes += vector.unpack(raw >> padding(vector))[:1]
    return codes
