"""Sorts constraints into rows with a constant matrix and the rest, and writes maxima out as rows."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from optigate.graph import kinks
from optigate.graph.algebra import as_linear, concatenate, gather, lift, linear
from optigate.graph.calculus import split_affine
from optigate.graph.nodes import Kink, Linear, Node, Source
from optigate.support.arrays import Bools, Ints
from optigate.support.errors import OptigateError

from .model import Rows, finite

# A sum of k absolute values is 2^k rows. Past this many, a variable for each term makes the smaller problem.
MOST_ROWS_OF_A_SUM = 16


class Constraints:
    """The constraints on `x` so far."""

    def __init__(self, x: Source) -> None:
        self._x = x
        self._rows = [Rows.none(x.size)]
        self._curved: list[Node] = []
        self._equal: list[bool] = []

    def add_equality(self, gap: Node) -> None:
        """gap = 0."""
        if not finite(gap).all():
            raise OptigateError("no point satisfies this infinite bound")
        if (affine := split_affine(gap, self._x)) is not None:
            self._rows.append(Rows(affine[0], -affine[1], -affine[1]))
        else:
            self._curved.append(gap)
            self._equal += [True] * gap.size

    def add_inequality(self, gap: Node) -> None:
        """gap <= 0."""
        gap = without_maxima(gap)
        if (as_linear(gap).bias == np.inf).any():
            raise OptigateError("no point satisfies this infinite bound")
        gap = gap[finite(gap)]
        bent = entries_with(gap, [o != self._x and "variable" in o.roles for o in as_linear(gap).operands])
        if (~bent).any() and (affine := split_affine(gap[~bent], self._x)):
            self._rows.append(Rows(affine[0], lift(np.full(affine[1].size, -np.inf)), -affine[1]))
        if bent.any():
            self._curved.append(gap[bent])
            self._equal += [False] * int(bent.sum())

    @property
    def rows(self) -> Rows:
        return Rows(
            sparse.vstack([part.matrix for part in self._rows], format="csr"),
            concatenate([part.lower for part in self._rows]),
            concatenate([part.upper for part in self._rows]),
        )

    @property
    def curved(self) -> Node:
        return concatenate(self._curved)

    @property
    def curved_equal(self) -> Bools:
        return np.array(self._equal, dtype=bool)


def entries_with(node: Node, chosen: list[bool]) -> Bools:
    """Which entries of `node`, as a linear map, have a term in one of the `chosen` operands."""
    inner = as_linear(node)
    return np.isin(np.arange(node.size), inner.rows[np.array(chosen, dtype=bool)[inner.owners]])


def without_terms(node: Linear, dropped: Ints) -> Node:
    """The linear map without the weights numbered `dropped`."""
    kept = np.delete(np.arange(len(node.weights)), dropped)
    return linear(node.operands, node.rows[kept], node.columns[kept], node.weights[kept], node.bias)


def arguments_of(kink: Kink, entries: Ints) -> Node:
    """The arguments of some entries of a kink, group by group."""
    return gather(kink.arguments, (entries[:, None] * kink.width + np.arange(kink.width)).ravel())


def without_maxima(gap: Node) -> Node:
    """gap <= 0 with each max(a, b) + c <= 0 written as a + c <= 0 and b + c <= 0, while the rows stay few."""
    while (expanded := _expand_one(as_linear(gap))) is not None:
        gap = expanded
    return gap


def _expand_one(gap: Linear) -> Node | None:
    """The entries after one more maximum has been written out, or None if none can be."""
    widths = np.array([o.width if isinstance(o, Kink) and o.kind == kinks.MAX else 1 for o in gap.operands])
    if not (widths > 1).any():
        return None
    maxima = (widths[gap.owners] > 1) & (gap.weights > 0)
    doublings = np.bincount(gap.rows[maxima], np.log2(widths[gap.owners[maxima]]), gap.size)
    few = (np.bincount(gap.rows[maxima], minlength=gap.size) == 1) | (doublings <= np.log2(MOST_ROWS_OF_A_SUM))
    ready = np.flatnonzero(maxima & few[gap.rows])
    if not len(ready):
        return None
    position = gap.owners[ready[0]]
    kink = gap.operands[position]
    if not isinstance(kink, Kink):
        raise TypeError("only a kink has a width")
    ready = ready[gap.owners[ready] == position]
    rows, first = np.unique(gap.rows[ready], return_index=True)
    terms = ready[first]
    branches = arguments_of(kink, gap.columns[terms] - gap.offsets[position])
    rest = gather(without_terms(gap, terms), np.repeat(rows, kink.width))
    written = as_linear(rest + branches * np.repeat(gap.weights[terms], kink.width))
    binding = np.isin(np.arange(written.size), written.rows) | (written.bias > 0)  # Not 0 <= 1, from pos(v) <= 1.
    return concatenate([gather(gap, np.delete(np.arange(gap.size), rows)), written[binding]])
