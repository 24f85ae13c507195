"""The compiled arithmetic of an active-set core, bit for bit as its lanes and its scalar unit do it."""

from typing import NamedTuple

import numpy as np

from optigate.fixedpoint.flows.emulator.simd import narrow, wide_product
from optigate.problem.declarations import ROUNDINGS
from optigate.support.arrays import Ints, compiled_in_place

_ZERO = ROUNDINGS.index("zero")
_NEAREST = ROUNDINGS.index("nearest")
_EVEN = ROUNDINGS.index("even")

# Sums are taken modulo 2^64, beside an estimate in float64. While that stays under this, the sum is exact.
_EXACT_SUM = 2.0**62


class Bits(NamedTuple):
    """The widths of a `PivotProgram`. `rounding` is a place in ROUNDINGS."""

    word: int
    fraction: int
    guard: int
    half: int
    rounding: int


@compiled_in_place
def wrapped(value: int, width: int) -> int:
    return value << 64 - width >> 64 - width


@compiled_in_place
def _product(left: int, right: int, drop: int) -> int:
    """The low 64 bits of left·right / 2^drop, rounded down. `drop` is under 64."""
    upper = narrow(wide_product(left, right) >> 64)
    lower = np.int64(np.uint64(left * right) >> np.uint64(drop))
    return upper << 1 << 63 - drop | lower  # type: ignore[no-any-return]


@compiled_in_place
def _kept(total: int, estimate: float, width: int) -> tuple[int, bool]:
    """The low bits of a total, and whether that loses any."""
    kept = wrapped(total, width)
    return kept, kept != total or abs(estimate) > _EXACT_SUM


@compiled_in_place
def accumulate(bits: Bits, sums: Ints, own: Ints, shared: Ints, terms: int) -> bool:
    """Add to each row's sum its first `terms` words of `own`, each times one of `shared`. True if one overflowed."""
    drop = bits.fraction - bits.guard
    scale = 1.0 / (1 << drop)
    overflowed = False
    for row in range(len(sums)):
        total = sums[row]
        estimate = 0.0
        for term in range(terms):
            total += _product(own[term, row], shared[term], drop)
            estimate += float(own[term, row]) * shared[term]
        sums[row], lost = _kept(total, estimate * scale, bits.word + bits.guard)
        overflowed |= lost
    return overflowed


@compiled_in_place
def add_product(bits: Bits, start: int, own: int, other: int) -> tuple[int, bool]:
    """A sum plus one product, and whether it overflowed."""
    drop = bits.fraction - bits.guard
    return _kept(start + _product(own, other, drop), float(own) * other / (1 << drop), bits.word + bits.guard)


@compiled_in_place
def scaled_entry(bits: Bits, entry: int, root: int) -> tuple[int, bool]:
    """One word of a stored column, rounded as the design says, and whether it overflowed."""
    total, overflowed = add_product(bits, bits.half if bits.rounding == _NEAREST else 0, entry, root)
    word = total >> bits.guard
    rest = total - (word << bits.guard)
    if bits.rounding == _ZERO:
        word += rest != 0 and total < 0
    elif bits.rounding == _EVEN:
        word += rest != 0 and rest + (word & 1) > bits.half
    return wrapped(word, bits.word), overflowed


@compiled_in_place
def inverse_root(bits: Bits, table: Ints, index_bits: int, pivot: int) -> tuple[int, bool]:
    """1/√pivot as a word, and whether it overflowed. The pivot is positive. See `RootTable`."""
    length = 1
    while pivot >> length:
        length += 1
    exponent = length - 1 - bits.fraction
    below_top = (1 << bits.word - 1) - 1
    mantissa = pivot << bits.word - length & below_top
    row = (exponent & 1) << index_bits | mantissa >> bits.word - 1 - index_bits
    position = mantissa << index_bits & below_top
    value = table[len(table) - 1, row]
    for power in range(len(table) - 2, -1, -1):
        value = table[power, row] + _product(value, position, bits.word - 1)
    rise = bits.fraction - (bits.word - 2) - (exponent >> 1)
    if rise <= 0:
        return _kept(value >> min(-rise, 63), 0.0, bits.word)
    return _kept(value << rise, float(value) * (1 << rise), bits.word)


@compiled_in_place
def rounded_product(bits: Bits, left: int, right: int) -> tuple[int, bool]:
    """The product of two words as a word, and whether it overflowed."""
    doubled = _product(left, right, bits.fraction - 1)
    return _kept(doubled + 1 >> 1, float(left) * right / (1 << bits.fraction - 1), bits.word)


@compiled_in_place
def is_less(top: int, bottom: int, other_top: int, other_bottom: int) -> bool:
    """Whether one ratio is less than another, exactly. No bottom is negative."""
    return bool(narrow((wide_product(top, other_bottom) - wide_product(other_top, bottom)) >> 128) < 0)
