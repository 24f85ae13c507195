"""Proofs that a scalar is convex, or keeps its sign, on a feasible set.

The rules are those of disciplined convex programming (Grant, Boyd and Ye 2006), with signs taken over the feasible
set, and with quadratic forms judged by their eigenvalues. An answer of False means only that no rule applies.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from optigate.graph.algebra import as_linear, constant
from optigate.graph.calculus import split_affine
from optigate.graph.functions import Function
from optigate.graph.nodes import Apply, Node, Product
from optigate.support.arrays import Floats
from optigate.support.matrices import cleaned, definite

from .feasible_set import FeasibleSet

SQUARE = Function("power", 2.0)
_ROUND_OFF = 1e-12  # Of a function's largest coefficient: a least value or eigenvalue this far below zero is zero.
_CLEARLY_POSITIVE = 1e-9  # Of the same: a least value from a solver must exceed this to count as positive.


class Term(NamedTuple):
    """`weight` times one `entry` of `node`."""

    weight: float
    node: Node
    entry: int

    @property
    def arguments(self) -> list[Node]:
        """The scalars that it is computed from."""
        return [operand[self.entry] for operand in self.node.operands]

    @property
    def function(self) -> Function | None:
        """The function of one argument that it applies, if it is one."""
        if isinstance(self.node, Apply):
            return self.node.function
        if isinstance(self.node, Product) and len(set(self.arguments)) == 1:
            return SQUARE
        return None


class Shape(NamedTuple):
    """The signs of a function's first and second derivative, each 0 where it changes or is unknown."""

    slope: int
    bend: int


def terms(scalar: Node) -> list[Term]:
    """The terms of a sum that depend on the variables."""
    inner = as_linear(scalar)
    return [
        Term(float(weight), inner.operands[owner], int(column - inner.offsets[owner]))
        for weight, owner, column in zip(inner.weights, inner.owners, inner.columns, strict=True)
        if "variable" in inner.operands[owner].roles
    ]


def only_term(scalar: Node) -> Term | None:
    """The one term that `scalar` consists of, if nothing is added to it."""
    inner = as_linear(scalar)
    found = terms(scalar)
    return found[0] if len(found) == len(inner.weights) == 1 and not inner.bias.any() else None


