"""Expressions of what a core gives out, such as a parameter's next value."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from optigate.graph.algebra import concatenate
from optigate.graph.nodes import Linear, Node, Source, ordered
from optigate.support.arrays import Ints
from optigate.support.errors import OptigateError

from .expression import Parser
from .outputs import Output
from .tensor import Tensor, describe

_HIDDEN = Source("state", "hidden", 1)  # Stands for every entry of a variable that the core does not give out.


class AnswerScope:
    """The names of `scope`, and the `variables` as entries of `answer`, which is the outputs end to end.

    `output_indices` are the answer's places among the variables.
    """

    def __init__(self, scope: Mapping[str, Tensor], variables: Sequence[Output], output_indices: Ints) -> None:
        self.answer = Source("state", "answer", len(output_indices))
        places = {index: place for place, index in enumerate(output_indices.tolist())}
        entries = concatenate([self.answer, _HIDDEN])
        self._names = dict(scope)
        for whole in variables:
            found = [places.get(index, self.answer.size) for index in whole.indices.tolist()]
            self._names[whole.name] = Tensor(whole.shape, entries[found])

    def value(self, text: str) -> Tensor:
        value = Parser(text, self._names).value()
        if len(entries_used([value.node], _HIDDEN)):
            raise OptigateError("this uses a part of a variable that the core does not give out; add it to 'outputs'")
        return value

    def next_value(self, text: str, shape: tuple[int, ...]) -> Node:
        """Of a parameter of that shape."""
        return spread_over(self.value(text), shape, ("the parameter", "its next value"))


def spread_over(value: Tensor, shape: tuple[int, ...], names: tuple[str, str]) -> Node:
    """`value` as the entries of `shape`. One value stands for all, as it does in a declaration."""
    if value.node.size == 1:
        return Tensor((), value.node).spread(shape)
    if _extents(value.shape) != _extents(shape):
        raise OptigateError(f"{names[0]} has {describe(shape)}, but {names[1]} has {describe(value.shape)}")
    return value.node


def _extents(shape: tuple[int, ...]) -> list[int]:
    return [extent for extent in shape if extent != 1]


def entries_used(roots: Sequence[Node], source: Source) -> Ints:
    """The entries of `source` that the `roots` depend on."""
    used = np.full(source.size, source in roots)
    for node in ordered(roots):
        if source in node.operands:
            used[node.block(source).nonzero()[1] if isinstance(node, Linear) else slice(None)] = True
    return np.flatnonzero(used)
