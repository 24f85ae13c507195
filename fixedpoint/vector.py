"""A parameter or an output as the integers that a core holds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from optigate.problem.codes import Codes
from optigate.problem.model import Cases, count
from optigate.support.arrays import Floats, Ints
from optigate.support.records import IF_SET

from .format import Format


@dataclass(frozen=True)
class Vector:
    """Its port packs the entries in row-major order, the first in the lowest bits.

    With `codes`, the format is that of a plain integer, and the codes say what each stands for.
    """

    name: str
    port: str
    size: int
    format: Format
    codes: Codes | None = field(default=None, metadata=IF_SET)

    @property
    def bits(self) -> int:
        return self.size * self.format.width

    def encode(self, values: Floats) -> Ints:
        """The nearest codes, saturated."""
        return self.codes.encode(values) if self.codes else self.format.quantise(values)

    def decode(self, codes: Ints) -> Floats:
        return self.codes.decode(codes) if self.codes else self.format.real(codes)

    def pack(self, codes: Iterable[int]) -> int:
        width = self.format.width
        return sum((int(code) & (1 << width) - 1) << i * width for i, code in enumerate(codes))

    def unpack(self, packed: int) -> list[int]:
        width, least = self.format.width, self.format.least
        return [((packed >> i * width) - least & (1 << width) - 1) + least for i in range(self.size)]


def encode(vectors: Sequence[Vector], cases: Cases) -> Ints:
    """The codes of the `vectors` end to end, one row per case."""
    columns = [vector.encode(cases[vector.name]) for vector in vectors]
    return np.hstack([np.zeros((count(cases), 0), dtype=np.int64), *columns])


def decode(vectors: Sequence[Vector], codes: Ints) -> dict[str, Floats]:
    """What `encode` was given, as far as the codes tell."""
    parts = by_port(vectors, codes)
    return {vector.name: vector.decode(parts[vector.port]) for vector in vectors}


def by_port(vectors: Sequence[Vector], codes: Ints) -> Mapping[str, Ints]:
    """The columns of `codes` that belong to each of the `vectors`."""
    ends = accumulate(vector.size for vector in vectors)
    return {vector.port: codes[:, end - vector.size : end] for vector, end in zip(vectors, ends, strict=True)}
