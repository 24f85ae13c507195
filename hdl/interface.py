"""A core as seen from outside: its vectors, their formats, and the defaults of its stop test."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from optigate.fixedpoint.flows.program import Program
from optigate.fixedpoint.format import Format

from .names import Names, identifier

COUNT_BITS = 24
TAG_BITS = 8  # Of the number that goes with a case through an interleaved core.


@dataclass(frozen=True)
class Vector:
    """A parameter or a variable. Its port packs the entries in row-major order, the first in the lowest bits."""

    name: str
    port: str
    size: int
    format: Format

    @property
    def bits(self) -> int:
        return self.size * self.format.width

    def pack(self, codes: Iterable[int]) -> int:
        width = self.format.width
        return sum((int(code) & (1 << width) - 1) << i * width for i, code in enumerate(codes))

    def unpack(self, packed: int) -> list[int]:
        width, least = self.format.width, self.format.least
        return [((packed >> i * width) - least & (1 << width) - 1) + least for i in range(self.size)]


def pack(vectors: Sequence[Vector], codes: Iterable[int]) -> int:
    """The ports of `vectors`, end to end."""
    rest, packed, shift = iter(codes), 0, 0
    for vector in vectors:
        packed |= vector.pack(islice(rest, vector.size)) << shift
        shift += vector.bits
    return packed


def unpack(vectors: Sequence[Vector], packed: int) -> list[int]:
    codes = []
    for vector in vectors:
        codes += vector.unpack(packed)
        packed >>= vector.bits
    return codes


@dataclass(frozen=True, kw_only=True)
class Interface:
    """`digest` is 32 bits that tell one design from another. `interleave` counts the cases in flight, if many.

    `spi_exchange` marks an SPI port that shifts on SCK and has the packed exchange. The first release's has neither.
    """

    top: str
    inputs: tuple[Vector, ...]
    outputs: tuple[Vector, ...]
    step_limit: int
    threshold: int
    threshold_format: Format
    streams: bool
    digest: int
    interleave: int = 0
    spi_exchange: bool = False

    @staticmethod
    def of(
        name: str,
        program: Program,
        shapes: Mapping[str, tuple[int, ...]],
        step_limit: int,
        threshold: int,
        digest: int,
    ) -> Interface:
        names = Names()
        inputs = [Vector(p.name, names.new(f"in_{p.name}"), len(p.slots), p.format) for p in program.inputs]
        outputs = []
        first = 0
        for output, shape in shapes.items():
            size = math.prod(shape)
            outputs.append(Vector(output, names.new(f"out_{output}"), size, program.answer.format_of(first)))
            first += size
        top = identifier(name)
        return Interface(
            top=top if all(top != vector.port for vector in inputs + outputs) else f"{top}_core",
            inputs=tuple(inputs),
            outputs=tuple(outputs),
            step_limit=step_limit,
            threshold=threshold,
            threshold_format=program.threshold,
            streams=program.streams,
            digest=digest,
        )
