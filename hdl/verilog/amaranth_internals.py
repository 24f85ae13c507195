"""Reads an elaborated Amaranth design into `Scope` records.

This is the only module that uses Amaranth's private names, so a new Amaranth release can break only this one.
Whatever it does not know, it refuses.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

from amaranth import (
    ClockDomain,
    ClockSignal,
    Const,
    DomainRenamer,
    Fragment,
    Instance,
    Module,
    ResetSignal,
    Signal,
    Value,
)
from amaranth.back.rtlil import Undef
from amaranth.hdl import _ast
from amaranth.hdl._ir import RequirePosedge
from amaranth.hdl._mem import MemoryInstance
from amaranth.hdl._xfrm import TransformedElaboratable
from amaranth.lib import wiring

from . import values
from .scopes import (
    Assignment,
    Branch,
    Decision,
    Domain,
    ForeignInstance,
    Port,
    Scope,
    Statement,
    as_wires,
    initial_value,
)
from .values import Constant, Expression, Memory, MemoryRead, Net, Operation, bits, concatenate, constant, resized

SPREAD: Mapping[str, object] = {"keep": 1, "dont_merge": 1}
"""Attributes of a register that repeats another to cut its fan-out, so that synthesis must not merge the two."""
BLANK: Mapping[str, object] = {"init": Undef(1)}
"""Attributes of a register without a power-up value, which synthesis may move into a block RAM's address port."""

_COMMENT = "comment"
_ROW_COMMENTS = "row_comments"
_REDUCTIONS = {"b": "|", "r|": "|", "r&": "&", "r^": "^"}
_MOST_STATE_BITS = 6  # Of a signal whose codes are looked up for names.
Domains = Mapping[str, Any]


class Unsupported(TypeError):
    """The design has something that the Verilog writer does not know."""

    def __init__(self, what: str) -> None:
        super().__init__(f"the Verilog writer does not know {what}")


def controls_around(domain: str) -> Iterator[tuple[Any, Value]]:
    """Each `EnableInserter` or `ResetInserter` that will act on `domain` of what is being elaborated, with its signal.

    Amaranth passes over an `Instance` without a word, and tells an elaboratable nothing. So this asks the callers.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code is not TransformedElaboratable.elaborate.__code__:
            continue
        for transform in frame.f_locals["self"]._transforms_:
            if isinstance(transform, DomainRenamer):
                domain = transform.domain_map.get(domain, domain)
            elif domain in getattr(transform, "controls", ()):
                yield transform, transform.controls[domain]


def comment(text: str) -> dict[str, object]:
    """Attributes of a signal whose declaration has a comment."""
    return {_COMMENT: text}


def row_comments(lines: Iterable[str]) -> dict[str, object]:
    """Attributes of a memory with a comment on each row."""
    return {_ROW_COMMENTS: "\n".join(lines)}


def read_design(top: Any, name: str) -> tuple[Scope, list[Domain]]:
    """The scopes of an elaboratable, and the clock domains that it uses without defining them."""
    reader = _Reader()
    scope = reader.scope(Fragment.get(top, None), name, {})
    return scope, [reader.domain(name, {}) for name in sorted(reader.outer, key=lambda name: name != "sync")]


def _described(fragment: Any) -> Any:
    """The user's own object behind a fragment, under any transformers such as `DomainRenamer`."""
    for origin in fragment.origins or ():
        found = vars(origin).get("_elaboratable_", origin)
        if not isinstance(found, Module):
            return found
    return None


def _kind_of(source: Any, name: str) -> str:
    if source is None:
        return re.sub(r"_?\d+$", "", name)
    kind = getattr(source, "kind", None)
    if isinstance(kind, str):
        return kind
    return re.sub(r"(?<=[a-zA-Z0-9])(?=[A-Z][a-z])", "_", type(source).__name__.lstrip("_")).lower()


def _description_of(source: Any) -> str:
    """Its `description`, or else its docstring up to the members. The docstrings of Amaranth's library are left out."""
    description = getattr(source, "description", None)
    if isinstance(description, str):
        return description
    if source is None or type(source).__module__.startswith("amaranth."):
        return ""
    return inspect.cleandoc(type(source).__doc__ or "").split("\nMembers\n")[0].strip()