class Curvature:
    """What can be proven of scalar nodes on `domain`."""

    def __init__(self, domain: FeasibleSet) -> None:
        self._domain = domain
        self._x = domain.x
        self._convex: dict[Node, bool] = {}
        self._positive: dict[tuple[Node, bool], bool] = {}

    def convex(self, scalar: Node) -> bool:
        if scalar not in self._convex:
            self._convex[scalar] = self._convex_sum(scalar)
        return self._convex[scalar]

    def concave(self, scalar: Node) -> bool:
        return self.convex(-scalar)

    def affine(self, scalar: Node) -> bool:
        return self.convex(scalar) and self.concave(scalar)

    def positive(self, scalar: Node, *, strictly: bool = True) -> bool:
        if (scalar, strictly) not in self._positive:
            self._positive[scalar, strictly] = self._shown_positive(scalar, strictly)
        return self._positive[scalar, strictly]

    def sign(self, scalar: Node, *, strictly: bool = False) -> int:
        """1 or -1 if the scalar keeps to that side of zero, and otherwise 0."""
        if self.positive(scalar, strictly=strictly):
            return 1
        return -1 if self.positive(-scalar, strictly=strictly) else 0

    def shape(self, function: Function, argument: Node) -> Shape:
        """The shape of `function` over the values that `argument` takes."""
        match function.name:
            case "exp":
                return Shape(slope=1, bend=1)
            case "log":
                return Shape(slope=1, bend=-1)
            case "abs":
                return Shape(slope=self.sign(argument), bend=1)
            case "tanh":
                return Shape(slope=1, bend=-self.sign(argument))
            case "sin":
                return _sine_shape(*self._domain.interval(argument))
            case "cos":
                return _sine_shape(*self._domain.interval(argument + math.pi / 2))
            case "power":
                return self._power_shape(function.exponent, argument)
        return Shape(slope=0, bend=0)

    def _power_shape(self, exponent: float, base: Node) -> Shape:
        if exponent % 1:  # It has values only for a base of 0 or more, and a concave base keeps that set convex.
            if exponent < 0:
                return Shape(slope=-1, bend=1)
            if exponent < 1:
                return Shape(slope=1, bend=-1)
            return Shape(slope=int(self.positive(base, strictly=False)), bend=1)
        side = self.sign(base, strictly=exponent < 0)
        even = exponent % 2 == 0
        if exponent > 0:
            return Shape(slope=side, bend=1) if even else Shape(slope=1, bend=side)
        return Shape(slope=-side, bend=abs(side)) if even else Shape(slope=-abs(side), bend=side)

    def _convex_sum(self, scalar: Node) -> bool:
        """Each term is convex, except that the products of linear functions may be so only together."""
        quadratic = []
        for term in terms(scalar):
            if self._linear_factors(term):
                quadratic.append(term)
            elif term.node != self._x and not self._convex_term(term):
                return False
        if all(term.weight > 0 and term.function == SQUARE for term in quadratic):
            return True
        directions = self._domain.directions
        return _semidefinite(self._form(quadratic)[:-1, :-1], directions)

    def _convex_term(self, term: Term) -> bool:
        side = math.copysign(1.0, term.weight)
        if function := term.function:
            return self._convex_composition(side, function, term.arguments[0])
        if isinstance(term.node, Product):
            left, right = term.arguments
            return self._convex_product(side * left, right) or self._convex_product(side * right, left)
        return False

    def _convex_composition(self, side: float, function: Function, argument: Node) -> bool:
        """Whether side·function(argument) is convex."""
        if side > 0 and function == Function("power", 0.5) and self._squared_norm(argument):
            return True
        if side > 0 and function.name == "log" and self._sum_of_exponentials(argument):
            return True
        shape = self.shape(function, argument)
        if side * shape.bend <= 0:
            return False
        if shape.slope:
            return self.convex(side * shape.slope * argument)
        return self.affine(argument)

    def _convex_product(self, factor: Node, other: Node) -> bool:
        """A parameter times a function, an entropy u·log(u), or a square over a positive concave function."""
        if "variable" not in factor.roles:
            side = self.sign(factor)
            return self.convex(side * other) if side else self.affine(other)
        term = only_term(other)
        if term is None or term.function is None:
            return False
        factor = term.weight * factor
        argument = term.arguments[0]
        if term.function.name == "log":
            return self._positive_multiple(factor, argument)
        if term.function == Function("power", -1.0):
            return self._squared_norm(factor) and self.positive(argument) and self.concave(argument)
        return False

    def _line(self, scalar: Node) -> Floats | None:
        """(a, b) of a·x + b. A b that depends on parameters is NaN."""
        if (affine := split_affine(scalar, self._x)) is None:
            return None
        offset = constant(affine[1])
        return np.append(affine[0].toarray()[0], math.nan if offset is None else offset)

    def _linear_factors(self, term: Term) -> list[Floats]:
        """The two lines whose product the term is, or none."""
        if not isinstance(term.node, Product):
            return []
        left, right = map(self._line, term.arguments)
        return [] if left is None or right is None else [left, right]

    def _form(self, products: Sequence[Term]) -> Floats:
        """The symmetric S with which a sum of products of lines is (x, 1)'·S·(x, 1)."""
        factors = np.reshape([self._linear_factors(term) for term in products], (-1, 2, self._x.size + 1))
        form = (factors[:, 0].T * [term.weight for term in products]) @ factors[:, 1]
        return np.asarray((form + form.T) / 2)

    def _squared_norm(self, scalar: Node) -> bool:
        """Whether it is |A·x + b|², which is so of a quadratic that is nowhere negative."""
        products = [term for term in terms(scalar) if term.node != self._x]
        if "parameter" in scalar.roles or not all(map(self._linear_factors, products)):
            return False
        inner = as_linear(scalar)
        line = np.append(inner.block(self._x).toarray()[0], inner.bias)
        form = self._form(products)
        form[-1] += line / 2
        form[:, -1] += line / 2
        return _semidefinite(form, np.eye(len(form)))

    def _sum_of_exponentials(self, scalar: Node) -> bool:
        """Whether it is c + Σ w·exp(convex), with c and each w at least 0. Its logarithm is then convex."""
        inner = as_linear(scalar)
        found = terms(scalar)
        if inner.bias[0] < 0 or len(found) < len(inner.weights):
            return False
        return all(t.weight > 0 and t.function == Function("exp") and self.convex(t.arguments[0]) for t in found)

    def _positive_multiple(self, first: Node, second: Node) -> bool:
        """Whether both are lines, and the first is the second times a positive number."""
        a, b = map(self._line, (first, second))
        if a is None or b is None or not a @ b > 0:
            return False
        return bool(np.abs(a - (a @ b) / (b @ b) * b).max() <= _ROUND_OFF * np.abs(a).max())

    def _shown_positive(self, scalar: Node, strictly: bool) -> bool:
        low, high = self._domain.interval(scalar)
        if low > 0 or (low == 0 and not strictly):
            return True
        if high < 0 or "variable" not in scalar.roles:
            return False
        inner = as_linear(scalar)
        found = terms(scalar)
        if inner.bias[0] >= 0 and len(found) == len(inner.weights) and all(map(self._positive_term, found)):
            return True
        scale = float(np.abs(np.append(inner.weights, inner.bias)).max())
        return self._least(scalar) > scale * (_CLEARLY_POSITIVE if strictly else -_ROUND_OFF)

    def _positive_term(self, term: Term) -> bool:
        if term.weight < 0:
            return False
        if term.function == Function("exp"):
            return True
        multiplies = isinstance(term.node, Product) or (term.function is not None and term.function.name == "power")
        return multiplies and all(map(self.positive, term.arguments))

    def _least(self, scalar: Node) -> float:
        """The least value of a linear, convex or concave function, and otherwise -∞."""
        if affine := split_affine(scalar, self._x):
            return self._domain.least_linear(affine[0].toarray()[0]) + self._domain.interval(affine[1])[0]
        if "parameter" in scalar.roles:
            return -math.inf
        if self.convex(scalar):
            return self._domain.least_convex(scalar)
        return self._domain.least_concave(scalar) if self.concave(scalar) else -math.inf


def _sine_shape(low: float, high: float) -> Shape:
    """The shape of the sine from `low` to `high`."""

    def sine_sign(shift: float) -> int:
        arch = math.floor((low + shift) / math.pi)
        return 0 if high + shift > (arch + 1) * math.pi else 1 - 2 * (arch % 2)

    if not math.isfinite(high - low):
        return Shape(slope=0, bend=0)
    return Shape(slope=sine_sign(math.pi / 2), bend=-sine_sign(0.0))


def _semidefinite(form: Floats, directions: Floats) -> bool:
    """Whether the quadratic form is nowhere negative in the span of the columns of `directions`."""
    reduced = cleaned(directions.T @ form @ directions)
    if not reduced.any():
        return True
    return definite(sparse.csr_array(reduced / np.abs(reduced).max()), -_ROUND_OFF)
