"""Constructors for graph nodes, and rewrites of graphs. They fold constants and merge linear maps.

The arithmetic behind the nodes' operators is offered here too, so that one import serves to build a graph.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .functions import Function
from .nodes import Apply, Clip, Linear, Named, Node, Operand, Product, Select, Source, folded, ordered, overlay
from .nodes import add as add
from .nodes import as_linear as as_linear
from .nodes import broadcast as broadcast
from .nodes import constant as constant
from .nodes import gather as gather
from .nodes import lift as lift
from .nodes import linear as linear
from .nodes import multiply as multiply
from .nodes import power as power


def concatenate(values: Sequence[Operand]) -> Node:
    """The values laid end to end."""
    parts = [lift(value) for value in values]
    starts = np.cumsum([0, *(part.size for part in parts)]).tolist()
    return overlay(parts, starts[:-1], starts[-1])


def matvec(matrix: Any, vector: Node) -> Node:
    """A constant matrix, dense or sparse, times a node."""
    matrix = sparse.csr_array(matrix, dtype=np.float64)
    inner = as_linear(vector)
    merged = (matrix @ inner.matrix).tocoo() if inner.operands else sparse.coo_array((matrix.shape[0], 1))
    return linear(inner.operands, merged.row, merged.col, merged.data, matrix @ inner.bias)


def total(vector: Node) -> Node:
    """The sum of the entries."""
    inner = as_linear(vector)
    return linear(inner.operands, inner.rows * 0, inner.columns, inner.weights, inner.bias.sum(keepdims=True))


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
    raise TypeError(f"{type(node).__name__} has no operands to replace")


def rewrite(roots: Sequence[Node], rule: Callable[[Node], Node]) -> list[Node]:
    """Apply `rule` to every node, operands first."""
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        new[node] = rule(rebuild(node, [new[operand] for operand in node.operands]))
    return [new[root] for root in roots]


def substitute(root: Node, replacements: Mapping[Source, Node]) -> Node:
    """`root` with some sources replaced."""
    new: dict[Node, Node] = dict(replacements.items())
    for node in ordered([root]):
        if node not in new:
            new[node] = rebuild(node, [new[operand] for operand in node.operands])
    return new[root]