def _state_names(signal: Any) -> dict[int, str]:
    """The states of an FSM, whose decoder gives "NAME/code"."""
    if not inspect.isfunction(signal.decoder) or len(signal) > _MOST_STATE_BITS:
        return {}
    names = {}
    for code in range(1 << len(signal)):
        try:
            names[code] = str(signal.decoder(code)).rpartition("/")[0]
        except KeyError:
            continue
    return names


def _matches(subject: Expression, pattern: str) -> Expression:
    """Whether `subject` fits a pattern of 0, 1 and -, which has the highest bit first."""
    cared = [(position, int(digit)) for position, digit in enumerate(reversed(pattern)) if digit != "-"]
    tested = concatenate(bits(subject, position, position + 1) for position, _ in cared)
    code = sum(digit << index for index, (_, digit) in enumerate(cared))
    if len(cared) == 1 and not (isinstance(tested, Net) and tested.states):
        return tested if code else values.invert(tested)
    return values.compare("==", tested, constant(code, len(cared)))


def _matches_any(subject: Expression, patterns: Sequence[str] | None) -> Expression:
    if patterns is None:
        return constant(1, 1)
    nothing: Expression = constant(0, 1)
    return reduce(lambda a, b: values.bitwise("|", a, b), (_matches(subject, p) for p in patterns), nothing)


