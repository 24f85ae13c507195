"""A node that is affine in x, as a sparse matrix whose entries may depend on the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy import sparse

from optigate.graph.algebra import as_linear, concatenate, gather, lift, matvec, substitute
from optigate.graph.calculus import dependents, split_affine
from optigate.graph.nodes import Linear, Named, Node, Product, Source, evaluate
from optigate.support.arrays import Bools, Floats, Ints, Sparse


def varies(node: Node) -> Bools:
    """Which entries depend on any source."""
    return np.isin(np.arange(node.size), as_linear(node).rows)


@dataclass(frozen=True, eq=False)
class Matrix:
    """A sparse matrix. Entry k of `entries` stands at (`rows[k]`, `columns[k]`)."""

    shape: tuple[int, int]
    rows: Ints
    columns: Ints
    entries: Node

    @staticmethod
    def of(constant: Sparse | Floats) -> Matrix:
        listed = sparse.coo_array(constant)
        return Matrix(listed.shape, listed.row.astype(np.int64), listed.col.astype(np.int64), lift(listed.data))

    @property
    def is_constant(self) -> bool:
        return not self.entries.roles

    def at(self, sources: Mapping[Source, Floats]) -> Floats:
        """The dense matrix of each case."""
        values = evaluate(self.entries, sources)
        dense = np.zeros((len(values), *self.shape))
        dense[:, self.rows, self.columns] = values
        return dense

    def picked(self, kept: Bools) -> Matrix:
        """The matrix with only the `kept` entries."""
        return Matrix(self.shape, self.rows[kept], self.columns[kept], gather(self.entries, np.flatnonzero(kept)))

    def mixed(self, weights: Sparse) -> Matrix:
        """A constant matrix times this one."""
        count = len(self.rows)
        placing = sparse.csr_array((np.ones(count), (self.rows, np.arange(count))), (self.shape[0], count))
        terms = sparse.coo_array(weights @ placing)
        entries = gather(self.entries, terms.col) * terms.data
        return _summed((weights.shape[0], self.shape[1]), terms.row, self.columns[terms.col], entries)

    def scaled(self, factors: Node) -> Matrix:
        """Each row times its entry of `factors`. A constant entry stays a weight, and costs no product."""
        varying = varies(self.entries)
        parts = [self.picked(varying), self.picked(~varying)]
        return total([Matrix(p.shape, p.rows, p.columns, p.entries * gather(factors, p.rows)) for p in parts])


def _summed(shape: tuple[int, int], rows: Ints, columns: Ints, entries: Node) -> Matrix:
    """The matrix in which entries at one place are added, and zeros are left out."""
    places, owners = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
    if not len(places):
        return Matrix(shape, places, places, lift(np.zeros(0)))
    adder = sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))
    summed = matvec(adder, entries)
    whole = Matrix(shape, places // shape[1], places % shape[1], summed)
    return whole.picked(varies(summed) | (as_linear(summed).bias != 0))


def total(parts: list[Matrix]) -> Matrix:
    """The sum of matrices of one shape."""
    rows = np.concatenate([part.rows for part in parts])
    columns = np.concatenate([part.columns for part in parts])
    return _summed(parts[0].shape, rows, columns, concatenate([part.entries for part in parts]))


def _jacobian(root: Node, x: Source) -> Matrix | None:
    if (constant := split_affine(root, x)) is not None:
        return Matrix.of(constant[0])
    found: dict[Node, Matrix] = {}
    for node in dependents(root, x):
        live = [operand for operand in node.operands if operand in found]
        match node:
            case Source():
                found[node] = Matrix.of(sparse.eye_array(x.size))
            case Named():
                found[node] = found[live[0]]
            case Linear():
                found[node] = total([found[operand].mixed(node.block(operand)) for operand in live])
            case Product() if len(live) == 1:
                (factor,) = (operand for operand in node.operands if operand not in found)
                found[node] = found[live[0]].scaled(factor)
            case _:
                return None
    return found[root]


def affine_form(node: Node, x: Source) -> tuple[Matrix, Node] | None:
    """(A, b) such that node = A·x + b, or None if the node is not affine in x."""
    matrix = _jacobian(node, x)
    return None if matrix is None else (matrix, substitute(node, {x: lift(np.zeros(x.size))}))


def with_weights_outside(node: Node) -> Node:
    """`node`, with M·(w ⊙ v) as w·(M·v) where w repeats a few inputs, as a weight does over a horizon."""
    inner = as_linear(node)
    parts = (_outside(inner.block(operand), operand) for operand in inner.operands)
    return sum(parts, lift(inner.bias))


def _outside(matrix: Sparse, operand: Node) -> Node:
    for weights, other in permutations(operand.operands) if isinstance(operand, Product) else ():
        repeated = as_linear(weights)
        inputs = np.unique(repeated.columns)
        if len(repeated.operands) == 1 and (len(inputs) + 1) * matrix.shape[0] < operand.size:
            (source,) = repeated.operands
            shares = repeated.block(source).toarray()
            terms = (matvec(matrix, other * shares[:, i]) * source[np.full(matrix.shape[0], i)] for i in inputs)
            return sum(terms, matvec(matrix, other * repeated.bias))
    return matvec(matrix, operand)
