"""Expressions as Verilog text.

Verilog evaluates an operator at the width of its context, and as unsigned if any operand is. The low n bits of a
sum, product, gate or choice depend only on the low n bits of its operands. So a tree of those is written as it
stands: its leaves are cut to the target's width, and all made signed if any must be sign-extended. Whatever else
needs a width of its own gets a wire.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from typing import NamedTuple

from .values import (
    COMPARISONS,
    Concatenation,
    Constant,
    Expression,
    Memory,
    MemoryRead,
    Net,
    Operation,
    Slice,
    bits,
    cast,
    common_shape,
    constant,
    resized,
)

_ARITHMETIC = {"+": "sum", "-": "difference", "*": "product"}
_GATES = ("&", "|", "^")
_DECIMAL_BELOW = 1 << 24  # A larger unsigned constant is a bit pattern, and is written in hexadecimal.


class _Text(NamedTuple):
    """Verilog with its signedness. `operator` is the outermost, if it could bind wrongly beside another."""

    text: str
    signed: bool = False
    operator: str = ""

    @property
    def closed(self) -> str:
        return f"({self.text})" if self.operator else self.text


def shape_text(width: int, signed: bool) -> str:
    """What stands between `wire` and the name, with a space after each word."""
    return "signed " * signed + (f"[{width - 1}:0] " if width > 1 else "")


def literal(value: int, width: int, signed: bool = False) -> str:
    if signed:
        return f"{'-' * (value < 0)}{width}'sd{abs(value)}"
    if width <= 1:
        return f"1'b{value}"
    return f"{width}'d{value}" if value < _DECIMAL_BELOW else f"{width}'h{value:x}"


def select_text(low: int, width: int) -> str:
    return f"[{low}]" if width == 1 else f"[{low + width - 1}:{low}]"


def _is_small(operation: Operation) -> bool:
    """Whether it is clearer repeated than on a wire of its own."""
    simple = all(
        isinstance(operand.source if isinstance(operand, Slice) else operand, Net | Constant)
        for operand in operation.arguments
    )
    return simple and operation.width == 1


def _shared(roots: Iterable[Expression]) -> set[Expression]:
    """The operations that are used more than once."""
    uses = Counter[Operation]()
    pending = list(roots)
    while pending:
        value = pending.pop()
        if isinstance(value, Operation):
            uses[value] += 1
            if uses[value] > 1:
                continue
        pending += value.operands
    return {operation for operation, count in uses.items() if count > 1 and not _is_small(operation)}


class ExpressionWriter:
    """Writes the expressions of one module.

    The wires that it adds wait in `declarations`, which must precede the text that needed them. They are named
    after `stem`, which is the net being assigned.
    """

    def __init__(
        self,
        roots: Iterable[Expression],
        names: Mapping[Net | Memory, str],
        state_names: Mapping[tuple[Net, int], str],
        new_name: Callable[[str], str],
    ) -> None:
        self.declarations: list[str] = []
        self.stem = ""
        self._shared = _shared(roots)
        self._names = names
        self._state_names = state_names
        self._new_name = new_name
        self._wires: dict[Expression, str] = {}

    def assigned(self, value: Expression, width: int, target: Net | None = None) -> str:
        """The right-hand side of an assignment to `width` bits."""
        if target and isinstance(value, Constant):
            return self.code(target, value.value) or self._tree(value, width, target.signed).text
        return self._tree(value, width, self._needs_sign(value, width)).text

    def alone(self, value: Expression) -> str:
        """For a place where Verilog takes the width from the text itself: a condition, an index, a port."""
        return self._alone(value).text

    def code(self, subject: Expression, code: int) -> str | None:
        """The name of an FSM's state."""
        return self._state_names.get((subject, code)) if isinstance(subject, Net) else None

    def _branches(self, value: Expression, width: int, *, root: bool = False) -> Iterable[Expression] | None:
        """The operands that Verilog evaluates at `width` along with `value`, or None if that is a leaf."""
        if not isinstance(value, Operation) or (not root and (value in self._shared or value in self._wires)):
            return None
        if value.operator == "?":
            return value.arguments[1:]
        if value.operator == "~":  # The extension of an unsigned value would be inverted too.
            return value.arguments if value.signed or value.width >= width else None
        if value.operator in _ARITHMETIC or (value.operator in _GATES and len(value.arguments) == 2):
            return value.arguments
        return None

    def _cut(self, value: Expression, width: int) -> Expression:
        """`value` without a slice that the target's width makes anyway."""
        if isinstance(value, Slice) and value.low == 0 and value.width >= width:
            return value.source
        return value

    def _leaves(self, value: Expression, width: int, *, root: bool = False) -> Iterator[Expression]:
        value = self._cut(value, width)
        branches = self._branches(value, width, root=root)
        if branches is None:
            yield value
        else:
            for branch in branches:
                yield from self._leaves(branch, width)

    def _needs_sign(self, value: Expression, width: int, *, root: bool = False) -> bool:
        return any(
            leaf.value < 0 if isinstance(leaf, Constant) else leaf.signed and leaf.width < width
            for leaf in self._leaves(value, width, root=root)
        )

    def _tree(self, value: Expression, width: int, signed: bool, *, root: bool = False) -> _Text:
        value = self._cut(value, width)
        branches = self._branches(value, width, root=root)
        if branches is None or not isinstance(value, Operation):
            return self._leaf(value, width, signed, root=root)
        operator = value.operator
        texts = [self._tree(branch, width, signed) for branch in branches]
        if operator == "?":
            if_clear = texts[1].text if texts[1].operator == "?" else texts[1].closed
            return _Text(f"{self._alone(value.arguments[0]).closed} ? {texts[0].closed} : {if_clear}", signed, "?")
        if len(texts) == 1:
            inner = f"({texts[0].text})" if texts[0].text.startswith("~") else texts[0].closed
            return _Text(f"{operator}{inner}", signed, "" if operator == "~" else "negation")
        chains = texts[0].operator == operator or {texts[0].operator, operator} == {"+", "-"}
        return _Text(f"{texts[0].text if chains else texts[0].closed} {operator} {texts[1].closed}", signed, operator)

    def _leaf(self, value: Expression, width: int, signed: bool, *, root: bool = False) -> _Text:
        """An operand that extends rightly to `width` bits among others that are all `signed`, or all not."""
        if isinstance(value, Constant):
            return self._primary(constant(value.value, width, signed))
        if value.width > width:
            value = bits(value, 0, width)
        text = self._primary(value, root=root)
        if signed and not value.signed and value.width < width:
            return _Text(f"$signed({{1'b0, {text.text}}})", True)
        if signed and not text.signed:
            return _Text(f"$signed({text.text})", True)
        if not signed and text.signed and value.width < width:
            return _Text(f"$unsigned({text.text})")
        return text

    def _alone(self, value: Expression) -> _Text:
        width = max(value.width, 1)
        leaves = self._leaves(value, width)
        if any(isinstance(leaf, Constant) or leaf.width >= width for leaf in leaves):
            return self._tree(
                value, width, value.signed if isinstance(value, Constant) else self._needs_sign(value, width)
            )
        source = self._cut(value, width)
        return self._primary(value) if source.width > width else _Text(self._wire(source), source.signed)

    def _primary(self, value: Expression, *, root: bool = False) -> _Text:
        """Text of exactly the value's width, on which no context has any effect."""
        match value:
            case Net():
                return _Text(self._names[value], value.signed)
            case Constant():
                return _Text(
                    literal(value.value, value.width, value.signed), value.signed, "negation" * (value.value < 0)
                )
            case Slice() if value.width == value.source.width:
                return self._primary(value.source)
            case Slice():
                source = self._names[value.source] if isinstance(value.source, Net) else self._wire(value.source)
                return _Text(source + select_text(value.low, value.width))
            case Concatenation():
                return _Text(self._concatenation(value))
            case MemoryRead():
                return _Text(f"{self._names[value.memory]}[{self.alone(value.address)}]")
            case Operation() if root or value not in self._shared:
                return self._operation(value, root=root)
        return _Text(self._wire(value), value.signed)

    def _concatenation(self, value: Concatenation) -> str:
        runs = [(text, len(list(run))) for text, run in groupby(self.alone(part) for part in reversed(value.parts))]
        parts = [text if count == 1 else f"{{{count}{{{text}}}}}" for text, count in runs]
        return parts[0] if len(runs) == 1 else f"{{{', '.join(parts)}}}"

    def _operation(self, value: Operation, *, root: bool) -> _Text:
        operator = value.operator
        a = value.arguments[0]
        if operator in COMPARISONS:
            return self._comparison(value)
        if operator in _GATES and len(value.arguments) == 1:
            inner = self._alone(a)
            return _Text(operator + (f"({inner.text})" if inner.text[0] == "~" else inner.closed), False, "reduction")
        if operator in ("<<", ">>") and root:
            shifted = self._leaf(cast(resized(a, value.width), a.signed), value.width, a.signed)
            arrows = ">>>" if operator == ">>" and a.signed else operator
            return _Text(f"{shifted.closed} {arrows} {self._alone(value.arguments[1]).closed}", a.signed, arrows)
        if operator == "~" and value.width == 1 and not value.signed:
            return _Text(f"!({self.alone(a)})" if isinstance(a, Operation) else f"!{self.alone(a)}")
        if value.width == 1 and not value.signed and operator not in ("<<", ">>"):
            return _Text(f"{{{self._tree(value, 1, False, root=True).text}}}")
        return _Text(self._wire(value), value.signed)

    def _comparison(self, value: Operation) -> _Text:
        a, b = value.arguments
        width, signed = common_shape(a, b)
        sides = [self._leaf(side, width, signed) for side in (a, b)]
        if not signed:
            sides = [_Text(f"$unsigned({side.text})") if side.signed else side for side in sides]
        state = self.code(a, b.value) if isinstance(b, Constant) else None
        return _Text(f"{sides[0].closed} {value.operator} {state or sides[1].closed}", False, value.operator)

    def _wire(self, value: Expression) -> str:
        """The name of a wire that carries `value`."""
        if value not in self._wires:
            signed = self._needs_sign(value, value.width, root=True)
            text = self._tree(value, value.width, signed, root=True).text
            role = _ARITHMETIC.get(value.operator, "term") if isinstance(value, Operation) else "term"
            self._wires[value] = self._new_name(f"{self.stem}_{role}")
            self.declarations.append(f"wire {shape_text(value.width, value.signed)}{self._wires[value]} = {text};")
        return self._wires[value]
