"""Differentiation of graphs, keeping their matrix structure."""

from __future__ import annotations

import numpy as np

from optigate.support.arrays import Sparse

from .algebra import add, apply, as_linear, constant, lift, linear, matvec, select, total
from .functions import Call
from .nodes import Apply, Clip, Kink, Linear, Named, Node, Product, Select, Source, ordered


def _slope(node: Apply) -> Node:
    """The derivative of each entry of `node` in its operand."""
    call = Call(x=node.operands[0], y=node, exponent=node.function.exponent, apply=apply)
    return lift(node.function.definition.slope(call))


def _pull_back(node: Node, position: int, weight: Node) -> Node:
    """`weight` times the Jacobian of `node` in one operand."""
    match node:
        case Linear():
            return matvec(node.block(node.operands[position]).T, weight)
        case Product():
            return weight * node.operands[1 - position]
        case Apply():
            return weight * _slope(node)
        case Named():
            return weight
        case Kink():
            return [weight, lift(np.zeros(node.arguments.size))][position]
        case Select():
            test = node.operands[0]
            return [weight * 0.0, select(test, weight, 0.0), select(test, 0.0, weight)][position]
        case Clip():
            value, lower, upper = node.operands
            below = select(value - lower, weight, 0.0)
            above = select(upper - value, weight, 0.0)
            return [weight - below - above, below, above][position]
    raise TypeError(f"cannot differentiate {type(node).__name__}")


def dependents(root: Node, source: Source) -> dict[Node, None]:
    """The nodes under `root` that depend on `source`, operands first."""
    found: dict[Node, None] = {}
    for node in ordered([root]):
        if node == source or any(operand in found for operand in node.operands):
            found[node] = None
    return found


def pull_back(root: Node, source: Source, weight: Node) -> Node:
    """J'·weight, where J is the Jacobian of `root` in `source` and `weight` is held fixed."""
    live = dependents(root, source)
    weights: dict[Node, list[Node]] = {source: [lift(np.zeros(source.size))]}
    weights.setdefault(root, []).append(weight)
    for node in reversed(live):
        if node == source or node not in weights:
            continue
        summed = add(*weights[node])
        reduces = any(operand.size > 1 and operand != source for operand in node.operands)
        if node.size == 1 and reduces and constant(summed) is None:
            # Scaling last keeps s·∇(x'Qx) at one matrix product; scaling first would need two.
            weights[source].append(summed * gradient(node, source))
            continue
        for position, operand in enumerate(node.operands):
            if operand in live:
                weights.setdefault(operand, []).append(_pull_back(node, position, summed))
    return add(*weights[source])


def gradient(scalar: Node, source: Source) -> Node:
    """The gradient of a node of size one."""
    return pull_back(scalar, source, lift(1.0))


def push_forward(root: Node, source: Source, direction: Node) -> Node:
    """J·direction, where J is the Jacobian of `root` in `source`."""
    probe = Source("variable", "probe of " + root.digest.hex(), root.size)
    paired = total(pull_back(root, source, probe) * direction)
    return gradient(paired, probe)


def split_affine(node: Node, source: Source) -> tuple[Sparse, Node] | None:
    """(A, b) such that node = A·source + b with A constant, or None if there are none."""
    inner = as_linear(node)
    if any(operand != source and dependents(operand, source) for operand in inner.operands):
        return None
    keep = np.array([operand != source for operand in inner.operands], dtype=bool)[inner.owners]
    rest = linear(inner.operands, inner.rows[keep], inner.columns[keep], inner.weights[keep], inner.bias)
    return inner.block(source), rest


def is_affine(node: Node, source: Source) -> bool:
    """Whether `node` is affine in `source`, with coefficients that may depend on other sources."""
    probe = Source("parameter", "probe of " + node.digest.hex(), node.size)
    return not dependents(pull_back(node, source, probe), source)
