"""Writes an integer program, and keeps exact bounds on every slot as it goes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optigate.fixedpoint.flows.program import ONE, Operation, Sum
from optigate.fixedpoint.format import WIDEST, Format, bits_for, rounded
from optigate.reference.flows.simulate.step import Phase
from optigate.support.arrays import Ints
from optigate.support.errors import OptigateError

_NEGLIGIBLE = 24  # A term this many bits under the result's last place is left out.
WIDEST_SUM = 250


@dataclass(frozen=True, eq=False)
class Value:
    """Slots that share a binary point."""

    slots: Ints
    fraction: int

    def __len__(self) -> int:
        return len(self.slots)


@dataclass(frozen=True, eq=False)
class Terms:
    """weights·a·b / 2^fraction, each for its row. `fraction` is one number or one per term."""

    rows: Ints
    a: Ints
    b: Ints
    weights: Ints
    fraction: Any

    @staticmethod
    def of(value: Value, times: Value | None = None) -> Terms:
        ones = np.ones(len(value), dtype=np.int64)
        other = times or Value(ones * ONE, 0)
        return Terms(np.arange(len(value)), value.slots, other.slots, ones, value.fraction + other.fraction)


@dataclass(frozen=True)
class Place:
    """The name and phase of the operations that make one node."""

    name: str
    phase: Phase

    def part(self, suffix: str) -> Place:
        return Place(f"{self.name}.{suffix}", self.phase)


def sum_bounds(terms: Sum, low: Any, high: Any) -> tuple[list[int], list[int]]:
    """The exact least and greatest total of each row, before rounding."""
    a, b = terms.operands
    scale = terms.weights.astype(object) << terms.shifts.astype(object)
    corners = [x[a].astype(object) * y[b].astype(object) * scale for x in (low, high) for y in (low, high)]
    starts = np.searchsorted(terms.rows, np.arange(len(terms.out) + 1))
    totals = (np.concatenate([[0], np.cumsum(pick.reduce(corners))]) for pick in (np.minimum, np.maximum))
    least, most = (np.diff(total[starts]).tolist() for total in totals)
    return [int(v) for v in least], [int(v) for v in most]


class Builder:
    def __init__(self, rounding: str, wrap: bool) -> None:
        self.rounding, self.wrap = rounding, wrap
        self.low, self.high = np.ones(1, dtype=np.int64), np.ones(1, dtype=np.int64)
        self.operations: list[Operation] = []
        self._constants = {1: ONE}

    def allocate(self, low: Any, high: Any) -> Ints:
        first = len(self.low)
        self.low, self.high = (
            np.concatenate([old, np.asarray(new, dtype=np.int64)]) for old, new in ((self.low, low), (self.high, high))
        )
        return np.arange(first, len(self.low))

    def source(self, size: int, form: Format) -> Value:
        return Value(self.allocate([form.least] * size, [form.most] * size), form.fraction)

    def constant(self, codes: Ints, fraction: int) -> Value:
        new = [code for code in dict.fromkeys(codes.tolist()) if code not in self._constants]
        self._constants.update(zip(new, self.allocate(new, new).tolist(), strict=True))
        return Value(np.array([self._constants[code] for code in codes.tolist()], dtype=np.int64), fraction)

    def span(self, value: Value) -> tuple[int, int]:
        return int(self.low[value.slots].min()), int(self.high[value.slots].max())

    def width(self, value: Value) -> int:
        return bits_for(*self.span(value))

    def format(self, value: Value) -> Format:
        """The narrowest signed format that holds `value`."""
        return Format(self.width(value) - value.fraction, value.fraction)

    def emit(self, kind: Any, place: Place, operands: Sequence[Value], low: Any, high: Any, /, **settings: Any) -> Ints:
        """Add an elementwise operation, whose results lie between `low` and `high`."""
        low, high = (np.broadcast_to(np.asarray(end, dtype=object), len(operands[0])) for end in (low, high))
        if bits_for(low.min(), high.max()) > WIDEST:
            raise OptigateError(f"the node {place.name} would be wider than {WIDEST} bits; use a shorter word")
        out, slots = self.allocate(low, high), tuple(operand.slots for operand in operands)
        self.operations.append(kind(name=place.name, phase=place.phase, out=out, operands=slots, **settings))
        return out

    def sum(
        self,
        place: Place,
        size: int,
        parts: Sequence[Terms],
        form: Format,
        *,
        rounding: str | None = None,
        wrap: bool | None = None,
        alarms: tuple[bool, bool] = (True, True),
        into: Value | None = None,
    ) -> Value:
        """Add the terms exactly, and round once to `form`. A sweep goes `into` the slots that its terms read."""
        rows, a, b, weights, fractions = (
            np.concatenate([np.arange(0), *(np.broadcast_to(getattr(p, key), len(p.rows)) for p in parts)])
            for key in ("rows", "a", "b", "weights", "fraction")
        )
        reach = np.maximum(np.abs(self.low), np.abs(self.high)).astype(np.float64)
        largest = np.ldexp(np.abs(weights) * reach[a] * reach[b], form.fraction - fractions)
        kept = np.flatnonzero(largest >= 2.0**-_NEGLIGIBLE)
        kept = kept[np.lexsort((-fractions[kept], rows[kept]))]
        fraction = int(fractions[kept].max(initial=form.fraction))
        operation = Sum(
            name=place.name,
            phase=place.phase,
            out=np.arange(size) + len(self.low) if into is None else into.slots,
            operands=(a[kept], b[kept]),
            rows=rows[kept],
            weights=weights[kept],
            shifts=fraction - fractions[kept],
            drop=fraction - form.fraction,
            rounding=rounding or self.rounding,
            least=form.least,
            most=form.most,
            wrap=self.wrap if wrap is None else wrap,
            alarms=alarms,
        )
        ends = sum_bounds(operation, self.low, self.high)
        if bits_for(min(ends[0]), max(ends[1])) > WIDEST_SUM:
            raise OptigateError(f"the terms of the node {place.name} lie too far apart for {form}")
        low, high = (np.array([rounded(v, operation.drop, operation.rounding) for v in end], object) for end in ends)
        if operation.wrap:
            spills = (low < form.least) | (high > form.most)
            low, high = np.where(spills, form.least, low), np.where(spills, form.most, high)
        if into is None:
            self.allocate(np.clip(low, form.least, form.most), np.clip(high, form.least, form.most))
        self.operations.append(operation)
        return Value(operation.out, form.fraction)

    def fit(self, place: Place, value: Value, form: Format) -> Value:
        """`value` in `form`, which takes no operation if it is there already."""
        low, high = self.span(value)
        if value.fraction == form.fraction and form.least <= low and high <= form.most:
            return value
        return self.sum(place, len(value), [Terms.of(value)], form)

    def coarsen(self, place: Place, value: Value, fraction: int) -> Value:
        """`value` with at most `fraction` fractional bits, and its whole range."""
        if value.fraction <= fraction:
            return value
        return self.fit(place, value, Format(max(self.format(value).integer + 1, 1 - fraction), fraction))
