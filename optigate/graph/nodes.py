"""The step graph: immutable vector nodes, equal when their structure is.

The float64 solver, the emulator and the hardware all read this graph. This file has the kinds of node, and the
arithmetic behind their operators, which broadcasts single numbers, folds constants and merges chains of linear
maps. `algebra` has the other constructors.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from optigate.support import limits
from optigate.support.arrays import Floats, Ints, Sparse
from optigate.support.errors import OptigateError

from .functions import Function

Role = Literal["variable", "parameter", "state"]

MOST_WEIGHTS = 2 * limits.ENTRIES  # Of one linear map. The largest array fits twice, as in Q + Q'.

_NO_INDICES: Ints = np.zeros(0, dtype=np.int64)
_CANCELLED = 1e-13  # A sum this small beside its terms is float64 round-off, and costs no multiplier.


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

    @cached_property
    def identity_map(self) -> Linear:
        """The node as a linear map of itself."""
        index = np.arange(self.size)
        return Linear((self,), index, index, np.ones(self.size), np.zeros(self.size))

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __add__(self, other: Operand) -> Node:
        return add(self, other)

    __radd__ = __add__

    def __neg__(self) -> Node:
        return multiply(self, -1.0)

    def __sub__(self, other: Operand) -> Node:
        return add(self, -lift(other))

    def __rsub__(self, other: Operand) -> Node:
        return add(other, -self)

    def __mul__(self, other: Operand) -> Node:
        return multiply(self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> Node:
        return self * power(lift(other), -1.0)

    def __rtruediv__(self, other: Operand) -> Node:
        return power(self, -1.0) * other

    def __pow__(self, exponent: float) -> Node:
        return power(self, exponent)

    def __getitem__(self, index: Any) -> Node:
        return gather(self, np.atleast_1d(np.arange(self.size)[index]))


Operand = Node | Floats | float


class Source(Node):
    """A value from outside the graph: the variables, a parameter, or a state of the solver."""

    def __init__(self, role: Role, name: str, size: int) -> None:
        super().__init__(size, (), role.encode(), name.encode())
        self.role = role
        self.name = name
        self.roles = frozenset({role})


class Feedback(Node):
    """Stands for the entries of the one linear node that reads it, each of which may read those before it.

    That node is a sweep: a triangular system, solved row by row. It has the `roles` of its other operands, and must
    be `Named`, so that no other linear map merges with it.
    """

    def __init__(self, name: str, size: int, roles: frozenset[Role]) -> None:
        super().__init__(size, (), name.encode(), *(role.encode() for role in sorted(roles)))
        self.name = name
        self.roles = roles

    def evaluate(self, *operands: Floats) -> Floats:
        return np.zeros((1, self.size))


class Linear(Node):
    """A constant sparse matrix times the operands laid end to end, plus a bias. No operands: a constant."""

    def __init__(self, operands: Sequence[Node], rows: Ints, columns: Ints, weights: Floats, bias: Floats) -> None:
        self.rows = rows.astype(np.int64)
        self.columns = columns.astype(np.int64)
        self.weights = weights
        self.bias = bias + 0.0  # Turns -0.0 into 0.0, so that equal values have equal digests.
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

    @cached_property
    def feedback(self) -> Feedback | None:
        """Of a sweep."""
        return next((operand for operand in self.operands if isinstance(operand, Feedback)), None)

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
        value = np.asarray((self.matrix @ joined.T).T + self.bias)
        if self.feedback:
            return np.asarray(spsolve_triangular(-self.block(self.feedback), value.T, unit_diagonal=True).T)
        return value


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


class Kink(Node):
    """A convex function with a corner, such as a norm: one value for each `width` entries of `arguments`.

    `value` computes it from plain nodes, and gives its bounds and a slope. The mark keeps the arguments in sight,
    so that a network can project where a slope would chatter. It appears in models, and never in a step.
    `kind` is one of those in `kinks`, and `called` is the function that the user wrote.
    """

    def __init__(self, kind: str, called: str, value: Node, arguments: Node) -> None:
        super().__init__(value.size, (value, arguments), kind.encode(), called.encode())
        self.kind = kind
        self.called = called
        self.value = value
        self.arguments = arguments
        self.width = arguments.size // value.size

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
        self._roots = roots
        self._nodes = ordered(roots)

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


def lift(value: Operand) -> Node:
    """`value` as a node."""
    if isinstance(value, Node):
        return value
    return Linear((), _NO_INDICES, _NO_INDICES, np.zeros(0), np.array(value, dtype=np.float64).ravel())


def constant(node: Node) -> Floats | None:
    """The value of `node` if it depends on nothing."""
    return node.bias if isinstance(node, Linear) and not node.operands else None


def folded(node: Node) -> Node:
    """`node`, or its value if it depends on no source."""
    return node if node.roles else lift(evaluate(node, {})[0])


def as_linear(node: Node) -> Linear:
    """`node` itself, or the identity map of it."""
    return node if isinstance(node, Linear) else node.identity_map


def check_weights(count: int) -> None:
    """Refuses a linear map of `count` weights that is too large, before its memory is spent."""
    if count > MOST_WEIGHTS:
        raise OptigateError(
            f"this makes a matrix of more than {MOST_WEIGHTS:,} nonzeros, which is the limit; give a long sum "
            "or a product of matrices a variable of its own, with an equality that defines it"
        )


def linear(operands: Sequence[Node], rows: Ints, columns: Ints, weights: Floats, bias: Floats) -> Node:
    """A linear node in canonical form: sorted, without zeros, repeats or unused operands."""
    offsets = np.cumsum([0, *(operand.size for operand in operands)])
    width = max(int(offsets[-1]), 1)
    places, inverse = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
    summed = np.bincount(inverse, weights, len(places)).astype(np.float64)
    magnitudes = np.bincount(inverse, np.abs(weights), len(places))
    nonzero = ~(np.abs(summed) <= _CANCELLED * magnitudes) | np.isinf(summed)
    rows, columns = np.divmod(places[nonzero], width)
    weights = summed[nonzero]

    owners = np.searchsorted(offsets, columns, side="right") - 1
    used = np.unique(owners)
    kept = [operands[index] for index in used]
    new_offsets = np.cumsum([0, *(operand.size for operand in kept)])
    columns = columns - offsets[owners] + new_offsets[np.searchsorted(used, owners)]
    node = Linear(kept, rows, columns, weights, bias)
    identity = node.picks and kept[0].size == node.size and (rows == columns).all() and (weights == 1).all()
    return kept[0] if identity else node


def overlay(parts: Sequence[Node], starts: Sequence[int], size: int) -> Node:
    """The sum of `parts`, each moved down to its start in a vector of `size`."""
    first_column: dict[Node, int] = {}
    width = 0
    rows = [_NO_INDICES]
    columns = [_NO_INDICES]
    weights = [np.zeros(0)]
    bias = np.zeros(size)
    for part, start in zip(map(as_linear, parts), starts, strict=True):
        for operand in part.operands:
            if operand not in first_column:
                first_column[operand] = width
                width += operand.size
        moves = np.array([first_column[operand] for operand in part.operands], dtype=np.int64) - part.offsets[:-1]
        rows.append(part.rows + start)
        columns.append(part.columns + moves[part.owners])
        weights.append(part.weights)
        bias[start : start + part.size] += part.bias
    return linear(list(first_column), np.concatenate(rows), np.concatenate(columns), np.concatenate(weights), bias)


def gather(vector: Node, index: Ints) -> Node:
    """The entries of `vector` at `index`."""
    inner = as_linear(vector)
    first = np.searchsorted(inner.rows, index)
    counts = np.searchsorted(inner.rows, index, side="right") - first
    check_weights(int(counts.sum()))
    taken = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    rows = np.repeat(np.arange(len(index)), counts)
    return linear(inner.operands, rows, inner.columns[taken], inner.weights[taken], inner.bias[index])


def broadcast(*values: Operand) -> list[Node]:
    """The values as nodes of one size; those of size one are repeated."""
    nodes = [lift(value) for value in values]
    sizes = {node.size for node in nodes} - {1}
    if len(sizes) > 1:
        raise ValueError(f"cannot combine vectors of sizes {sorted(sizes)}")
    size = sizes.pop() if sizes else 1
    return [node if node.size == size else gather(node, np.zeros(size, dtype=np.int64)) for node in nodes]


def add(*values: Operand) -> Node:
    """The elementwise sum, as one linear node."""
    parts = broadcast(*values)
    return overlay(parts, [0] * len(parts), parts[0].size)


def _factored(node: Node) -> tuple[float, Node]:
    """`node` as a number times a plainer node, so that 2a·b and a·3b share one product."""
    if isinstance(node, Linear) and node.picks and (node.weights == node.weights[0]).all():
        return float(node.weights[0]), gather(node.operands[0], node.columns)
    return 1.0, node


def multiply(left: Operand, right: Operand) -> Node:
    """The elementwise product. It is a linear node if either side is constant."""
    a, b = broadcast(left, right)
    for one, other in ((a, b), (b, a)):
        if (factor := constant(one)) is not None:
            inner = as_linear(other)
            weights = inner.weights * factor[inner.rows]
            return linear(inner.operands, inner.rows, inner.columns, weights, inner.bias * factor)
    factor_of_a, a = _factored(a)
    factor_of_b, b = _factored(b)
    both = factor_of_a * factor_of_b
    return Product(a, b) if both == 1 else multiply(Product(a, b), both)


def power(value: Node, exponent: float) -> Node:
    """Each entry to a constant power. A square is a product, and the reciprocal of a root is one function."""
    if exponent == 0:
        return lift(np.ones(value.size))
    if exponent == 1:
        return value
    if exponent == 2:
        return value * value
    if isinstance(value, Apply) and value.function.exponent % 1 and exponent < 0:
        return power(value.operands[0], value.function.exponent * exponent)
    return folded(Apply(Function("power", float(exponent)), value))
