"""A function as integer operations: find the table row, then evaluate its polynomial by Horner's rule.

The result is within 1 last place of the true value when it rounds to nearest, and within 1.5 otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optigate.fixedpoint.flows.program import ONE, Field, Lookup, Octave, Offset, Segment
from optigate.fixedpoint.flows.tables import GUARD, Table, make_table
from optigate.fixedpoint.format import WIDEST, Format
from optigate.graph.functions import Function
from optigate.support.arrays import Floats

from .builder import Builder, Place, Terms, Value

_DIRECT_ANGLE = 16.0  # Past this, sin and cos first reduce their argument to one turn.


@dataclass(frozen=True)
class _PerTurn:
    function: Function

    def __call__(self, turns: Floats) -> Floats:
        return self.function(2 * np.pi * turns)


def _turns(builder: Builder, place: Place, angle: Value, result: Format) -> Value:
    """angle / 2π modulo one, finely enough to cost a twentieth of a last place."""
    fraction = max(result.fraction, 0) + 7
    bits = min(fraction + builder.format(angle).integer, WIDEST)
    weight = (0x28BE60DB9391054A7F09D5F4 >> 95 - bits) + 1 >> 1  # 2^96 / 2π, cut to `bits`.
    index = np.arange(len(angle))
    terms = Terms(index, angle.slots, index * ONE, np.full(len(angle), weight), angle.fraction + bits)
    form = Format(0, fraction)
    return builder.sum(place, len(angle), [terms], form, rounding="nearest", wrap=True, alarms=(False, False))


def _locate(builder: Builder, place: Place, x: Value, table: Table) -> tuple[Value, Value]:
    """The table row of `x`, and how far across the row it lies."""
    rows, low, bits = len(table.coefficients[0]), table.low, table.low + table.octaves
    if table.bits is None or not table.octaves:
        row = builder.emit(Field, place.part("row"), [x], 0, rows - 1, low=low, bits=rows.bit_length() - 1)
        offset = builder.emit(Field, place.part("offset"), [x], 0, (1 << bits) - 1, low=0, bits=bits)
    else:
        octave = Value(builder.emit(Octave, place.part("octave"), [x], 0, table.octaves, bits=low + table.bits + 1), 0)
        row = builder.emit(Segment, place.part("row"), [x, octave], -rows * 4, rows * 4, low=low, bits=table.bits)
        offset = builder.emit(Offset, place.part("offset"), [x, octave], 0, (1 << bits) - 1, low=low, bits=bits)
    return Value(row, 0), Value(offset, bits)


def evaluate(
    builder: Builder, place: Place, function: Function, x: Value, result: Format, domain: tuple[float, float]
) -> Value:
    """`function` of `x`. An argument outside `domain`, like a result outside its format, may overflow."""
    curve: Callable[[Floats], Floats] = function
    if function.name in ("sin", "cos") and math.ldexp(max(map(abs, builder.span(x))), -x.fraction) > _DIRECT_ANGLE:
        curve, x = _PerTurn(function), _turns(builder, place.part("turns"), x, result)
    least, most = builder.span(x)
    first, last = (int(np.clip(np.ldexp(end, x.fraction), least, most)) for end in domain)
    table = make_table(curve, x.fraction, (least, most), (first, last), result)
    row, offset = _locate(builder, place, x, table)
    fraction = result.fraction + GUARD
    columns = [
        Value(
            builder.emit(Lookup, place.part(f"c{j}"), [row], column.min(), column.max(), table=column),
            fraction,
        )
        for j, column in enumerate(table.coefficients)
    ]
    partial = columns.pop()
    while len(columns) > 1:
        terms, roomy = (
            [Terms.of(partial, offset), Terms.of(columns.pop())],
            Format(WIDEST - fraction, fraction),
        )
        partial = builder.sum(place.part(f"p{len(columns)}"), len(x), terms, roomy, rounding="nearest")
    return builder.sum(place, len(x), [Terms.of(partial, offset), Terms.of(columns[0])], result, wrap=False)
