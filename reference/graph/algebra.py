"""Constructors for graph nodes. They broadcast single numbers, fold constants and merge linear maps."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from optigate.reference.support.arrays import Floats, Ints

from . import nodes
from .functions import Function

_NONE: Ints = np.zeros(0, dtype=np.int64)
_CANCELLED = 1e-13  # A sum this small beside its terms is float64 round-off, and costs no multiplier.


def lift(value: nodes.Operand) -> nodes.Node:
    """`value` as a node."""
    if isinstance(value, nodes.Node):
        return value
    return nodes.Linear((), _NONE, _NONE, np.zeros(0), np.array(value, dtype=np.float64).ravel())


def constant(node: nodes.Node) -> Floats | None:
    """The value of `node` if it depends on nothing."""
    return node.bias if isinstance(node, nodes.Linear) and not node.operands else None


def as_linear(node: nodes.Node) -> nodes.Linear:
    """`node` itself, or the identity map of it."""
    if isinstance(node, nodes.Linear):
        return node
    index = np.arange(node.size)
    return nodes.Linear((node,), index, index, np.ones(node.size), np.zeros(node.size))


def linear(operands: Sequence[nodes.Node], rows: Ints, columns: Ints, weights: Floats, bias: Floats) -> nodes.Node:
    """A linear node in canonical form: sorted, without zeros, repeats or unused operands."""
    offsets = np.cumsum([0, *(operand.size for operand in operands)])
    width = max(int(offsets[-1]), 1)
    keys, inverse = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
    summed = np.bincount(inverse, weights, len(keys)).astype(np.float64)
    keep = ~(np.abs(summed) <= _CANCELLED * np.bincount(inverse, np.abs(weights), len(keys))) | np.isinf(summed)
    rows, columns, weights = keys[keep] // width, keys[keep] % width, summed[keep]
    owners = np.searchsorted(offsets, columns, side="right") - 1
    used = np.unique(owners)
    kept = [operands[index] for index in used]
    moved = np.cumsum([0, *(operand.size for operand in kept)])
    columns = columns - offsets[owners] + moved[np.searchsorted(used, owners)]
    node = nodes.Linear(kept, rows, columns, weights, bias)
    if node.picks and kept[0].size == node.size and (rows == columns).all() and (weights == 1).all():
        return operands[int(used[0])]
    return node


def _overlay(parts: Sequence[nodes.Node], starts: Sequence[int], size: int) -> nodes.Node:
    """The sum of `parts`, each moved down to its start in a vector of `size`."""
    places: dict[nodes.Node, int] = {}
    rows, columns, weights, bias, end = [_NONE], [_NONE], [np.zeros(0)], np.zeros(size), 0
    for part, start in zip(map(as_linear, parts), starts, strict=True):
        for operand in part.operands:
            if operand not in places:
                places[operand] = end
                end += operand.size
        moves = np.array([places[operand] for operand in part.operands], dtype=np.int64) - part.offsets[:-1]
        rows.append(part.rows + start)
        columns.append(part.columns + moves[part.owners])
        weights.append(part.weights)
        bias[start : start + part.size] += part.bias
    return linear(list(places), np.concatenate(rows), np.concatenate(columns), np.concatenate(weights), bias)


def broadcast(*values: nodes.Operand) -> list[nodes.Node]:
    """The values as nodes of one size; those of size one are repeated."""
    nodes = [lift(value) for value in values]
    sizes = {node.size for node in nodes} - {1}
    if len(sizes) > 1:
        raise ValueError(f"cannot combine vectors of sizes {sorted(sizes)}")
    size = sizes.pop() if sizes else 1
    return [node if node.size == size else gather(node, np.zeros(size, dtype=np.int64)) for node in nodes]


def add(*values: nodes.Operand) -> nodes.Node:
    parts = broadcast(*values)
    return _overlay(parts, [0] * len(parts), parts[0].size)


def concatenate(values: Sequence[nodes.Operand]) -> nodes.Node:
    parts = [lift(value) for value in values]
    starts = np.cumsum([0, *(part.size for part in parts)]).tolist()
    return _overlay(parts, starts[:-1], starts[-1])


def matvec(matrix: Any, vector: nodes.Node) -> nodes.Node:
    """A constant matrix, dense or sparse, times a node."""
    matrix, inner = sparse.csr_array(matrix, dtype=np.float64), as_linear(vector)
    merged = (matrix @ inner.matrix).tocoo() if inner.operands else sparse.coo_array((matrix.shape[0], 1))
    return linear(inner.operands, merged.row, merged.col, merged.data, matrix @ inner.bias)


def gather(vector: nodes.Node, index: Ints) -> nodes.Node:
    """The entries of `vector` at `index`."""
    inner = as_linear(vector)
    first = np.searchsorted(inner.rows, index)
    counts = np.searchsorted(inner.rows, index, side="right") - first
    taken = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    rows = np.repeat(np.arange(len(index)), counts)
    return linear(inner.operands, rows, inner.columns[taken], inner.weights[taken], inner.bias[index])


def total(vector: nodes.Node) -> nodes.Node:
    """The sum of the entries."""
    inner = as_linear(vector)
    return linear(inner.operands, inner.rows * 0, inner.columns, inner.weights, inner.bias.sum(keepdims=True))


def product(vector: nodes.Node) -> nodes.Node:
    """The product of the entries, as a balanced tree."""
    if vector.size <= 1:
        return vector if vector.size else lift(1.0)
    half = vector.size // 2
    paired = product(vector[:half] * vector[half : 2 * half])
    return paired * vector[-1] if vector.size % 2 else paired


def _factored(node: nodes.Node) -> tuple[float, nodes.Node]:
    """`node` as a number times a plainer node, so that 2a·b and a·3b share one product."""
    if isinstance(node, nodes.Linear) and node.picks and (node.weights == node.weights[0]).all():
        return float(node.weights[0]), gather(node.operands[0], node.columns)
    return 1.0, node


def multiply(left: nodes.Operand, right: nodes.Operand) -> nodes.Node:
    a, b = broadcast(left, right)
    for one, other in ((a, b), (b, a)):
        if (factor := constant(one)) is not None:
            inner = as_linear(other)
            return linear(
                inner.operands,
                inner.rows,
                inner.columns,
                inner.weights * factor[inner.rows],
                inner.bias * factor,
            )
    (first, a), (second, b) = _factored(a), _factored(b)
    return nodes.Product(a, b) if first * second == 1 else multiply(nodes.Product(a, b), first * second)


def _folded(node: nodes.Node) -> nodes.Node:
    return node if node.roles else lift(nodes.evaluate(node, {})[0])


def apply(name: str, value: nodes.Node) -> nodes.Node:
    """One of `functions.NAMES`, other than `power`."""
    return _folded(nodes.Apply(Function(name), value))


def power(value: nodes.Node, exponent: float) -> nodes.Node:
    if exponent in (0, 1, 2):
        return [lift(np.ones(value.size)), value, value * value][int(exponent)]
    if isinstance(value, nodes.Apply) and value.function.exponent % 1 and exponent < 0:
        return power(value.operands[0], value.function.exponent * exponent)
    return _folded(nodes.Apply(Function("power", float(exponent)), value))


def clip(value: nodes.Operand, lower: nodes.Operand, upper: nodes.Operand) -> nodes.Node:
    """Project onto a box. Constant bounds may be infinite."""
    x, low, high = broadcast(value, lower, upper)
    if low == high:
        return low
    if (low, high) == (lift(np.full(x.size, -np.inf)), lift(np.full(x.size, np.inf))):
        return x
    return _folded(nodes.Clip(x, low, high))


def select(test: nodes.Operand, negative: nodes.Operand, otherwise: nodes.Operand) -> nodes.Node:
    """`negative` where `test` is below zero, `otherwise` elsewhere."""
    condition, a, b = broadcast(test, negative, otherwise)
    if (known := constant(condition)) is not None:
        return a * (known < 0).astype(np.float64) + b * (known >= 0).astype(np.float64)
    return a if a == b else nodes.Select(condition, a, b)


def named(name: str, value: nodes.Node) -> nodes.Node:
    """Compute `value` once, and show it as `name` in reports and in the Verilog."""
    return nodes.Named(name, value) if value.roles and not isinstance(value, nodes.Source | nodes.Named) else value


def rebuild(node: nodes.Node, operands: Sequence[nodes.Node]) -> nodes.Node:
    """The operation of `node` on other operands."""
    if tuple(operands) == node.operands:
        return node
    match node:
        case nodes.Linear():
            return matvec(node.matrix, concatenate(operands)) + node.bias
        case nodes.Product():
            return multiply(*operands)
        case nodes.Clip():
            return clip(*operands)
        case nodes.Select():
            return select(*operands)
        case nodes.Apply():
            return _folded(nodes.Apply(node.function, operands[0]))
        case nodes.Named():
            return named(node.name, operands[0])
    raise TypeError(f"{type(node).__name__} has no operands to replace")


def rewrite(roots: Sequence[nodes.Node], rule: Callable[[nodes.Node], nodes.Node]) -> list[nodes.Node]:
    """Apply `rule` to every node, operands first."""
    new: dict[nodes.Node, nodes.Node] = {}
    for node in nodes.ordered(roots):
        new[node] = rule(rebuild(node, [new[operand] for operand in node.operands]))
    return [new[root] for root in roots]


def substitute(root: nodes.Node, replacements: Mapping[nodes.Source, nodes.Node]) -> nodes.Node:
    """`root` with some sources replaced."""
    new: dict[nodes.Node, nodes.Node] = dict(replacements.items())
    for node in nodes.ordered([root]):
        if node not in new:
            new[node] = rebuild(node, [new[operand] for operand in node.operands])
    return new[root]
