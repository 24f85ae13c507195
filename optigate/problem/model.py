"""A problem as graphs: what the networks are built from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from optigate.graph.algebra import as_linear, clip, concatenate, constant, lift, matvec, substitute
from optigate.graph.calculus import gradient, split_affine
from optigate.graph.nodes import Evaluator, Kink, Node, Source, ordered
from optigate.support.arrays import Bools, Floats, Sparse

Cases = Mapping[str, Floats]
"""Each parameter's values, with one flat row per case. A problem without parameters has one case."""


def count(cases: Cases) -> int:
    """How many cases there are."""
    return max((len(rows) for rows in cases.values()), default=1)


def pick(cases: Cases, index: Any) -> Cases:
    """Some of the cases, by anything that indexes an array."""
    chosen = [index] if isinstance(index, int) else np.atleast_1d(np.arange(count(cases))[index])
    return {name: rows[chosen] for name, rows in cases.items()}


def finite(bound: Node) -> Bools:
    """Which entries of a bound really bound."""
    return np.isfinite(as_linear(bound).bias)


@dataclass(frozen=True, eq=False)
class Rows:
    """lower <= matrix·x <= upper. The bounds may depend on parameters, and constant ones may be infinite."""

    matrix: Sparse
    lower: Node
    upper: Node

    @staticmethod
    def none(columns: int) -> Rows:
        return Rows(sparse.csr_array((0, columns)), lift(np.zeros(0)), lift(np.zeros(0)))

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def __getitem__(self, index: object) -> Rows:
        return Rows(self.matrix[index], self.lower[index], self.upper[index])

    def __add__(self, other: Rows) -> Rows:
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        return Rows(matrix, concatenate([self.lower, other.lower]), concatenate([self.upper, other.upper]))

    def scaled(self, factors: Floats) -> Rows:
        """Each row times a positive factor."""
        matrix = sparse.csr_array(self.matrix.multiply(factors[:, None]))
        return Rows(matrix, self.lower * factors, self.upper * factors)

    @cached_property
    def equal(self) -> Bools:
        """Which rows are equalities."""
        return same_entries(self.lower, self.upper)


def same_entries(lower: Node, upper: Node) -> Bools:
    """Where two bounds are equal whatever the parameters."""
    gap = as_linear(upper - lower)
    same: Bools = gap.bias == 0
    same[gap.rows] = False
    return same


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise `objective` over `x`, within the box, the `rows` and the `curved` rows.

    `curved` holds what has no constant matrix: nonlinear constraints, cones, and rows whose coefficients
    are parameters. Each entry must be zero where `curved_equal`, and at most zero elsewhere. `answer` is the
    user's variables in terms of `x`; it differs from `x` once a model is scaled. Where an entry of
    `slack` is negative, the parameters alone make the problem infeasible. `conic.conic_form` finds the cones
    and kinks in the objective and in `curved`.
    """

    x: Source
    parameters: tuple[Source, ...]
    objective: Node
    lower: Node
    upper: Node
    start: Node
    rows: Rows
    curved: Node
    curved_equal: Bools
    answer: Node
    slack: Node
    time: Source | None = None

    @property
    def size(self) -> int:
        return self.x.size

    @cached_property
    def nonsmooth(self) -> bool:
        """Whether the model has cones or kinks, such as `norm` and `abs`. Only a network that projects may take it."""
        return any(isinstance(node, Kink) for node in ordered([self.objective, self.curved]))

    @cached_property
    def without_corners(self) -> Model:
        """The model with its kinks left out, for measuring the curvature of the rest."""
        nodes = ordered([self.objective, self.curved])
        corners = {node: lift(np.zeros(node.size)) for node in nodes if isinstance(node, Kink)}
        if not corners:
            return self
        return replace(self, objective=substitute(self.objective, corners), curved=substitute(self.curved, corners))

    def without_unread_parameters(self) -> Model:
        """A solver has no port for a parameter that it never reads, such as one that only the plant uses."""
        bounds = [self.lower, self.upper, self.rows.lower, self.rows.upper]
        read = set(ordered([self.objective, self.start, self.curved, self.slack, self.answer, *bounds]))
        return replace(self, parameters=tuple(source for source in self.parameters if source in read))

    @cached_property
    def slope(self) -> Node:
        """The objective's gradient, in terms of `x`."""
        return gradient(self.objective, self.x)

    def at(self, node: Node, x: Node) -> Node:
        """`node`, with `x` in the place of the variables."""
        return substitute(node, {self.x: x})

    def gradient(self, x: Node) -> Node:
        """The objective's gradient at `x`."""
        if x not in self._gradients:
            self._gradients[x] = self.at(self.slope, x)
        return self._gradients[x]

    @cached_property
    def _gradients(self) -> dict[Node, Node]:
        return {}

    def project(self, x: Node) -> Node:
        """The point of the box that is nearest `x`."""
        return clip(x, self.lower, self.upper)

    @cached_property
    def quadratic(self) -> tuple[Sparse, Node] | None:
        """(P, q) if the gradient is P·x + q with P constant and every row has a constant matrix."""
        return None if self.curved.size else split_affine(self.slope, self.x)

    @property
    def bounded(self) -> Bools:
        """Which variables have a bound."""
        return finite(self.lower) | finite(self.upper)

    @property
    def box(self) -> tuple[Floats, Floats]:
        """The bounds, infinite where they depend on parameters."""
        low = constant(self.lower)
        high = constant(self.upper)
        wide = np.full(self.size, np.inf)
        return -wide if low is None else low, wide if high is None else high

    def bind(self, cases: Cases, x: Floats | None = None) -> dict[Source, Floats]:
        """The values of the sources, for an `Evaluator`."""
        sources = (*self.parameters, *([self.time] if self.time else []))
        values = {source: cases[source.name] for source in sources if source.name in cases}
        return values if x is None else values | {self.x: x}

    @cached_property
    def _measures(self) -> Evaluator:
        rows = self.rows
        product = matvec(rows.matrix, self.x)
        sides = [self.lower - self.x, self.x - self.upper, rows.lower - product, product - rows.upper]
        excess = concatenate([0.0, *sides, self.curved, -self.curved[self.curved_equal]])
        return Evaluator(self.objective, excess)

    def measure(self, cases: Cases, x: Floats) -> tuple[Floats, Floats]:
        """The objective and the largest violation, for each row of `x`."""
        objective, excess = self._measures(self.bind(cases, x))
        return objective[:, 0], excess.max(axis=1)
