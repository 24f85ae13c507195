"""Nets and the expressions over them. As in Amaranth, every operation is wide enough never to overflow."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

COMPARISONS: Mapping[str, Callable[[int, int], bool]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(eq=False)
class Expression:
    """A number of `width` bits."""

    width: int
    signed: bool

    @property
    def operands(self) -> Sequence[Expression]:
        return ()


@dataclass(eq=False)
class Net(Expression):
    """A wire or a register. `init` is None without a power-up value, and `states` names an FSM's codes."""

    name: str
    init: int | None = 0
    resets: bool = False
    attributes: Mapping[str, object] = field(default_factory=dict)
    comment: str = ""
    states: Mapping[int, str] = field(default_factory=dict)


@dataclass(eq=False)
class Memory:
    """An array of `rows`, which are its power-up values."""

    name: str
    width: int
    rows: Sequence[int]
    attributes: Mapping[str, object]
    row_comments: Sequence[str]


@dataclass(eq=False)
class Constant(Expression):
    value: int


@dataclass(eq=False)
class Slice(Expression):
    """Bits of `source` from `low` up, or all of them with another signedness."""

    source: Expression
    low: int

    @property
    def operands(self) -> Sequence[Expression]:
        return (self.source,)


@dataclass(eq=False)
class Concatenation(Expression):
    """`parts` end to end, the first in the lowest bits."""

    parts: Sequence[Expression]

    @property
    def operands(self) -> Sequence[Expression]:
        return self.parts


@dataclass(eq=False)
class Operation(Expression):
    """One of Verilog's operators on one to three `arguments`. With three it is the choice `?`."""

    operator: str
    arguments: Sequence[Expression]

    @property
    def operands(self) -> Sequence[Expression]:
        return self.arguments


@dataclass(eq=False)
class MemoryRead(Expression):
    memory: Memory
    address: Expression

    @property
    def operands(self) -> Sequence[Expression]:
        return (self.address,)


def constant(value: int, width: int, signed: bool = False) -> Constant:
    """`value`, wrapped into the range of that shape."""
    value &= (1 << width) - 1
    if signed and value >> width - 1:
        value -= 1 << width
    return Constant(width, signed, value)


def cast(value: Expression, signed: bool) -> Expression:
    """The same bits, read as signed or unsigned."""
    if value.signed == signed:
        return value
    match value:
        case Constant():
            return constant(value.value, value.width, signed)
        case Concatenation():
            return Concatenation(value.width, signed, value.parts)
        case Slice() if value.width == value.source.width:
            return value.source
        case Slice():
            return Slice(value.width, signed, value.source, value.low)
    return Slice(value.width, signed, value, 0)


def bits(value: Expression, low: int, high: int) -> Expression:
    """The bits from `low` to below `high`, unsigned."""
    if high <= low:
        return constant(0, 0)
    if high - low == value.width:
        return cast(value, False)
    match value:
        case Constant():
            return constant(value.value >> low, high - low)
        case Slice():
            return bits(value.source, value.low + low, value.low + high)
        case Concatenation():
            parts = []
            for part in value.parts:
                if low < part.width and high > 0:
                    parts.append(bits(part, max(low, 0), min(high, part.width)))
                low -= part.width
                high -= part.width
            return concatenate(parts)
    return Slice(high - low, False, value, low)


def _joined(lower: Expression, upper: Expression) -> Expression | None:
    """Two neighbouring parts as one, if they are constants or adjacent bits of one value."""
    width = lower.width + upper.width
    if isinstance(lower, Constant) and isinstance(upper, Constant):
        return constant(upper.value << lower.width | lower.value, width)
    if not isinstance(lower, Slice) or not isinstance(upper, Slice):
        return None
    if lower.source is upper.source and lower.low + lower.width == upper.low:
        return bits(lower.source, lower.low, lower.low + width)
    return None


def concatenate(parts: Iterable[Expression]) -> Expression:
    """`parts` end to end, the first in the lowest bits, unsigned."""
    flat: list[Expression] = []
    for whole in parts:
        for part in whole.parts if isinstance(whole, Concatenation) else [cast(whole, False)]:
            if flat and (joined := _joined(flat[-1], part)):
                flat[-1] = joined
            elif part.width:
                flat.append(part)
    if len(flat) > 1:
        return Concatenation(sum(part.width for part in flat), False, flat)
    return flat[0] if flat else constant(0, 0)


def resized(value: Expression, width: int) -> Expression:
    """Cut or extended to `width` bits."""
    if width == value.width:
        return value
    if isinstance(value, Constant):
        return constant(value.value, width, value.signed)
    if width < value.width:
        return bits(value, 0, width)
    fill = bits(value, value.width - 1, value.width) if value.signed else constant(0, 1)
    return concatenate([value, *[fill] * (width - value.width)])


def common_shape(a: Expression, b: Expression) -> tuple[int, bool]:
    """The least width and signedness that hold both."""
    signed = a.signed or b.signed
    return max(value.width + (signed and not value.signed) for value in (a, b)), signed


def _range_of(value: Expression) -> tuple[int, int]:
    if isinstance(value, Constant):
        return value.value, value.value
    if value.signed:
        return -(1 << value.width - 1), (1 << value.width - 1) - 1
    return 0, (1 << value.width) - 1


def compare(relation: str, a: Expression, b: Expression) -> Expression:
    """A comparison, or its result if the shapes decide it: linters warn of those."""
    least = _range_of(a)[0] - _range_of(b)[1]
    most = _range_of(a)[1] - _range_of(b)[0]
    differences = least, most, min(max(0, least), most)
    outcomes = {COMPARISONS[relation](difference, 0) for difference in differences}
    if len(outcomes) == 1:
        return constant(outcomes.pop(), 1)
    return Operation(1, False, relation, (a, b))


def reduce(gate: str, value: Expression) -> Expression:
    """The AND, OR or XOR of all the bits."""
    if isinstance(value, Constant):
        ones = cast(value, False)
        count = ones.value.bit_count() if isinstance(ones, Constant) else 0
        return constant({"&": count == value.width, "|": count > 0, "^": count % 2}[gate], 1)
    return cast(value, False) if value.width == 1 else Operation(1, False, gate, (value,))


def invert(value: Expression) -> Expression:
    if isinstance(value, Constant):
        return constant(~value.value, value.width, value.signed)
    return Operation(value.width, value.signed, "~", (value,))


def bitwise(gate: str, a: Expression, b: Expression) -> Expression:
    """AND, OR or XOR. One bit with a constant needs no gate."""
    width, signed = common_shape(a, b)
    for known, other in ((a, b), (b, a)):
        if isinstance(known, Constant) and other.width == width == 1 and not signed and gate != "^":
            return resized(known, 1) if known.value == (gate == "|") else other
    return Operation(width, signed, gate, (a, b))


def choice(condition: Expression, if_set: Expression, if_clear: Expression) -> Expression:
    """A multiplexer with a one-bit `condition`."""
    width, signed = common_shape(if_set, if_clear)
    if isinstance(condition, Constant) or if_set is if_clear:
        taken = if_set if isinstance(condition, Constant) and condition.value else if_clear
        return cast(resized(taken, width), signed)
    return Operation(width, signed, "?", (condition, if_set, if_clear))
