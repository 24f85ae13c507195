"""A converter's integers, and the values that they stand for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.support.arrays import Floats, Ints
from optigate.support.errors import OptigateError

MOST_BITS = 32  # Of the widest converters, and of a bus word.


@dataclass(frozen=True)
class Codes:
    """The integers from `first` to `last`, spread evenly from each entry's `low` to its `high`."""

    first: int
    last: int
    low: tuple[float, ...]
    high: tuple[float, ...]

    @staticmethod
    def of(given: object, low: Floats, high: Floats) -> Codes:
        """The checked `codes` of a declaration with these bounds."""
        ends = list(given) if isinstance(given, list | tuple) else []
        if len(ends) != 2 or not all(isinstance(end, int | np.integer) and not isinstance(end, bool) for end in ends):
            raise OptigateError(f"codes: expected a list of two whole numbers, such as [0, 4095], found {given!r}")
        first, last = map(int, ends)
        if first >= last:
            raise OptigateError(f"codes: the first ({first}) must be below the last ({last})")
        if not (np.isfinite(low) & np.isfinite(high) & (low < high)).all():
            raise OptigateError("codes: give 'min' and a larger 'max', which the first and the last code stand for")
        codes = Codes(first, last, tuple(low.tolist()), tuple(high.tolist()))
        if codes.bits > MOST_BITS:
            raise OptigateError(f"codes: these take {codes.bits} bits, and the limit is {MOST_BITS}")
        return codes

    @property
    def signed(self) -> bool:
        return self.first < 0

    @property
    def bits(self) -> int:
        """The width of the narrowest port: unsigned, or two's complement if a code is negative."""
        return max(self.last, ~self.first).bit_length() + self.signed

    @property
    def step(self) -> Floats:
        """What one code is worth, for each entry."""
        return np.asarray(np.subtract(self.high, self.low) / (self.last - self.first))

    @property
    def zero(self) -> Floats:
        """What the code 0 stands for."""
        return np.asarray(self.low - self.first * self.step)

    def encode(self, values: Floats) -> Ints:
        """The nearest codes. Beyond the range they stay at its end, as a converter's do."""
        places = (np.clip(np.nan_to_num(values), self.low, self.high) - self.low) / self.step
        return np.asarray(np.rint(places).astype(np.int64) + self.first)

    def decode(self, codes: Ints) -> Floats:
        """The values. Those of the first and the last code are the bounds exactly."""
        share = (np.asarray(codes) - self.first) / (self.last - self.first)
        return np.asarray((1 - share) * self.low + share * self.high)
