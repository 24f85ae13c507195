"""The logic of each kind of unit. A unit takes operands every cycle; `latency` cycles later its result is
in a register."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from amaranth import Cat, Const, Module, Mux, Shape, Signal, Value, signed
from amaranth.lib.memory import Memory

from optigate.fixedpoint.format import bits_for
from optigate.fixedpoint.program import Sum

_LOGIC_ROWS = 32  # A longer table goes in a block memory, which adds a cycle.


class UnitOutput(NamedTuple):
    value: Value | None = None
    flag: Value | None = None


def shape_for(low: int, high: int) -> Shape:
    return Shape(max(int(high).bit_length(), 1)) if low >= 0 else signed(bits_for(low, high))


def wire(m: Module, value: Value, shape: Shape | None = None, name: str = "") -> Signal:
    """`value` on a wire of its own, so that it is built once however often it is used."""
    signal = Signal(Value.cast(value).shape() if shape is None else shape, name=name)
    m.d.comb += signal.eq(value)
    return signal


def negative(value: Value) -> Value:
    return value[-1] if value.shape().signed else Const(0)


def extract(value: Value, low: int, bits: int | None) -> Value:
    """The bits from `low` up of the sign-extended value: `bits` of them unsigned, or all."""
    shifted = value.shift_right(low) if low else value
    if bits is None:
        return shifted
    return shifted[:bits] if len(shifted) >= bits else Cat(shifted, negative(shifted).replicate(bits - len(shifted)))


class Kernel:
    @property
    def latency(self) -> int:
        return 1

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Adder(Kernel):
    """Adds operands with `signs`; the total lies within `bounds`. One cycle.

    With `finish`, it also rounds and limits as that sum says. The half for rounding to nearest is one of
    the operands by then.
    """

    signs: tuple[int, ...]
    bounds: tuple[int, int]
    finish: Sum | None = None

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        ordered = sorted(zip(self.signs, operands, strict=True), key=lambda pair: -pair[0])
        total = ordered[0][1] if ordered[0][0] > 0 else -ordered[0][1]
        for index, (sign, operand) in enumerate(ordered[1:]):
            if index:  # Two carry chains are a third smaller than the carry-save tree that Yosys would merge them to.
                partial, total = total, Signal(total.shape(), name="", attrs={"keep": 1})
                m.d.comb += total.eq(partial)
            total = total + operand if sign > 0 else total - operand
        if self.finish is None:
            return UnitOutput(total)
        op, (low, high) = self.finish, self.bounds
        total = wire(m, total, signed(max(bits_for(low, high), op.drop + 1)))
        kept = total.shift_right(op.drop)
        if op.drop and op.rounding in ("zero", "even"):
            inexact, half = total[: op.drop].any(), total[op.drop - 1]
            kept = kept + (
                total[-1] & inexact if op.rounding == "zero" else half & (total[: op.drop - 1].any() | kept[0])
            )
            high += (1 << op.drop) - 1
        if op.least <= low >> op.drop and high >> op.drop <= op.most:
            return UnitOutput(kept)
        width = op.most.bit_length()
        kept = wire(m, kept, signed(max(len(kept), width + 2)))
        above = ~kept[-1] & kept[width:-1].any()
        below = kept[-1] & (~kept[width:-1].all() if op.least else 1)
        flags = [side for side, loud in zip((below, above), op.alarms, strict=True) if loud]
        inside = kept[: width + 1].as_signed() if op.least else kept[:width]
        limited = inside if op.wrap else Mux(above | below, Mux(kept[-1], op.least, op.most), inside)
        return UnitOutput(limited, Cat(flags).any() if flags else None)


COPY = Adder((1,), (0, 0))


@dataclass(frozen=True)
class Projection(Kernel):
    """Limits a value in one cycle. Comparisons that cannot matter are left out."""

    below: bool
    above: bool

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        value, lower, upper = operands
        raised = Mux(value < lower, lower, value) if self.below else value
        return UnitOutput(Mux(value > upper, upper, raised) if self.above else raised)


class Choice(Kernel):
    """The second operand if the first is negative, else the third. One cycle."""

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        return UnitOutput(Mux(negative(operands[0]), operands[1], operands[2]))


def _magnitude(value: Value) -> Value:
    """The value, or its complement if negative."""
    return value[:-1] ^ value[-1].replicate(len(value) - 1) if value.shape().signed else value


@dataclass(frozen=True)
class OctaveFinder(Kernel):
    """How many bits the magnitude has above `bits`. One cycle."""

    bits: int

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        upper = wire(m, _magnitude(operands[0])[self.bits :])

        def length(start: int, end: int) -> Value:
            if end - start == 1:
                return Mux(upper[start], end, start)
            middle = (start + end) // 2
            return Mux(upper[middle:end].any(), length(middle, end), length(start, middle))

        return UnitOutput(length(0, len(upper)) if len(upper) else Const(0))


@dataclass(frozen=True)
class SegmentFinder(Kernel):
    """The table row of x, given its octave. One cycle."""

    low: int
    bits: int

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        x, octave = operands
        top = wire(m, x.shift_right(self.low) >> octave.as_unsigned(), signed(self.bits + 2))
        return UnitOutput(
            Cat(top[: self.bits], top.shift_right(self.bits) + Mux(negative(x), -octave, octave)).as_signed()
        )


@dataclass(frozen=True)
class OffsetFinder(Kernel):
    """How far across its table row x lies, given its octave. One cycle."""

    low: int
    bits: int

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        x, octave = operands
        padded = Cat(Const(0, self.bits - self.low), extract(x, 0, self.bits))
        return UnitOutput((padded >> octave.as_unsigned())[: self.bits])


@dataclass(frozen=True, eq=False)
class Rom(Kernel):
    """A table look-up: one cycle from logic, two from a block memory."""

    table: Sequence[int]

    @property
    def latency(self) -> int:
        return 1 if len(self.table) <= _LOGIC_ROWS else 2

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        m.submodules += (
            rom := Memory(shape=shape_for(min(self.table), max(self.table)), depth=len(self.table), init=self.table)
        )
        port = rom.read_port(domain="comb" if self.latency == 1 else "sync")
        m.d.comb += port.addr.eq(operands[0])
        return UnitOutput(port.data)


@dataclass(frozen=True)
class Moving(Kernel):
    """Flags a residual that is not below the threshold, its second operand. One cycle."""

    drop: int

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        size, threshold = wire(m, _magnitude(operands[0])[self.drop :]), operands[1]
        return UnitOutput(flag=size[len(threshold) :].any() | (size[: len(threshold)] >= threshold))


class Negative(Kernel):
    """Flags a negative operand. One cycle."""

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        return UnitOutput(flag=negative(operands[0]))


@dataclass(frozen=True)
class Outside(Kernel):
    """Flags an input below `least` or above `most`. One cycle."""

    least: int
    most: int

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        code, shape = operands[0], operands[0].shape()
        bottom = -(1 << shape.width - 1) if shape.signed else 0
        rising = Cat(code[:-1], code[-1] ^ shape.signed)  # Unsigned, in the same order.
        return UnitOutput(flag=_above(rising, self.most - bottom) | ~_above(rising, self.least - 1 - bottom))


def _above(value: Value, bound: int) -> Value:
    """value > bound as plain gates, which take a third of the logic of a carry chain."""
    result = Const(bound < 0, 1)
    for position, bit in enumerate(value if bound >= 0 else ()):
        result = bit & result if bound >> position & 1 else bit | result
    return result
