"""Constructors for graph nodes, and rewrites of graphs. They fold constants and merge linear maps.

The arithmetic behind the nodes' operators is offered here too, so that one import serves to build a graph.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from optigate.support.arrays import Sparse

from .functions import Function
from .nodes import (
    MOST_WEIGHTS,
    Apply,
    Clip,
    Kink,
    Linear,
    Named,
    Node,
    Operand,
    Product,
    Select,
    Source,
    check_weights,
    folded,
    ordered,
    overlay,
)
from .nodes import add as add
from .nodes import as_linear as as_linear
from .nodes import broadcast as broadcast
from .nodes import constant as constant
from .nodes import gather as gather
from .nodes import lift as lift
from .nodes import linear as linear
from .nodes import multiply as multiply
from .nodes import power as power

_Replaced = TypeVar("_Replaced", bound=Node)

_MANY_TERMS = 64  # From here on, a node for each term would make every later stage slow.


def concatenate(values: Sequence[Operand]) -> Node:
    """The values laid end to end."""
    parts = [lift(value) for value in values]
    starts = np.cumsum([0, *(part.size for part in parts)]).tolist()
    return overlay(parts, starts[:-1], starts[-1])


def matvec(matrix: Any, vector: Node) -> Node:
    """A constant matrix, dense or sparse, times a node."""
    matrix = sparse.csr_array(matrix, dtype=np.float64)
    inner = as_linear(vector)
    if not inner.operands:
        return lift(matrix @ inner.bias)
    _check_product(matrix, inner.matrix)
    merged = (matrix @ inner.matrix).tocoo()
    return linear(inner.operands, merged.row, merged.col, merged.data, matrix @ inner.bias)


def _check_product(left: Sparse, right: Sparse) -> None:
    """Refuses a product of sparse matrices that is too large. In doubt, it is counted a few rows at a time."""
    rows, columns = left.shape[0], right.shape[1]
    if rows * columns <= MOST_WEIGHTS or np.diff(right.indptr)[left.indices].sum() <= MOST_WEIGHTS:
        return
    stride = max(MOST_WEIGHTS // columns, 1)
    count = 0
    for first in range(0, rows, stride):
        count += (left[first : first + stride] @ right).nnz
        check_weights(count)


def total(vector: Node) -> Node:
    """The sum of the entries."""
    inner = as_linear(vector)
    return linear(inner.operands, inner.rows * 0, inner.columns, inner.weights, inner.bias.sum(keepdims=True))


def row_sums(matrix: Node, width: int) -> Node:
    """The sum of each `width` entries in a row."""
    inner = as_linear(matrix)
    bias = inner.bias.reshape(-1, width).sum(axis=1)
    return linear(inner.operands, inner.rows // width, inner.columns, inner.weights, bias)


def repeat(vector: Node, width: int) -> Node:
    """Each entry `width` times in a row."""
    return gather(vector, np.repeat(np.arange(vector.size), width))


def product(vector: Node) -> Node:
    """The product of the entries, as a balanced tree."""
    if vector.size <= 1:
        return vector if vector.size else lift(1.0)
    half = vector.size // 2
    paired = product(vector[:half] * vector[half : 2 * half])
    return paired * vector[-1] if vector.size % 2 else paired


def apply(name: str, value: Node) -> Node:
    """One of `functions.DEFINITIONS`, other than `power`."""
    return folded(Apply(Function(name), value))


def clip(value: Operand, lower: Operand, upper: Operand) -> Node:
    """Project onto a box. Constant bounds may be infinite."""
    x, low, high = broadcast(value, lower, upper)
    if low == high:
        return low
    if low == lift(np.full(x.size, -np.inf)) and high == lift(np.full(x.size, np.inf)):
        return x
    return folded(Clip(x, low, high))


def select(test: Operand, negative: Operand, otherwise: Operand) -> Node:
    """`negative` where `test` is below zero, `otherwise` elsewhere."""
    condition, a, b = broadcast(test, negative, otherwise)
    if (known := constant(condition)) is not None:
        return a * (known < 0).astype(np.float64) + b * (known >= 0).astype(np.float64)
    return a if a == b else Select(condition, a, b)


def named(name: str, value: Node) -> Node:
    """Compute `value` once, and show it as `name` in reports and in the Verilog."""
    return Named(name, value) if value.roles and not isinstance(value, Source | Named) else value


def rebuild(node: Node, operands: Sequence[Node]) -> Node:
    """The operation of `node` on other operands."""
    if tuple(operands) == node.operands:
        return node
    match node:
        case Linear():
            return matvec(node.matrix, concatenate(operands)) + node.bias
        case Product():
            return multiply(*operands)
        case Clip():
            return clip(*operands)
        case Select():
            return select(*operands)
        case Apply():
            return folded(Apply(node.function, operands[0]))
        case Named():
            return named(node.name, operands[0])
        case Kink():
            return Kink(node.kind, node.called, *operands) if "variable" in operands[0].roles else operands[0]
    raise TypeError(f"{type(node).__name__} has no operands to replace")


def _operation(node: Node) -> Hashable:
    """What nodes must share to be the parts of one longer node."""
    match node:
        case Product():
            return Product, node.operands[0] == node.operands[1]
        case Apply():
            return node.function
        case Clip():
            return Clip
        case Kink():
            return node.kind, node.called, node.width
    return node


def vectorised(node: Node) -> Node:
    """A sum of many like terms, such as x[0]**2 + x[1]**2 + ..., as a sum over one vector operation."""
    if not isinstance(node, Linear) or len(node.operands) < _MANY_TERMS:
        return node
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for position, operand in enumerate(node.operands):
        alike[_operation(operand), operand.roles].append(position)
    joined = []
    for positions in alike.values():
        parts = [node.operands[position] for position in positions]
        sides = zip(*(part.operands for part in parts), strict=True)
        joined.append(parts[0] if len(parts) == 1 else rebuild(parts[0], [vectorised(concatenate(s)) for s in sides]))
    order = [np.arange(*node.offsets[position : position + 2]) for group in alike.values() for position in group]
    return matvec(node.matrix[:, np.concatenate(order)], concatenate(joined)) + node.bias


def rewrite(roots: Sequence[Node], rule: Callable[[Node], Node]) -> list[Node]:
    """Apply `rule` to every node, operands first."""
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        new[node] = rule(rebuild(node, [new[operand] for operand in node.operands]))
    return [new[root] for root in roots]


def substitute(root: Node, replacements: Mapping[_Replaced, Node]) -> Node:
    """`root` with some of its nodes replaced, usually sources."""
    new: dict[Node, Node] = {old: node for old, node in replacements.items()}  # noqa: C416  (widens the key type)
    for node in ordered([root]):
        if node not in new:
            new[node] = rebuild(node, [new[operand] for operand in node.operands])
    return new[root]
