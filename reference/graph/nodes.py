"""The step graph: immutable vector nodes, equal when their structure is.

Build nodes with the operators here and the functions in `algebra`, which fold constants and merge
chains of linear maps. The float64 solver, the emulator and the hardware all read this graph.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse

from optigate.reference.support.arrays import Floats, Ints, Sparse

from .functions import Function

Role = Literal["variable", "parameter", "state"]


class Node:
    """A vector of `size` numbers. `roles` says which kinds of source it depends on."""

    __array_ufunc__ = None  # Makes `array * node` call `node.__rmul__`.

    def __init__(self, size: int, operands: Sequence[Node], *identity: bytes) -> None:
        self.size = size
        self.operands = tuple(operands)
        self.roles: frozenset[Role] = frozenset().union(*(operand.roles for operand in operands))
        parts = [f"{type(self).__name__}{size}".encode(), *(o.digest for o in operands), *identity]
        self.digest: bytes = hashlib.blake2b(b"|".join(parts), digest_size=16).digest()

    def evaluate(self, *operands: Floats) -> Floats:
        """The value from the operands' values; each has one row per case."""
        raise NotImplementedError

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __add__(self, other: Operand) -> Node:
        return algebra.add(self, other)

    __radd__ = __add__

    def __neg__(self) -> Node:
        return algebra.multiply(self, -1.0)

    def __sub__(self, other: Operand) -> Node:
        return algebra.add(self, -algebra.lift(other))

    def __rsub__(self, other: Operand) -> Node:
        return algebra.add(other, -self)

    def __mul__(self, other: Operand) -> Node:
        return algebra.multiply(self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> Node:
        return self * algebra.power(algebra.lift(other), -1.0)

    def __rtruediv__(self, other: Operand) -> Node:
        return algebra.power(self, -1.0) * other

    def __pow__(self, exponent: float) -> Node:
        return algebra.power(self, exponent)

    def __getitem__(self, index: Any) -> Node:
        return algebra.gather(self, np.atleast_1d(np.arange(self.size)[index]))


Operand = Node | Floats | float


class Source(Node):
    """A value from outside the graph."""

    def __init__(self, role: Role, name: str, size: int) -> None:
        super().__init__(size, (), role.encode(), name.encode())
        self.role, self.name = role, name
        self.roles = frozenset({role})


class Linear(Node):
    """A constant sparse matrix times the operands laid end to end, plus a bias. No operands: a constant."""

    def __init__(self, operands: Sequence[Node], rows: Ints, columns: Ints, weights: Floats, bias: Floats) -> None:
        self.rows, self.columns = rows.astype(np.int64), columns.astype(np.int64)
        self.weights, self.bias = weights, bias + 0.0
        arrays = (self.rows, self.columns, self.weights, self.bias)
        super().__init__(len(bias), operands, *(array.tobytes() for array in arrays))
        self.offsets: Ints = np.cumsum([0, *(operand.size for operand in operands)])

    @cached_property
    def matrix(self) -> Sparse:
        return sparse.csr_array((self.weights, (self.rows, self.columns)), (self.size, self.offsets[-1]))

    @cached_property
    def owners(self) -> Ints:
        """For each weight, the position of the operand that it multiplies."""
        return np.searchsorted(self.offsets, self.columns, side="right") - 1

    @property
    def picks(self) -> bool:
        """Whether each entry is a multiple of one entry of the only operand."""
        one_each = len(self.rows) == self.size and bool((self.rows == np.arange(self.size)).all())
        return len(self.operands) == 1 and one_each and not self.bias.any()

    def block(self, operand: Node) -> Sparse:
        """The matrix that multiplies `operand`, zero if it is none of ours."""
        if operand not in self.operands:
            return sparse.csr_array((self.size, operand.size))
        start = self.offsets[self.operands.index(operand)]
        return self.matrix[:, start : start + operand.size]

    def evaluate(self, *operands: Floats) -> Floats:
        if not operands:
            return self.bias[None, :]
        cases = max(len(operand) for operand in operands)
        joined = np.hstack([o if len(o) == cases else np.repeat(o, cases, axis=0) for o in operands])
        return np.asarray((self.matrix @ joined.T).T + self.bias)


class Product(Node):
    """The elementwise product of two nodes."""

    def __init__(self, left: Node, right: Node) -> None:
        super().__init__(left.size, sorted((left, right), key=lambda node: node.digest))

    def evaluate(self, *operands: Floats) -> Floats:
        return operands[0] * operands[1]


class Clip(Node):
    """min(max(value, lower), upper): the projection onto a box."""

    def __init__(self, value: Node, lower: Node, upper: Node) -> None:
        super().__init__(value.size, (value, lower, upper))

    def evaluate(self, *operands: Floats) -> Floats:
        return np.minimum(np.maximum(operands[0], operands[1]), operands[2])


class Select(Node):
    """`negative` where `test` is below zero, `otherwise` elsewhere."""

    def __init__(self, test: Node, negative: Node, otherwise: Node) -> None:
        super().__init__(test.size, (test, negative, otherwise))

    def evaluate(self, *operands: Floats) -> Floats:
        return np.where(operands[0] < 0, operands[1], operands[2])


class Apply(Node):
    """A function of each entry."""

    def __init__(self, function: Function, value: Node) -> None:
        super().__init__(value.size, (value,), repr(function).encode())
        self.function = function

    def evaluate(self, *operands: Floats) -> Floats:
        return self.function(operands[0])


class Named(Node):
    """A value that is computed once and shown under `name`. Linear maps do not merge across it."""

    def __init__(self, name: str, value: Node) -> None:
        super().__init__(value.size, (value,), name.encode())
        self.name = name

    def evaluate(self, *operands: Floats) -> Floats:
        return operands[0]


def ordered(roots: Iterable[Node]) -> list[Node]:
    """Every node under `roots`, once, operands first."""
    seen: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            seen[node] = None
        elif node not in seen:
            stack.append((node, True))
            stack.extend((operand, False) for operand in reversed(node.operands))
    return list(seen)


class Evaluator:
    """Evaluates `roots` with NumPy, for many cases at once."""

    def __init__(self, *roots: Node) -> None:
        self._roots, self._nodes = roots, ordered(roots)

    def __call__(self, sources: Mapping[Source, Floats]) -> list[Floats]:
        """Each source's value is one row, or one row per case; so is each result."""
        values: dict[Node, Floats] = {source: np.atleast_2d(value) for source, value in sources.items()}
        cases = max((len(value) for value in values.values()), default=1)
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if node not in values:
                    values[node] = node.evaluate(*(values[operand] for operand in node.operands))
        return [np.array(np.broadcast_to(values[root], (cases, root.size))) for root in self._roots]


def evaluate(root: Node, sources: Mapping[Source, Floats]) -> Floats:
    """The value of one node, with one row per case."""
    return Evaluator(root)(sources)[0]


from . import algebra  # noqa: E402  (the operators above and the constructors there need each other)
