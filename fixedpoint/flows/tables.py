"""Piecewise polynomials for the functions. One table feeds the emulator and the hardware.

Segments are evenly spaced, or spaced like floating-point numbers: 2^bits to an octave, which is the range
reduction for logarithms, roots and reciprocals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from optigate.fixedpoint.format import Format, bits_for
from optigate.support.arrays import Floats, Ints
from optigate.support.errors import OptigateError

GUARD = 4  # Bits that the coefficients carry beyond the result.
WIDEST_RESULT = 44  # The fit is made in float64.
_FIT_ERROR = 0.2  # In last places. Coefficients and partial sums add under 0.3, and the last rounding 0.5.
_MOST_ROWS = 2048
_DEGREES = range(1, 8)


@dataclass(frozen=True, eq=False)
class Table:
    """Row i covers 2^(low + k) codes, where k is its octave; without `bits`, k is 0.

    `coefficients[j]` multiplies u^j, with u from 0 to 1 across the row. Where the function is undefined
    or beyond the result's range, the value is out of range too, so that the result saturates.
    """

    low: int
    bits: int | None
    octaves: int
    coefficients: tuple[Ints, ...]


def _rows(codes: tuple[int, int], low: int, bits: int | None) -> tuple[Ints, Ints, Ints] | None:
    """The index, first code and octave of each row, or None if there are too many."""

    def index(code: int) -> int:
        octave = 0 if bits is None else max(bits_for(code, code) - 1 - (low + bits + 1), 0)
        return (code >> low + octave) + (octave << (bits or 0)) * (1 if code >= 0 else -1)

    if index(codes[1]) - index(codes[0]) >= _MOST_ROWS:
        return None
    indices = np.arange(index(codes[0]), index(codes[1]) + 1)
    octaves = indices * 0 if bits is None else np.maximum((np.where(indices < 0, ~indices, indices) >> bits) - 1, 0)
    return (
        indices,
        (indices - np.where(indices < 0, -1, 1) * (octaves << (bits or 0))) << low + octaves,
        octaves,
    )


@dataclass(frozen=True)
class _Target:
    function: Callable[[Floats], Floats]
    fraction: int
    codes: tuple[int, int]
    domain: tuple[int, int]
    result: Format

    def fit(self, degree: int, low: int, bits: int | None) -> Table | None:
        if (rows := _rows(self.codes, low, bits)) is None:
            return None
        indices, first, octaves = rows
        span = np.ldexp(1.0, low + octaves)[:, None]

        def exact(u: Floats) -> Floats:
            return np.ldexp(self.function(np.ldexp(first[:, None] + u * span, -self.fraction)), self.result.fraction)

        def clipped(values: Floats) -> Floats:
            return np.clip(values, self.result.least - 1.0, self.result.most + 1.0)

        nodes = (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2
        probes = np.rint(np.linspace(0, 1, 4 * degree + 5) * (span - 1)) / span
        with np.errstate(all="ignore"):
            wanted, sampled = exact(probes), exact(nodes)
            base = wanted[:, :1]
            fitted = np.linalg.solve(np.vander(nodes, increasing=True), (sampled - base).T).T
            fitted[(span == 1).ravel()] = 0.0
            fitted[:, :1] += base
            outside = (first + span.ravel() <= self.domain[0]) | (first > self.domain[1])
            outside |= ~((wanted >= self.result.least - 1) & (wanted <= self.result.most + 1)).any(axis=1)
            fitted[outside] = 0.0
            fitted[outside, 0] = np.where(wanted[outside, -1] >= 0, self.result.most + 2.0, self.result.least - 2.0)
            found = sum(fitted[:, j, None] * probes**j for j in range(degree + 1))
            error = np.abs(clipped(np.asarray(found)) - clipped(wanted))[~outside]
        if not (error <= _FIT_ERROR).all() or not (np.abs(fitted) < 2.0 ** (self.result.width + 4)).all():
            return None
        columns = np.zeros((degree + 1, 1 << max(len(indices) - 1, 1).bit_length()), dtype=np.int64)
        columns[:, indices % columns.shape[1]] = np.rint(np.ldexp(fitted.T, GUARD))
        return Table(low, bits, int(octaves.max()), tuple(columns))

    def smallest(self, degree: int, octaves: bool) -> Table | None:
        width = bits_for(*self.codes)
        if not octaves:
            fits = (self.fit(degree, low, None) for low in range(width - 1, max(width - 13, -1), -1))
            return next(filter(None, fits), None)
        for bits in range(1, min(10, width - 1)):
            nearest = min(map(abs, self.domain)) if self.domain[0] * self.domain[1] > 0 else 0
            finest = max(nearest.bit_length() - bits - 1, 0)
            for low in range(width - bits - 3, finest - 1, -1):
                if table := self.fit(degree, low, bits):
                    return table
                if low == width - bits - 3 and _rows(self.codes, finest, bits) and not self.fit(degree, finest, bits):
                    break
        return None


@lru_cache(maxsize=4096)
def make_table(
    function: Callable[[Floats], Floats],
    fraction: int,
    codes: tuple[int, int],
    domain: tuple[int, int],
    result: Format,
) -> Table:
    """The cheapest table for arguments in `codes`, with `fraction` bits, that is right within `domain`."""
    target, best, least = _Target(function, fraction, codes, domain, result), None, np.inf
    for degree in _DEGREES:
        for octaves in (False, True):
            cycles = 3 * degree + 2 * octaves
            if cycles < least and (table := target.smallest(degree, octaves)):
                cost = cycles + len(table.coefficients[0]) / 256
                best, least = (table, cost) if cost < least else (best, least)
    if best is None:
        raise OptigateError(f"no table gives {function} in {result} over its argument's range; narrow the bounds")
    return best
