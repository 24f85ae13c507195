"""A design as plain records: nested scopes, each with its statements."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from .values import Expression, Memory, Net, bits, choice, concatenate, constant, resized


@dataclass(frozen=True)
class Assignment:
    """Gives `value` to `width` bits of a net from `low` up, or of the row at `address` of a memory."""

    target: Net | Memory
    low: int
    width: int
    value: Expression
    address: Expression | None = None


@dataclass(frozen=True)
class Branch:
    """Statements that run if `condition` is set. In a decision with a subject, that is when it has one of `codes`."""

    condition: Expression
    body: Sequence[Statement]
    codes: Sequence[int] = ()


@dataclass(frozen=True)
class Decision:
    """The first branch whose condition is set runs, or else `otherwise`. With a `subject` it is a `case`."""

    branches: Sequence[Branch]
    otherwise: Sequence[Statement] = ()
    subject: Expression | None = None


Statement = Assignment | Decision


@dataclass(frozen=True)
class Domain:
    """A clock's edge, `pos` or `neg`, with its reset."""

    clock: Net
    reset: Net | None
    edge: str = "pos"
    resets_at_once: bool = False


@dataclass(frozen=True)
class Port:
    name: str
    net: Net
    output: bool


@dataclass(frozen=True, kw_only=True)
class ForeignInstance:
    """An instance of a module that is defined elsewhere, such as a vendor's primitive."""

    name: str
    module: str
    parameters: Mapping[str, object]
    attributes: Mapping[str, object]
    inputs: Mapping[str, Expression]
    outputs: Mapping[str, Net]


@dataclass(eq=False, kw_only=True)
class Scope:
    """One instance of a module. `ports` are those that it declares; any other net that crosses its edge joins them."""

    name: str
    kind: str
    description: str
    remark: str
    ports: list[Port]
    wires: dict[Net, Expression] = field(default_factory=dict)
    clocked: dict[Domain, list[Statement]] = field(default_factory=dict)
    memories: list[Memory] = field(default_factory=list)
    foreign: list[ForeignInstance] = field(default_factory=list)
    children: list[Scope] = field(default_factory=list)

    def registers(self) -> dict[Net, Domain]:
        return {
            assignment.target: domain
            for domain, statements in self.clocked.items()
            for assignment in assignments(statements)
            if isinstance(assignment.target, Net)
        }

    def driven(self) -> list[Net]:
        """The nets that this scope itself gives a value."""
        return [*self.registers(), *self.wires, *(net for cell in self.foreign for net in cell.outputs.values())]

    def expressions(self) -> Iterator[Expression]:
        """All that this scope itself reads."""
        resetting = {domain for net, domain in self.registers().items() if net.resets}
        for domain in self.clocked:
            yield domain.clock
            if domain.reset and domain in resetting:
                yield domain.reset
        yield from self.wires.values()
        for statements in self.clocked.values():
            yield from _read_by(statements)
        for cell in self.foreign:
            yield from cell.inputs.values()


def assignments(statements: Iterable[Statement]) -> Iterator[Assignment]:
    for statement in statements:
        if isinstance(statement, Assignment):
            yield statement
        else:
            for branch in statement.branches:
                yield from assignments(branch.body)
            yield from assignments(statement.otherwise)


def _read_by(statements: Iterable[Statement]) -> Iterator[Expression]:
    for statement in statements:
        if isinstance(statement, Assignment):
            yield statement.value
            if statement.address:
                yield statement.address
            continue
        if statement.subject:
            yield statement.subject
        for branch in statement.branches:
            if not statement.subject:
                yield branch.condition
            yield from _read_by(branch.body)
        yield from _read_by(statement.otherwise)


def only(statements: Iterable[Statement], wanted: Callable[[Net | Memory], bool]) -> list[Statement]:
    """The statements with just the assignments to `wanted` targets, and without branches that no longer matter."""
    kept: list[Statement] = []
    for statement in statements:
        if isinstance(statement, Assignment):
            if wanted(statement.target):
                kept.append(statement)
            continue
        otherwise = only(statement.otherwise, wanted)
        branches = [Branch(old.condition, only(old.body, wanted), old.codes) for old in statement.branches]
        while branches and not branches[-1].body and not otherwise:
            branches.pop()
        kept += [Decision(branches, otherwise, statement.subject)] if branches else otherwise
    return kept


def as_wires(statements: Iterable[Statement], before: Callable[[Net], Expression]) -> dict[Net, Expression]:
    """Combinational statements as one expression for each net, which has the value `before(net)` until assigned.

    An `always @*` block would not run at time zero in every simulator.
    """
    values: dict[Net, Expression] = {}

    def current(net: Net) -> Expression:
        return values.get(net) or before(net)

    for statement in statements:
        if isinstance(statement, Decision):
            values |= _merged(statement, current)
        elif isinstance(net := statement.target, Net):
            values[net] = _spliced(net, current(net), statement)
    return values


def initial_value(net: Net) -> Expression:
    return constant(net.init or 0, net.width, net.signed)


def _merged(decision: Decision, before: Callable[[Net], Expression]) -> dict[Net, Expression]:
    values = as_wires(decision.otherwise, before)
    for branch in reversed(decision.branches):
        taken = as_wires(branch.body, before)
        for net in taken | values:
            values[net] = choice(branch.condition, taken.get(net) or before(net), values.get(net) or before(net))
    return values


def _spliced(net: Net, old: Expression, assignment: Assignment) -> Expression:
    if assignment.width == net.width:
        return assignment.value
    old = resized(old, net.width)
    below = bits(old, 0, assignment.low)
    above = bits(old, assignment.low + assignment.width, net.width)
    return concatenate([below, resized(assignment.value, assignment.width), above])
