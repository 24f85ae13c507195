"""A core as seen from outside: its vectors, their formats, and the defaults of its stop test."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice
from typing import Any

from optigate.fixedpoint.flows.program import Program
from optigate.fixedpoint.format import Format
from optigate.fixedpoint.vector import Vector as Vector

from .names import Names, identifier

COUNT_BITS = 24
TAG_BITS = 8  # Of the number that goes with a case through an interleaved core.

Port = tuple[str, int, Format]
"""A parameter or an output: its name, its entries and their format."""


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
    def named(name: str, inputs: Sequence[Port], outputs: Sequence[Port], **fields: Any) -> Interface:
        """With a legal name for the module and for each port. `fields` are the other attributes."""
        ports = iter(_port_names([port[0] for port in inputs], [port[0] for port in outputs]))
        taken, given = (
            tuple(Vector(called, next(ports), size, form) for called, size, form in side) for side in (inputs, outputs)
        )
        top = top_name(name, [vector.name for vector in taken], [vector.name for vector in given])
        return Interface(top=top, inputs=taken, outputs=given, **fields)

    @staticmethod
    def of(
        name: str,
        program: Program,
        shapes: Mapping[str, tuple[int, ...]],
        step_limit: int,
        threshold: int,
        digest: int,
    ) -> Interface:
        """That of a step graph's program, whose answer holds outputs of these `shapes`."""
        sizes = [math.prod(shape) for shape in shapes.values()]
        formats = [program.answer.format_of(first) for first in accumulate(sizes[:-1], initial=0)]
        return Interface.named(
            name,
            [(port.name, len(port.slots), port.format) for port in program.inputs],
            list(zip(shapes, sizes, formats, strict=True)),
            step_limit=step_limit,
            threshold=threshold,
            threshold_format=program.threshold,
            streams=program.streams,
            digest=digest,
        )


def _port_names(inputs: Iterable[str], outputs: Iterable[str]) -> list[str]:
    names = Names()
    return [names.new(f"in_{name}") for name in inputs] + [names.new(f"out_{name}") for name in outputs]


def top_name(name: str, inputs: Iterable[str], outputs: Iterable[str]) -> str:
    """The name of a core's module and of its files. It differs from every port's."""
    top = identifier(name)
    return f"{top}_core" if top in _port_names(inputs, outputs) else top
