"""Interval arithmetic on graphs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from .functions import Interval as Interval
from .nodes import Apply, Clip, Feedback, Kink, Linear, Named, Node, Product, Select, Source, ordered


def _enclose(node: Node, operands: list[Interval]) -> Interval:
    """Bounds on `node`, from those on its operands."""
    match node:
        case Source() | Feedback():
            return np.full(node.size, -np.inf), np.full(node.size, np.inf)
        case Linear() if operands:
            ends = np.stack([np.concatenate(side)[node.columns] for side in zip(*operands, strict=True)])
            terms = ends * node.weights
            least = np.bincount(node.rows, terms.min(0), node.size)
            most = np.bincount(node.rows, terms.max(0), node.size)
            return least + node.bias, most + node.bias
        case Linear():
            return node.bias, node.bias
        case Product() if node.operands[0] == node.operands[1]:
            low, high = operands[0]
            return np.clip(0.0, low, high) ** 2, np.maximum(low**2, high**2)
        case Product():
            corners = np.stack([a * b for a in operands[0] for b in operands[1]])
            corners[np.isnan(corners)] = 0.0  # Zero times an unbounded value.
            return corners.min(0), corners.max(0)
        case Clip():
            lows, highs = zip(*operands, strict=True)  # A clip rises with each of its operands.
            return node.evaluate(*lows), node.evaluate(*highs)
        case Select():
            return np.minimum(operands[1][0], operands[2][0]), np.maximum(operands[1][1], operands[2][1])
        case Apply():
            return node.function.interval(*operands[0])
        case Named() | Kink():
            return operands[0]
    raise TypeError(f"cannot bound {type(node).__name__}")


def enclose(roots: Iterable[Node], sources: Mapping[Source, Interval]) -> dict[Node, Interval]:
    """Bounds on every node under `roots`. A source that is not given is unbounded."""
    bounds: dict[Node, Interval] = dict(sources.items())
    with np.errstate(all="ignore"):
        for node in ordered(roots):
            if node not in bounds:
                low, high = _enclose(node, [bounds[operand] for operand in node.operands])
                bounds[node] = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    return bounds
