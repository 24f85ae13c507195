"""The logic of each kind of unit.

A unit takes operands every cycle, and `latency` cycles later its result is in a register. A kernel is the logic
in front of that register.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from amaranth import Cat, Const, Module, Mux, Shape, Signal, Value, signed
from amaranth.lib.memory import Memory

from optigate.fixedpoint.flows.program import Sum
from optigate.fixedpoint.format import bits_for

_LOGIC_ROWS = 32  # A longer table goes in a block memory, which adds a cycle.
_ROUNDINGS = {
    "floor": "down",
    "zero": "towards zero",
    "nearest": "to nearest (the half is among the operands)",
    "even": "to nearest, with ties to even",
}


class UnitOutput(NamedTuple):
    """A kernel's result, its flag, or both."""

    value: Value | None = None
    flag: Value | None = None


def shape_for(low: int, high: int) -> Shape:
    """The narrowest shape that holds both."""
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


def choose(select: Value, options: Sequence[Value]) -> Value:
    """A balanced multiplexer; a `select` past the options gives any of them."""
    for bit in range((len(options) - 1).bit_length()):
        pairs = [options[i : i + 2] for i in range(0, len(options), 2)]
        options = [Mux(select[bit], pair[1], pair[0]) if len(pair) == 2 else pair[0] for pair in pairs]
    return options[0]


class Kernel(ABC):
    """`kind` names the unit's module in the Verilog, and `ports` its operands."""

    kind: ClassVar[str]
    ports: ClassVar[tuple[str, ...]] = ("x",)

    @property
    def latency(self) -> int:
        return 1

    @abstractmethod
    def describe(self) -> str:
        """What it computes, in the names of its ports."""

    @abstractmethod
    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput: ...


@dataclass(frozen=True, eq=False)
class Adder(Kernel):
    """Adds operands with `signs`; the total lies within `bounds`.

    With `finish`, it also rounds and limits as that sum says. The half for rounding to nearest is one of
    the operands by then.
    """

    kind = "adder"
    ports = ("a", "b", "c")
    signs: tuple[int, ...]
    bounds: tuple[int, int]
    finish: Sum | None = None

    def describe(self) -> str:
        terms = " ".join(f"{'+' if sign > 0 else '-'} {p}" for sign, p in zip(self.signs, self.ports, strict=False))
        text = f"Gives {terms.removeprefix('+ ')}"
        op = self.finish
        if op and op.drop:
            text += f", divided by 2^{op.drop} and rounded {_ROUNDINGS[op.rounding]}"
        if op and self._may_overflow(op):
            text += f". It {'wraps' if op.wrap else 'saturates'} outside {op.least} to {op.most}"
            text += ", which raises the flag" * any(op.alarms)
        return f"{text}."

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        total = self._total(m, operands)
        op = self.finish
        if op is None:
            return UnitOutput(total)
        total = wire(m, total, signed(max(bits_for(*self.bounds), op.drop + 1)), "total")
        rounded = _rounded(total, op)
        return _limited(m, rounded, op) if self._may_overflow(op) else UnitOutput(rounded)

    def _total(self, m: Module, operands: Sequence[Value]) -> Value:
        (first_sign, first), *others = sorted(zip(self.signs, operands, strict=True), key=lambda pair: -pair[0])
        total = first if first_sign > 0 else -first
        for index, (sign, operand) in enumerate(others):
            if index:  # Two carry chains are a third smaller than the carry-save tree that Yosys would merge them to.
                partial = Signal(total.shape(), attrs={"keep": 1})
                m.d.comb += partial.eq(total)
                total = partial
            total = total + operand if sign > 0 else total - operand
        return total

    def _may_overflow(self, op: Sum) -> bool:
        low, high = self.bounds
        if op.rounding in ("zero", "even"):
            high += (1 << op.drop) - 1
        return low >> op.drop < op.least or high >> op.drop > op.most


def _rounded(total: Value, op: Sum) -> Value:
    kept = total.shift_right(op.drop)
    if op.rounding not in _ROUNDINGS:
        raise ValueError(f"the hardware has no rounding {op.rounding!r}")
    if op.drop and op.rounding == "zero":
        return kept + (total[-1] & total[: op.drop].any())
    if op.drop and op.rounding == "even":
        half = total[op.drop - 1]
        return kept + (half & (total[: op.drop - 1].any() | kept[0]))
    return kept


def _limited(m: Module, value: Value, op: Sum) -> UnitOutput:
    """The limits are those of a format, so the upper bits tell an overflow without a comparison."""
    width = op.most.bit_length()
    rounded = wire(m, value, signed(max(len(value), width + 2)), "rounded")
    sign = rounded[-1]
    upper = rounded[width:-1]
    above = wire(m, ~sign & upper.any(), name="above")
    below = wire(m, sign & ~upper.all() if op.least else sign, name="below")
    flags = [side for side, alarms in zip((below, above), op.alarms, strict=True) if alarms]
    result = rounded[: width + 1].as_signed() if op.least else rounded[:width]
    if not op.wrap:
        end = Mux(sign, op.least, op.most)
        result = Mux(above | below, end, result)
    return UnitOutput(result, Cat(flags).any() if flags else None)


COPY = Adder((1,), (0, 0))


