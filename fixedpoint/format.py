"""Fixed-point formats, and rounding and overflow on plain integers."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np

from optigate.support.arrays import Floats, Ints
from optigate.support.errors import OptigateError

WIDEST = 62


@dataclass(frozen=True)
class Format:
    """SQ(integer, fraction) or UQ(integer, fraction). The sign counts in `integer`; either may be negative."""

    integer: int
    fraction: int
    signed: bool = True

    def __post_init__(self) -> None:
        if not 1 <= self.width <= WIDEST:
            raise OptigateError(f"{self} is {self.width} bits wide; a format takes 1 to {WIDEST}")

    def __str__(self) -> str:
        return f"{'S' if self.signed else 'U'}Q({self.integer}, {self.fraction})"

    @staticmethod
    def parse(text: str) -> Format:
        found = re.fullmatch(r"\s*([SU])Q\s*\(\s*(-?\d{1,2})\s*,\s*(-?\d{1,3})\s*\)\s*", str(text).upper())
        if not found:
            raise OptigateError(f"{text!r} is not a format; write it as SQ(3, 15) or UQ(1, 16)")
        return Format(int(found[2]), int(found[3]), found[1] == "S")

    @staticmethod
    def holding(magnitude: float, width: int) -> Format:
        """The finest signed format of `width` bits whose range is beyond ±magnitude."""
        integer = math.frexp(magnitude)[1] + 1
        return Format(integer, width - integer)

    @property
    def width(self) -> int:
        return self.integer + self.fraction

    @property
    def least(self) -> int:
        return -(1 << self.width - 1) if self.signed else 0

    @property
    def most(self) -> int:
        return (1 << self.width - self.signed) - 1

    @property
    def resolution(self) -> float:
        return math.ldexp(1.0, -self.fraction)

    def quantise(self, values: Floats) -> Ints:
        """The nearest codes, with ties to even, saturated."""
        scaled = np.clip(np.rint(np.ldexp(np.clip(values, -1e200, 1e200), self.fraction)), -(2.0**62), 2.0**62)
        return np.clip(scaled.astype(np.int64), self.least, self.most)

    def real(self, codes: Ints) -> Floats:
        return np.ldexp(np.asarray(codes, dtype=np.float64), -self.fraction)


def bits_for(low: int, high: int) -> int:
    """The width of the narrowest signed integer that holds both."""
    return max(int(high) if high > 0 else 0, ~int(low) if low < 0 else 0).bit_length() + 1


def rounded(value: int, drop: int, rounding: str) -> int:
    """value / 2^drop as an integer: by `floor`, toward `zero`, to `nearest` with ties up, or ties to `even`."""
    if drop == 0:
        return value
    half = 1 << drop - 1
    nudge = {
        "floor": 0,
        "zero": (2 * half - 1) * (value < 0),
        "nearest": half,
        "even": half - 1 + (value >> drop & 1),
    }
    return value + nudge[rounding] >> drop
