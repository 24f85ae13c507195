"""Chains of elementwise operations on one vector, each as a single function with one table.

The slope of a robust loss, 2w / (1 + w²), then takes one look-up instead of two products around a reciprocal.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from optigate.fixedpoint.flows.tables import make_table
from optigate.fixedpoint.format import Format
from optigate.graph.algebra import add, rebuild
from optigate.graph.functions import Function
from optigate.graph.intervals import Interval, enclose
from optigate.graph.nodes import Apply, Linear, Node, Product, Source, evaluate, ordered
from optigate.reference.flows.simulate.step import Step
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError

_ARGUMENT = Source("variable", "argument", 1)
_ROUND_OFF = 1e-13
_TRIAL_BITS, _TRIAL_REACH = 24, 4.0  # A chain is kept as it is unless a table of this width and headroom exists.
Observed = Mapping[Node, Interval]


@dataclass(frozen=True, repr=False)
class Curve(Function):
    """`body` is the function, as a graph of one number."""

    body: Node = field(kw_only=True)

    def __call__(self, x: Floats) -> Floats:
        return evaluate(self.body, {_ARGUMENT: x.reshape(-1, 1)}).reshape(x.shape)

    def __repr__(self) -> str:
        return f"Curve({self.body.digest.hex()})"

    def interval(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        least, most = enclose([self.body], {_ARGUMENT: (low.min(keepdims=True), high.max(keepdims=True))})[self.body]
        return np.full(len(low), least[0]), np.full(len(low), most[0])


@dataclass(frozen=True)
class _Chain:
    """A node whose every entry is `body` of that entry of `base`."""

    base: Node
    body: Node

    @property
    def pays(self) -> bool:
        """Whether it holds a function and more multiplications besides, and has no pole or edge anywhere."""
        bounds = enclose([self.body], {})
        functions = [node for node in bounds if isinstance(node, Apply)]
        edged = [f for f in functions if f.function.name in ("log", "power")]
        products = sum(isinstance(node, Product) for node in bounds)
        return bool(functions) and len(functions) + products > 1 and all(bounds[f.operands[0]][0] > 0 for f in edged)


def _common(values: Floats) -> float | None:
    """The finite value that all entries share, if there is one."""
    if not np.isfinite(values).all():
        return None
    return float(values[0]) if np.ptp(values) <= _ROUND_OFF * max(np.abs(values).max(), 1e-2) else None


def _factor(node: Linear, position: int) -> float | None:
    """The number that multiplies an operand, if its block is that number times the identity."""
    mine, index = node.owners == position, np.arange(node.size)
    columns = node.columns[mine] - node.offsets[position]
    diagonal = np.array_equal(node.rows[mine], index) and np.array_equal(columns, index)
    return _common(node.weights[mine]) if diagonal and node.operands[position].size == node.size else None


class _Fusion:
    def __init__(self, step: Step, observed: Observed) -> None:
        self.observed = dict(observed)
        self._chains: dict[Node, _Chain] = {}
        self._new: dict[Node, Node] = {}
        for node in ordered(step.roots):
            self._chains[node] = chain = self._chain(node) or _Chain(node, _ARGUMENT)
            self._new[node] = (None if isinstance(node, Linear) else self._table(chain)) or self._rebuilt(node)
            self.observed.setdefault(self._new[node], observed[node])
        self.step = step.with_roots([self._new[root] for root in step.roots])

    def _terms(self, node: Linear) -> dict[Node, dict[int, Node]]:
        """By base, the terms of a sum that are chains, under their operands' positions."""
        terms: dict[Node, dict[int, Node]] = defaultdict(dict)
        for position, operand in enumerate(node.operands):
            if (factor := _factor(node, position)) is not None:
                terms[self._chains[operand].base][position] = factor * self._chains[operand].body
        return terms

    def _chain(self, node: Node) -> _Chain | None:
        parts = [self._chains[operand] for operand in node.operands]
        if len({part.base for part in parts}) != 1:
            return None
        if isinstance(node, Apply | Product):
            return _Chain(parts[0].base, rebuild(node, [part.body for part in parts]))
        if isinstance(node, Linear) and (bias := _common(node.bias)) is not None:
            terms = self._terms(node)[parts[0].base]
            # A shifted vector is a base of its own, since a table is finest around zero.
            if len(terms) == len(parts) and (abs(bias) < _ROUND_OFF or node.operands != (parts[0].base,)):
                return _Chain(parts[0].base, add(*terms.values(), bias))
        return None

    def _table(self, chain: _Chain) -> Node | None:
        if "state" not in chain.base.roles or not chain.pays:
            return None
        curve, (low, high) = Curve("curve", body=chain.body), self.observed[chain.base]
        values = curve(np.linspace(low, high, 257))
        sizes = np.abs([low, high]).max(), np.abs(values).max()
        if not all(0 < size < np.inf for size in sizes):
            return None
        argument, result = (Format.holding(_TRIAL_REACH * float(size), _TRIAL_BITS) for size in sizes)
        try:
            make_table(curve, argument.fraction, codes := (argument.least, argument.most), codes, result)
        except OptigateError:
            return None
        node = Apply(curve, self._new[chain.base])
        self.observed[node] = values.min(axis=0), values.max(axis=0)
        return node

    def _rebuilt(self, node: Node) -> Node:
        """The node on its new operands. The chains in a sum take their factors into their tables, but the base
        stays outside, where it keeps its guard bits."""
        operands = [self._new[operand] for operand in node.operands]
        if not isinstance(node, Linear) or tuple(operands) == node.operands:
            return rebuild(node, operands)
        tables, kept = [], np.ones(len(node.weights), dtype=bool)
        for base, terms in self._terms(node).items():
            curved = {position: term for position, term in terms.items() if node.operands[position] != base}
            if curved and (table := self._table(_Chain(base, add(*curved.values())))):
                tables.append(table)
                kept &= ~np.isin(node.owners, list(curved))
        rest = Linear(node.operands, node.rows[kept], node.columns[kept], node.weights[kept], node.bias)
        return add(rebuild(rest, operands), *tables)


def fuse_curves(step: Step, observed: Observed) -> tuple[Step, Observed]:
    """The step with its chains as tables, and the ranges of its nodes."""
    fusion = _Fusion(step, observed)
    return fusion.step, fusion.observed
