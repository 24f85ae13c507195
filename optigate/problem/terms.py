"""The parts of a problem that a network projects on, where it cannot follow a slope: sets, and costs with corners.

One record stands for many like terms, such as the thrust cones of all stages. `arguments` has `width` entries for
each, and depends on the variables. Every other field has one entry for each, and depends on parameters at most.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from optigate.graph.algebra import concatenate, gather, lift
from optigate.graph.nodes import Node
from optigate.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Term:
    arguments: Node
    width: int

    @property
    def count(self) -> int:
        return self.arguments.size // self.width

    @property
    def conditions(self) -> Node:
        """What must not be negative for the term to be convex, and its set not empty."""
        return lift(np.zeros(0))

    def _nodes(self) -> dict[str, Node]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "width"}

    def mapped(self, change: Callable[[Node], Node]) -> Self:
        """The term with `change` applied to each of its graphs."""
        return replace(self, width=self.width, **{name: change(node) for name, node in self._nodes().items()})


@dataclass(frozen=True, eq=False)
class Ball(Term):
    """‖v‖ <= radius. An ellipsoid is a ball of other arguments. `room` is negative where there is no such v."""

    radius: Node
    room: Node

    @property
    def conditions(self) -> Node:
        return self.room


@dataclass(frozen=True, eq=False)
class Cone(Term):
    """‖v‖ <= t, the second-order cone. The height t is the last argument of each."""


@dataclass(frozen=True, eq=False)
class Paraboloid(Term):
    """‖v‖² <= t. The height t is the last argument of each."""

    def as_cone(self, typical: Floats) -> Cone:
        """‖(v, (t/k - k)/2)‖ <= (t/k + k)/2, which is best conditioned where t is near k² = `typical`."""
        k = np.sqrt(typical)
        vectors, heights = split_heights(self.arguments, self.width)
        lower = (heights * (1 / k) - k) * 0.5
        return Cone(with_heights(with_heights(vectors, lower), lower + k), self.width + 1)


@dataclass(frozen=True, eq=False)
class Corner(Term):
    """The cost max(left·v, right·v). For w·|v| the slopes are -w and w, and for the hinge w·pos(v), 0 and w."""

    left: Node
    right: Node

    @property
    def conditions(self) -> Node:
        return self.right - self.left


@dataclass(frozen=True, eq=False)
class Huber(Term):
    """The cost weight·huber(v, knee)."""

    weight: Node
    knee: Node

    @property
    def conditions(self) -> Node:
        return concatenate([self.weight, self.knee])


@dataclass(frozen=True, eq=False)
class Length(Term):
    """The cost weight·‖v‖, as in a group lasso or a landing with the least fuel."""

    weight: Node

    @property
    def conditions(self) -> Node:
        return self.weight


def with_heights(vectors: Node, heights: Node) -> Node:
    """Each vector followed by its height."""
    places = np.arange(vectors.size).reshape(heights.size, -1)
    order = np.column_stack([places, vectors.size + np.arange(heights.size)])
    return gather(concatenate([vectors, heights]), order.ravel())


def split_heights(arguments: Node, width: int) -> tuple[Node, Node]:
    """The vectors and the heights that `with_heights` joined."""
    last = np.arange(arguments.size) % width == width - 1
    return arguments[~last], arguments[last]


def joined(terms: Iterable[Term]) -> tuple[Term, ...]:
    """One record for all terms of one kind and width, so that they share one unit."""
    alike: dict[tuple[type, int], list[Term]] = defaultdict(list)
    for term in terms:
        alike[type(term), term.width].append(term)
    merged = []
    for first, *others in alike.values():
        nodes = {
            name: concatenate([node, *(getattr(o, name) for o in others)]) for name, node in first._nodes().items()
        }
        merged.append(replace(first, width=first.width, **nodes))
    return tuple(merged)