class _Reader:
    """Translates one design. `outer` gathers the clock domains that come from outside it."""

    def __init__(self) -> None:
        self.outer: dict[str, Any] = {}
        self._nets: dict[int, tuple[Any, Net]] = {}
        self._known: dict[int, tuple[Any, Expression]] = {}  # By identity, so that a shared value stays shared.

    def scope(self, fragment: Any, name: str, domains: Domains) -> Scope:
        domains = {**domains, **fragment.domains}
        source = _described(fragment)
        remark = getattr(source, "remark", "")
        scope = Scope(
            name=name,
            kind=_kind_of(source, name),
            description=_description_of(source),
            remark=remark if isinstance(remark, str) else "",
            ports=list(self._ports(source)),
        )
        self._known = {}
        for domain, listed in fragment.statements.items():
            statements = self._statements(listed, domains)
            if domain == "comb":
                scope.wires |= as_wires(statements, initial_value)
            else:
                scope.clocked.setdefault(self.domain(domain, domains), []).extend(statements)
        if any(domain.resets_at_once and not net.resets for net, domain in scope.registers().items()):
            raise Unsupported("a register without a reset in a domain whose reset is asynchronous")
        for child, child_name, _ in fragment.subfragments:
            if isinstance(child, MemoryInstance):
                self._memory(scope, child, child_name or "rows", domains)
            elif isinstance(child, Instance):
                scope.foreign.append(self._foreign(child, child_name or child.type.lower(), domains))
            elif type(child) is Fragment:
                scope.children.append(self.scope(child, child_name or _kind_of(_described(child), "part"), domains))
            elif not isinstance(child, RequirePosedge):
                raise Unsupported(type(child).__name__)
        return scope

    def domain(self, name: str, domains: Domains) -> Domain:
        if name not in domains and name not in self.outer:
            self.outer[name] = ClockDomain(name)
        found = domains[name] if name in domains else self.outer[name]
        reset = None if found.rst is None else self._net(found.rst)
        return Domain(self._net(found.clk), reset, found.clk_edge, found.async_reset)

    def _ports(self, source: Any) -> Iterator[Port]:
        signature = getattr(source, "signature", None)
        if isinstance(signature, wiring.Signature):
            for path, member, value in signature.flatten(source):
                signal = Value.cast(value)
                if isinstance(signal, Signal) and len(signal):
                    yield Port("_".join(map(str, path)), self._net(signal), member.flow == wiring.Out)

    def _net(self, signal: Any) -> Net:
        if id(signal) not in self._nets:
            attributes = dict(signal.attrs)
            net = Net(
                len(signal),
                signal.shape().signed,
                signal.name,
                init=None if attributes.pop("init", None) else signal.init,
                resets=not signal.reset_less,
                comment=attributes.pop(_COMMENT, ""),
                attributes={key: value for key, value in attributes.items() if not key.startswith("amaranth.")},
                states=_state_names(signal),
            )
            self._nets[id(signal)] = signal, net
        return self._nets[id(signal)][1]

    def _value(self, value: Any, domains: Domains) -> Expression:
        if id(value) not in self._known:
            self._known[id(value)] = value, self._translated(value, domains)
        return self._known[id(value)][1]

    def _translated(self, value: Any, domains: Domains) -> Expression:
        if isinstance(value, Const):
            return constant(value.value, len(value), value.shape().signed)
        if isinstance(value, Signal):
            return self._net(value) if len(value) else constant(0, 0)
        if isinstance(value, ClockSignal):
            return self.domain(value.domain, domains).clock
        if isinstance(value, ResetSignal):
            return self.domain(value.domain, domains).reset or constant(0, 1)
        if isinstance(value, _ast.Slice):
            return bits(self._value(value.value, domains), value.start, value.stop)
        if isinstance(value, _ast.Concat):
            return concatenate(self._value(part, domains) for part in value.parts)
        if isinstance(value, _ast.Operator):
            return _operation(value.operator, [self._value(operand, domains) for operand in value.operands])
        if isinstance(value, _ast.SwitchValue):
            return self._switch_value(value, domains)
        if isinstance(value, _ast.Part):
            whole = self._value(value.value, domains)
            whole = values.cast(resized(whole, max(whole.width, value.width)), whole.signed)
            offset = self._value(value.offset, domains)
            if value.stride > 1:
                offset = _operation("*", [offset, constant(value.stride, value.stride.bit_length())])
            return bits(_operation(">>", [whole, offset]), 0, value.width)
        raise Unsupported(f"the value {type(value).__name__}")

    def _switch_value(self, value: Any, domains: Domains) -> Expression:
        subject = self._value(value.test, domains)
        cases = [(patterns, self._value(option, domains)) for patterns, option in value.cases]
        if [patterns for patterns, _ in cases] == [("0" * subject.width,), None]:  # What `Mux` makes.
            return values.choice(values.reduce("|", subject), cases[1][1], cases[0][1])
        result: Expression = constant(0, 0)
        for patterns, option in reversed(cases):
            result = values.choice(_matches_any(subject, patterns), option, result)
        return result

    def _statements(self, statements: Iterable[Any], domains: Domains) -> list[Statement]:
        translated: list[Statement] = []
        for statement in statements:
            if isinstance(statement, _ast.Assign):
                translated += _assign(self._value(statement.lhs, domains), self._value(statement.rhs, domains))
            elif isinstance(statement, _ast.Switch):
                translated += self._decision(statement, domains)
            else:
                raise Unsupported(f"the statement {type(statement).__name__}")
        return translated

    def _decision(self, switch: Any, domains: Domains) -> Sequence[Statement]:
        """`If` and `Switch` are one statement by now. Only whole codes of a wide subject make a `case`."""
        subject = values.cast(self._value(switch.test, domains), False)
        is_case = subject.width > 1 or (isinstance(subject, Net) and bool(subject.states))
        branches: list[Branch] = []
        otherwise: list[Statement] = []
        seen: set[str] = set()
        for patterns, body, _ in switch.cases:
            fresh = patterns and [pattern for pattern in dict.fromkeys(patterns) if pattern not in seen]
            condition = _matches_any(subject, fresh)
            if not isinstance(condition, Constant):
                seen.update(fresh)
                codes = [int(pattern, 2) for pattern in fresh if "-" not in pattern]
                is_case &= len(codes) == len(fresh)
                branches.append(Branch(condition, self._statements(body, domains), codes))
            elif condition.value:
                otherwise = self._statements(body, domains)
                break
        return [Decision(branches, otherwise, subject if is_case else None)] if branches else otherwise

    def _memory(self, scope: Scope, fragment: Any, name: str, domains: Domains) -> None:
        """A memory belongs to its parent's scope, and its ports become statements there."""
        attributes = dict(fragment._attrs)
        comments = attributes.pop(_ROW_COMMENTS, "").splitlines()
        width = _ast.Shape.cast(fragment._data._shape).width
        memory = Memory(name, width, list(fragment._data._init._raw), attributes, comments)
        scope.memories.append(memory)
        writes = [list(self._writes(memory, port, domains)) for port in fragment._write_ports]
        for port, listed in zip(fragment._write_ports, writes, strict=True):
            clocked = scope.clocked.setdefault(self.domain(port._domain, domains), [])
            clocked += [Decision([Branch(enable, [write])]) for enable, write in listed]
        for port in fragment._read_ports:
            data = self._net(port._data)
            address = self._value(port._addr, domains)
            row = MemoryRead(width, False, memory, address)
            if port._domain == "comb":
                scope.wires[data] = row
                continue
            data.init = None  # A block RAM's output register has neither a power-up value nor a reset.
            data.resets = False
            body: list[Statement] = [Assignment(data, 0, width, row)]
            for enable, write in (write for index in port._transparent_for for write in writes[index]):
                collides = values.bitwise("&", enable, values.compare("==", address, write.address or address))
                body.append(Decision([Branch(collides, [Assignment(data, write.low, write.width, write.value)])]))
            clocked = scope.clocked.setdefault(self.domain(port._domain, domains), [])
            clocked.append(Decision([Branch(self._value(port._en, domains), body)]))

    def _writes(self, memory: Memory, port: Any, domains: Domains) -> Iterator[tuple[Expression, Assignment]]:
        """Each enable of a write port, with the part of a row that it writes."""
        address, data, enables = (self._value(value, domains) for value in (port._addr, port._data, port._en))
        width = data.width // enables.width
        for index in range(enables.width):
            part = bits(data, index * width, (index + 1) * width)
            yield bits(enables, index, index + 1), Assignment(memory, index * width, width, part, address)

    def _foreign(self, instance: Any, name: str, domains: Domains) -> ForeignInstance:
        inputs: dict[str, Expression] = {}
        outputs: dict[str, Net] = {}
        for port, (value, direction) in instance.ports.items():
            connected = self._value(value, domains)
            if direction == "i":
                inputs[port] = connected
            elif direction == "o" and isinstance(connected, Net):
                outputs[port] = connected
            else:
                raise Unsupported(f"an instance's port that is neither an input nor drives one signal, as {port}")
        return ForeignInstance(
            name=name,
            module=instance.type,
            parameters=instance.parameters,
            attributes=instance.attrs,
            inputs=inputs,
            outputs=outputs,
        )


