"""How each node of a step is used, which decides its width and whether it exists in hardware at all."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from optigate.graph.nodes import Apply, Clip, Feedback, Linear, Named, Node, Product, Source
from optigate.reference.flows.simulate.step import Phase, Step
from optigate.support.arrays import Bools, Floats, Ints

_MOST_ADDS = 32  # A row with more cheap terms than this is left to a multiply-accumulate lane.


def bare(node: Node) -> Node:
    return node.operands[0] if isinstance(node, Named) else node


def digits(weights: Floats) -> tuple[Floats, Floats, Bools]:
    """Each weight as the sum of two signed powers of two (the second may be 0), and where that is exact."""

    def nearest(values: Floats) -> Floats:
        mantissa, exponent = np.frexp(values)
        return np.asarray(np.ldexp(np.sign(mantissa), exponent - (np.abs(mantissa) <= 0.75)))

    first, slack = nearest(weights), 1e-12 * np.abs(weights)
    second = np.where(np.abs(weights - first) <= slack, 0.0, nearest(weights - first))
    return first, second, np.abs(weights - first - second) <= slack


@dataclass(frozen=True, eq=False)
class Use:
    consumer: Node
    position: int
    multiplied: bool


class Usage:
    """`cheap[node]` marks the weights of a linear node that are shifts and adds.

    A view is a selection of another node's entries, times a power of two: wiring. A fused product is
    computed inside the one sum that uses it, and is not rounded by itself.
    """

    def __init__(self, step: Step) -> None:
        self.step, self.phases = step, step.phases
        self.cheap = {node: _cheap(node) for node in self.phases if isinstance(node, Linear)}
        direct: dict[Node, list[Use]] = defaultdict(list)
        for node in self.phases:
            for position, operand in enumerate(() if isinstance(node, Named) else node.operands):
                used = node if isinstance(operand, Feedback) else bare(operand)
                direct[used].append(Use(node, position, self._multiplies(node, position)))
        self.roots = {bare(root) for root in step.roots}
        self.bounds = {
            node: {use.position for use in uses}
            for node, uses in direct.items()
            if isinstance(node, Linear) and node.operands and node not in self.roots
            and self.phases[node] == Phase.SETUP
            and all(isinstance(use.consumer, Clip) and use.position for use in uses)
        }  # fmt: skip
        self.views = {node for node in self.phases if _is_view(node) and node not in self.bounds}
        self.uses: dict[Node, list[Use]] = defaultdict(list)
        for node, uses in direct.items():
            self.uses[self.origin(node)] += [use for use in uses if use.consumer not in self.views]
        kept = {self.origin(root) for root in self.roots} | {bare(n) for n in self.phases if isinstance(n, Named)}
        self.fused = {node for node in self.phases if node not in kept and self._fuses(node, direct[node])}

    def origin(self, node: Node) -> Node:
        """The node that holds the entries of `node`."""
        while isinstance(node, Named) or node in self.views:
            node = node.operands[0]
        return node

    def _multiplies(self, node: Node, position: int) -> bool:
        if isinstance(node, Linear):
            return not self.cheap[node][node.owners == position].all()
        return isinstance(node, Product | Apply)

    def _fuses(self, node: Node, uses: list[Use]) -> bool:
        if not isinstance(node, Product) or len(uses) != 1:
            return False
        into = uses[0].consumer
        if not isinstance(into, Linear) or into in self.views or self.phases[into] != self.phases[node]:
            return False
        mine = into.owners == uses[0].position
        _, second, exact = digits(into.weights[mine])
        return bool(exact.all() and not second.any() and np.bincount(into.columns[mine]).max() == 1)

    def stored(self) -> list[Node]:
        """The nodes that have a format of their own, operands first."""
        return [
            node
            for node in self.phases
            if (node.operands or isinstance(node, Source))
            and not (isinstance(node, Named) or node in self.views or node in self.fused)
        ]


def _cheap(node: Linear) -> Bools:
    """An operand's weights are cheap together, so that a dense block stays one regular product."""
    _, second, exact = digits(node.weights)
    cheap = np.zeros(len(exact), dtype=bool)
    for position in range(0 if node.feedback else len(node.operands)):
        mine: Ints = np.flatnonzero(node.owners == position)
        adds = np.bincount(node.rows[mine], 1 + 7 * (second[mine] != 0))
        cheap[mine] = exact[mine].all() and adds.max() <= _MOST_ADDS and adds.sum() <= 8 * node.size + _MOST_ADDS
    return cheap


def _is_view(node: Node) -> bool:
    if not isinstance(node, Linear) or not node.picks:
        return False
    first, second, exact = digits(node.weights)
    return bool(exact.all() and not second.any() and first[0] > 0 and (first == first[0]).all())
