"""The convex functions with corners: max, abs, the Euclidean norm and Huber's function.

Of the variables, each is a `Kink`. Of constants and parameters alone, each is plain nodes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .algebra import apply, broadcast, clip, concatenate, gather, power, row_sums
from .nodes import Kink, Node, Operand

MAX = "max"  # The largest of each group of arguments.
NORM = "norm"  # The Euclidean length of each group.
HUBER = "huber"  # Of each pair (v, M): v² up to |v| = M, and 2M|v| - M² beyond.


def _marked(kind: str, called: str, value: Node, arguments: Node) -> Node:
    return Kink(kind, called, value, arguments) if "variable" in value.roles else value


def interleave(columns: Sequence[Operand]) -> Node:
    """The matrix with these columns, row by row."""
    parts = broadcast(*columns)
    places = np.arange(len(parts) * parts[0].size).reshape(len(parts), -1)
    return gather(concatenate(parts), places.T.ravel())


def largest(groups: Node, width: int, called: str) -> Node:
    """The largest of each `width` entries in a row, by a tree of comparisons."""
    if width == 1:
        return groups
    winners = groups
    left = width
    while left > 1:
        places = np.arange(winners.size).reshape(-1, left)
        left = (left + 1) // 2
        winners = clip(gather(winners, places[:, :left].ravel()), gather(winners, places[:, -left:].ravel()), np.inf)
    return _marked(MAX, called, winners, groups)


def absolute(v: Node, called: str) -> Node:
    """|v|, as the larger of v and -v."""
    return _marked(MAX, called, apply("abs", v), interleave([v, -v]))


def signed_argument(kink: Node) -> Node | None:
    """v, if `kink` is |v|."""
    if isinstance(kink, Kink) and kink.kind == MAX and kink.width == 2:
        v = kink.arguments[0::2]
        if -v == kink.arguments[1::2]:
            return v
    return None


def length(groups: Node, width: int, called: str) -> Node:
    """The Euclidean norm of each `width` entries in a row."""
    if width == 1:
        return absolute(groups, called)
    return _marked(NORM, called, power(row_sums(groups * groups, width), 0.5), groups)


def huber(v: Node, knee: Node) -> Node:
    """Huber's function of each entry, which turns from a parabola to a line at ±`knee`."""
    inside = clip(v, -knee, knee)
    return _marked(HUBER, "huber", inside * (2 * v - inside), interleave([v, knee]))


def outermost(root: Node) -> list[Kink]:
    """The kinks that `root` uses, other than inside another kink."""
    found: list[Kink] = []
    seen: set[Node] = set()
    stack = [root]
    while stack:
        node = stack.pop()
        if node in seen or "variable" not in node.roles:
            continue
        seen.add(node)
        if isinstance(node, Kink):
            found.append(node)
        else:
            stack.extend(reversed(node.operands))
    return found