def _operation(operator: str, operands: Sequence[Expression]) -> Expression:
    a = operands[0]
    if len(operands) == 1:
        if operator in ("s", "u"):
            return values.cast(a, operator == "s")
        if operator in _REDUCTIONS:
            return values.reduce(_REDUCTIONS[operator], a)
        if operator == "~":
            return values.invert(a)
        if operator == "-":
            return Operation(a.width + 1, True, "-", operands)
        raise Unsupported(f"the operator {operator}")
    b = operands[1]
    width, signed = values.common_shape(a, b)
    if operator in values.COMPARISONS:
        return values.compare(operator, a, b)
    if operator in ("&", "|", "^"):
        return values.bitwise(operator, a, b)
    if operator in ("+", "-"):
        return Operation(width + 1, signed or operator == "-", operator, operands)
    if operator == "*":
        return Operation(a.width + b.width, signed, operator, operands)
    if operator == "<<":
        return Operation(a.width + (1 << b.width) - 1, a.signed, operator, operands)
    if operator == ">>":
        return Operation(a.width, a.signed, operator, operands)
    raise Unsupported(f"the operator {operator}")


def _assign(target: Expression, value: Expression) -> Iterator[Assignment]:
    """One assignment for each net in `target`."""
    if isinstance(target, Net):
        yield Assignment(target, 0, target.width, value)
    elif isinstance(target, values.Slice) and isinstance(target.source, Net):
        yield Assignment(target.source, target.low, target.width, value)
    elif isinstance(target, values.Concatenation):
        whole = resized(value, target.width)
        low = 0
        for part in target.parts:
            yield from _assign(part, bits(whole, low, low + part.width))
            low += part.width
    elif target.width:
        raise Unsupported("an assignment to bits that a signal selects")
