"""Recognises a smooth inequality that is a ball, an ellipsoid, a paraboloid or a second-order cone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from optigate.graph.algebra import apply, as_linear, clip, concatenate, constant, lift, matvec, substitute
from optigate.graph.calculus import gradient, is_affine, split_affine
from optigate.graph.intervals import Interval, enclose
from optigate.graph.nodes import Apply, Linear, Node, Product, Source
from optigate.support.matrices import cleaned

from .constraints import without_terms
from .terms import Ball, Cone, Paraboloid, Term

_FLAT = 1e-12  # An eigenvalue this small beside the largest is round-off.


@dataclass(frozen=True, eq=False)
class _Squares:
    """‖vector‖² + rest, where both are affine in the variables."""

    vector: Node
    rest: Node


def as_set(gap: Node, x: Source, box: Interval) -> Term | None:
    """The set in which one entry `gap` is at most zero, if that is convex within `box` and has a projection."""
    if (rooted := _rooted(gap, x)) is not None:
        return rooted
    if (squares := _squares(gap, x)) is None:
        return _squared_cone(gap, x, box)
    if "variable" in squares.rest.roles:
        return Paraboloid(concatenate([squares.vector, -squares.rest]), squares.vector.size + 1)
    radius, room = _root(-squares.rest)
    return Ball(squares.vector, squares.vector.size, radius, room)


def _root(square: Node) -> tuple[Node, Node]:
    """√square, and what is negative where it has none. The root of c·p² needs no table."""
    inner = as_linear(square)
    if inner.picks and inner.weights[0] > 0 and (base := _base(inner.operands[0])):
        return apply("abs", base[inner.columns]) * np.sqrt(inner.weights), lift(0.0)
    return clip(square, 0.0, np.inf) ** 0.5, square


def _base(node: Node) -> Node | None:
    """v, if `node` is v·v."""
    return node.operands[0] if isinstance(node, Product) and node.operands[0] == node.operands[1] else None


def _unsquared(node: Node) -> Node | None:
    """v, if `node` is v² or a product of squares, such as mu² · f². A factor of parameters alone loses its sign."""
    if base := _base(node):
        return _with_positive_factors(base)
    if isinstance(node, Linear) and node.picks and (node.weights > 0).all():
        inner = _unsquared(node.operands[0])
        return inner and inner[node.columns] * np.sqrt(node.weights)
    if isinstance(node, Product):
        first, second = map(_unsquared, node.operands)
        return first and second and first * second
    return None


def _with_positive_factors(node: Node) -> Node:
    if "variable" not in node.roles:
        return apply("abs", node)
    if isinstance(node, Product):
        return _with_positive_factors(node.operands[0]) * _with_positive_factors(node.operands[1])
    return node


def _squared_cone(gap: Node, x: Source, box: Interval) -> Cone | None:
    """‖v‖² + d <= t², which is a double cone. It is one cone where the bounds fix the sign of t."""
    inner = as_linear(gap)
    bases = [_unsquared(operand) if "variable" in operand.roles else None for operand in inner.operands]
    negative = np.flatnonzero(np.array([base is not None for base in bases])[inner.owners] & (inner.weights < 0))
    if len(negative) != 1 or (base := bases[position := inner.owners[negative[0]]]) is None:
        return None
    height = base[inner.columns[negative] - inner.offsets[position]] * np.sqrt(-inner.weights[negative])
    squares = _squares(without_terms(inner, negative), x)
    if squares is None or (rest := constant(squares.rest)) is None or rest[0] < 0 or not is_affine(height, x):
        return None
    low, high = enclose([height], {x: box})[height]
    if low[0] < 0 < high[0]:
        return None
    vector = concatenate([squares.vector, np.sqrt(rest[rest > 0])])
    return Cone(concatenate([vector, height if low[0] >= 0 else -height]), vector.size + 1)


def _rooted(gap: Node, x: Source) -> Term | None:
    """c·sqrt(‖v‖² + d) <= t, which is a norm written out."""
    inner = as_linear(gap)
    roots = [isinstance(o, Apply) and o.function.exponent == 0.5 and "variable" in o.roles for o in inner.operands]
    terms = np.flatnonzero(np.array(roots, dtype=bool)[inner.owners])
    if len(terms) != 1 or (weight := inner.weights[terms[0]]) < 0:
        return None
    position = inner.owners[terms[0]]
    radicand = inner.operands[position].operands[0][int(inner.columns[terms[0]] - inner.offsets[position])]
    squares = _squares(radicand, x)
    height = -without_terms(inner, terms) * (1 / weight)
    if squares is None or (rest := constant(squares.rest)) is None or rest[0] < 0 or not is_affine(height, x):
        return None
    vector = concatenate([squares.vector, np.sqrt(rest[rest > 0])])
    if "variable" in height.roles:
        return Cone(concatenate([vector, height]), vector.size + 1)
    return Ball(vector, vector.size, height, height)


def _squares(gap: Node, x: Source) -> _Squares | None:
    """A convex quadratic as squares. The user's own are kept unless completing the square makes a ball of them."""
    written = _written_squares(gap, x)
    if written and "variable" not in written.rest.roles and written.vector.size <= x.size:
        return written
    return _completed_squares(gap, x) or written


def _written_squares(gap: Node, x: Source) -> _Squares | None:
    """The squares as they stand in `gap`. Their coefficients may be parameters."""
    inner = as_linear(gap)
    parts = []
    terms = []
    for position, operand in enumerate(inner.operands):
        mine = np.flatnonzero(inner.owners == position)
        base = _unsquared(operand)
        if base and "variable" in base.roles and is_affine(base, x) and (inner.weights[mine] > 0).all():
            parts.append(base[inner.columns[mine] - inner.offsets[position]] * np.sqrt(inner.weights[mine]))
            terms.append(mine)
    if not parts:
        return None
    rest = without_terms(inner, np.concatenate(terms))
    return _Squares(concatenate(parts), rest) if is_affine(rest, x) else None


def _completed_squares(gap: Node, x: Source) -> _Squares | None:
    """‖F·(x - centre)‖² + rest, for a Hessian 2F'F that is constant."""
    if (affine := split_affine(gradient(gap, x), x)) is None or not affine[0].nnz:
        return None
    hessian, slope = affine
    used = np.unique(hessian.tocoo().row)
    values, vectors = np.linalg.eigh(hessian[used][:, used].toarray())
    if values[0] < -_FLAT * values[-1] or values[-1] <= 0:
        return None
    curved = values > _FLAT * values[-1]
    values = values[curved]
    axes = np.zeros((len(values), x.size))
    axes[:, used] = cleaned(vectors[:, curved].T)
    along_axes = matvec(axes, slope)
    centre = -matvec(axes.T / values, along_axes)
    unbalanced = slope - matvec(sparse.csr_array(axes.T), along_axes)  # The slope along which it has no curvature.
    if (known := constant(unbalanced)) is not None:
        unbalanced = lift(np.where(np.abs(known) > _FLAT * np.abs(as_linear(slope).bias).max(), known, 0.0))
    rest = substitute(gap, {x: centre}) + matvec(np.ones((1, x.size)), unbalanced * x)
    return _Squares(matvec(axes * np.sqrt(values / 2)[:, None], x - centre), rest)
