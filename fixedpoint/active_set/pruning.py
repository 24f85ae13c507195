"""Drops the entries of a graph's nodes that its roots never read, such as half of a symmetric product."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from optigate.graph.algebra import concatenate, gather, lift, matvec, rebuild
from optigate.graph.nodes import Linear, Node, Source, ordered
from optigate.support.arrays import Ints


def _read_entries(roots: Sequence[Node]) -> dict[Node, Ints]:
    read: dict[Node, Ints] = defaultdict(lambda: np.arange(0))
    for root in roots:
        read[root] = np.arange(root.size)
    for node in reversed(ordered(roots)):
        for position, operand in enumerate(node.operands):
            wanted = read[node]
            if isinstance(node, Linear):
                terms = np.isin(node.rows, wanted) & (node.owners == position)
                wanted = node.columns[terms] - node.offsets[position]
            read[operand] = np.union1d(read[operand], wanted)
    return read


def pruned(roots: Sequence[Node]) -> list[Node]:
    """The same values, from nodes that have only the entries that are read."""
    read = _read_entries(roots)
    short: dict[Node, Node] = {}

    def entries(node: Node, wanted: Ints) -> Node:
        return gather(short[node], np.searchsorted(read[node], wanted))

    for node in ordered(roots):
        wanted = read[node]
        if not len(wanted):
            short[node] = lift(np.zeros(0))
        elif isinstance(node, Source) or not node.operands:
            short[node] = gather(node, wanted)
        elif isinstance(node, Linear):
            columns = np.concatenate([read[o] + first for o, first in zip(node.operands, node.offsets, strict=False)])
            operands = concatenate([short[operand] for operand in node.operands])
            short[node] = matvec(node.matrix[wanted][:, columns], operands) + node.bias[wanted]
        else:
            short[node] = rebuild(node, [entries(operand, wanted) for operand in node.operands])
    return [short[root] for root in roots]