@dataclass(frozen=True)
class Projection(Kernel):
    """Limits a value from `below`, `above` or both. A comparison that cannot matter is left out."""

    kind = "projection"
    ports = ("x", "lower", "upper")
    below: bool
    above: bool

    def describe(self) -> str:
        return "Projects x onto the interval from lower to upper."

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        value, lower, upper = operands
        raised = Mux(value < lower, lower, value) if self.below else value
        return UnitOutput(Mux(value > upper, upper, raised) if self.above else raised)


class Choice(Kernel):
    """Chooses by a sign."""

    kind = "choice"
    ports = ("test", "if_negative", "otherwise")

    def describe(self) -> str:
        return "Chooses by the sign of test."

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        test, if_negative, otherwise = operands
        return UnitOutput(Mux(negative(test), if_negative, otherwise))


def _magnitude(value: Value) -> Value:
    """The value, or its complement if negative."""
    return value[:-1] ^ value[-1].replicate(len(value) - 1) if value.shape().signed else value


@dataclass(frozen=True)
class OctaveFinder(Kernel):
    """The first stage of a function table with rows of growing width."""

    kind = "octave_finder"
    bits: int

    def describe(self) -> str:
        return f"Gives how many bits the magnitude of x has above its lowest {self.bits}."

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        upper = wire(m, _magnitude(operands[0])[self.bits :], name="upper")

        def length(start: int, end: int) -> Value:
            if end - start == 1:
                return Mux(upper[start], end, start)
            middle = (start + end) // 2
            return Mux(upper[middle:end].any(), length(middle, end), length(start, middle))

        return UnitOutput(length(0, len(upper)) if len(upper) else Const(0))


@dataclass(frozen=True)
class SegmentFinder(Kernel):
    """The address of such a table."""

    kind = "segment_finder"
    ports = ("x", "octave")
    low: int
    bits: int

    def describe(self) -> str:
        return f"Gives the table row of x. Each octave has 2^{self.bits} rows."

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        x, octave = operands
        leading = wire(m, x.shift_right(self.low) >> octave.as_unsigned(), signed(self.bits + 2), "leading")
        signed_octave = Mux(negative(x), -octave, octave)
        return UnitOutput(Cat(leading[: self.bits], leading.shift_right(self.bits) + signed_octave).as_signed())


@dataclass(frozen=True)
class OffsetFinder(Kernel):
    """The argument of a row's polynomial in such a table."""

    kind = "offset_finder"
    ports = ("x", "octave")
    low: int
    bits: int

    def describe(self) -> str:
        return f"Gives how far across its table row x lies, as a fraction of {self.bits} bits."

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        x, octave = operands
        padded = Cat(Const(0, self.bits - self.low), extract(x, 0, self.bits))
        return UnitOutput((padded >> octave.as_unsigned())[: self.bits])


@dataclass(frozen=True, eq=False)
class Rom(Kernel):
    """A table look-up: one cycle from logic, two from a block memory."""

    kind = "lookup"
    ports = ("address",)
    table: Sequence[int]

    @property
    def latency(self) -> int:
        return 1 if len(self.table) <= _LOGIC_ROWS else 2

    def describe(self) -> str:
        return "Looks up one coefficient of a function's piecewise polynomial."

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        rom = Memory(shape=shape_for(min(self.table), max(self.table)), depth=len(self.table), init=self.table)
        m.submodules.coefficients = rom
        lookup = rom.read_port(domain="comb" if self.latency == 1 else "sync")
        m.d.comb += lookup.addr.eq(operands[0])
        return UnitOutput(lookup.data)


@dataclass(frozen=True)
class Moving(Kernel):
    """One entry of the stop test."""

    kind = "change_test"
    ports = ("change", "threshold")
    drop: int

    def describe(self) -> str:
        return f"Flags a change whose magnitude, without its lowest {self.drop} bits, is not below the threshold."

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        change, threshold = operands
        size = wire(m, _magnitude(change)[self.drop :], name="magnitude")
        return UnitOutput(flag=size[len(threshold) :].any() | (size[: len(threshold)] >= threshold))


class Negative(Kernel):
    """Watches a slack or a pivot."""

    kind = "sign_test"

    def describe(self) -> str:
        return "Flags a negative x."

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        return UnitOutput(flag=negative(operands[0]))


@dataclass(frozen=True)
class Outside(Kernel):
    """Watches an input's range."""

    kind = "range_test"
    least: int
    most: int

    def describe(self) -> str:
        return f"Flags an x below {self.least} or above {self.most}."

    def build(self, m: Module, operands: Sequence[Value]) -> UnitOutput:
        code = operands[0]
        is_signed = code.shape().signed
        bottom = -(1 << len(code) - 1) if is_signed else 0
        sign = ~code[-1] if is_signed else code[-1]
        rising = wire(m, Cat(code[:-1], sign), name="offset_binary")  # Unsigned, in the same order.
        return UnitOutput(flag=_above(rising, self.most - bottom) | ~_above(rising, self.least - 1 - bottom))


def _above(value: Value, bound: int) -> Value:
    """value > bound as plain gates, which take a third of the logic of a carry chain."""
    if bound < 0:
        return Const(1)
    result = Const(0)
    for position, bit in enumerate(value):
        result = bit & result if bound >> position & 1 else bit | result
    return result
