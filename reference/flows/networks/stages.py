"""A quadratic objective under equalities, factored stage by stage.

The variables are split into stages, so that every row and every cross term joins at most two neighbours. From the
last stage to the first, each is then solved in terms of the one before: x[k] = carry·x[k-1] + spread·d[k] + offset.
On a controller this is Riccati's recursion. A problem that is small, or has no such structure, is one stage.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from optigate.graph.algebra import as_linear, concatenate, matvec
from optigate.graph.nodes import Node
from optigate.support.arrays import Bools, Floats, Ints, Sparse
from optigate.support.matrices import cleaned

# Shares of the largest value, below which a value is taken for float64 round-off.
_DEPENDENT = 1e-11  # A singular value of the equalities.
_SINGULAR = 1e-13  # An eigenvalue of a matrix that is inverted.


def levels_of(hessian: Sparse, rows: Sparse, driven: Bools) -> Ints:
    """Each variable's distance from one end of the problem, where a row or a cross term joins its variables.

    It is the end that is nearer to the `driven` rows, which in a controller hold the present state.
    """
    joins = abs(hessian) + abs(rows).T @ abs(rows)
    parts, part = connected_components(joins, directed=False)

    def distances(roots: Bools) -> Floats:
        return np.asarray(dijkstra(joins, indices=np.flatnonzero(roots), unweighted=True, min_only=True))

    def depth(levels: Floats) -> Floats:
        deepest = np.zeros(parts)
        np.maximum.at(deepest, part, levels)
        return np.asarray(deepest[part])

    levels = distances(np.isin(np.arange(len(part)), np.unique(part, return_index=True)[1]))
    forth = distances(levels == depth(levels))
    back = distances(forth == depth(forth))
    forth = distances(back == depth(back))
    touched = abs(rows[driven]).sum(axis=0) > 0
    nearer = np.bincount(part, touched * (forth - back), parts) <= 0
    return np.where(nearer[part], forth, back).astype(np.int64)


def last_of(rows: Sparse, levels: Ints) -> Ints:
    """The latest level, or stage, that each row reads."""
    entries = rows.tocoo()
    last = np.zeros(rows.shape[0], dtype=np.int64)
    np.maximum.at(last, entries.row, levels[entries.col] * (entries.data != 0))
    return last


@dataclass(frozen=True, eq=False)
class _Solutions:
    """The values of a stage that meet the equalities: forced·x[k-1] + given·θ + free·y, for any y."""

    forced: Floats
    given: Floats
    free: Floats


@dataclass(frozen=True, eq=False)
class Factor:
    """One stage of the minimiser. `offset` has a column for each entry of θ, and `curvature` is that along y."""

    carry: Floats
    spread: Floats
    offset: Floats
    curvature: Floats


@dataclass(frozen=True, eq=False)
class Stages:
    """Minimises ½x'Sx + q'x with `equal`·x = `sides`, for any matrix S that suits the `stage` of each variable.

    The problem is well scaled in the variables' `units`. q and the sides are affine in a vector θ.
    """

    stage: Ints
    equal: Sparse
    sides: Node
    q: Node
    units: Floats

    @cached_property
    def members(self) -> list[Ints]:
        """The variables of each stage."""
        return [np.flatnonzero(self.stage == index) for index in range(self.stage.max() + 1)]

    def bands(self, rows: Sparse, stage: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """For each stage: the rows that belong to it, and their columns in it and in the stage before."""
        before = np.arange(0)
        for index, own in enumerate(self.members):
            mine = np.flatnonzero(stage == index)
            dense = rows[mine].toarray()
            yield mine, dense[:, own], dense[:, before]
            before = own

    @cached_property
    def _affine(self) -> tuple[Floats, Node]:
        """q and then the sides, as a matrix times θ."""
        both = as_linear(concatenate([self.q, self.sides]))
        return np.column_stack([both.matrix.toarray(), both.bias]), concatenate([*both.operands, 1.0])

    @cached_property
    def _solutions(self) -> list[_Solutions]:
        """What a stage cannot meet by itself, such as a terminal state, is left to the stage before."""
        scaled = sparse.csr_array(self.equal.multiply(self.units[None, :]))
        least = _DEPENDENT * np.abs(scaled.data).max(initial=0.0)
        sides = self._affine[0][self.q.size :]
        bands = list(self.bands(scaled, last_of(scaled, self.stage)))
        left, left_sides = np.zeros((0, len(self.members[-1]))), sides[:0]
        found = []
        for index, (mine, own, before) in reversed(list(enumerate(bands))):
            before = np.vstack([before, np.zeros((len(left), before.shape[1]))])
            wanted = np.vstack([sides[mine], left_sides])
            u, singular, vt = np.linalg.svd(np.vstack([own, left]))
            rank = int((singular > least).sum())
            units = self.units[self.members[index], None]
            inverse = units * (vt[:rank].T / singular[:rank]) @ u[:, :rank].T
            units_before = self.units[self.members[index - 1]] if index else np.ones(0)
            found.append(_Solutions(-inverse @ before / units_before, inverse @ wanted, units * vt[rank:].T))
            left, left_sides = u[:, rank:].T @ before, u[:, rank:].T @ wanted
            binding = np.abs(left).max(axis=1, initial=0.0) > least
            left, left_sides = left[binding], left_sides[binding]
        return found[::-1]

    def factors(self, stiffness: Sparse) -> list[Factor]:
        """The minimiser for S = `stiffness`. A direction without curvature is left at zero."""
        slopes = self._affine[0]
        ahead = ahead_slope = np.zeros(())  # The curvature and slope that the later stages add.
        found = []
        bands = self.bands(sparse.csr_array(stiffness), self.stage)
        for (mine, own, cross), solutions in reversed(list(zip(bands, self._solutions, strict=True))):
            own, slope = own + ahead, slopes[mine] + ahead_slope
            curvature = solutions.free.T @ own @ solutions.free
            spread = solutions.free @ _inverse_root(curvature)
            carry = solutions.forced - spread @ (spread.T @ (own @ solutions.forced + cross))
            offset = solutions.given - spread @ (spread.T @ (own @ solutions.given + slope))
            ahead = carry.T @ (own @ carry + cross) + cross.T @ carry
            ahead_slope = carry.T @ (own @ offset + slope) + cross.T @ offset
            found.append(Factor(carry, spread, offset, curvature))
        return found[::-1]

    def minimiser(self, factors: Sequence[Factor]) -> Node:
        """x in terms of the parameters."""
        x = np.zeros((len(self.stage), self._affine[1].size))
        before = x[:0]
        for own, factor in zip(self.members, factors, strict=True):
            before = x[own] = factor.carry @ before + factor.offset
        return matvec(np.hstack([cleaned(x[:, :-1]), cleaned(x[:, -1:])]), self._affine[1])

    def compliance(self, factors: Sequence[Factor], rows: Sparse) -> Floats:
        """How far each row moves under a unit force along it."""
        found = np.zeros(rows.shape[0])
        root = np.zeros((0, 0))  # Times its own transpose, it is the compliance of the stage before.
        for (mine, own, before), factor in zip(self.bands(rows, last_of(rows, self.stage)), factors, strict=True):
            moves = np.hstack([(own @ factor.carry + before) @ root, own @ factor.spread])
            found[mine] = (moves**2).sum(axis=1)
            root = np.transpose(np.linalg.qr(np.hstack([factor.carry @ root, factor.spread]).T, mode="r"))
        return found


def _inverse_root(matrix: Floats) -> Floats:
    """Z such that Z·Z' is the pseudo-inverse of a semidefinite matrix, taken where its diagonal is one."""
    unit = 1 / np.sqrt(np.where(np.diagonal(matrix) > 0, np.diagonal(matrix), 1.0))
    values, vectors = np.linalg.eigh(unit[:, None] * matrix * unit)
    kept = values > _SINGULAR * values.max(initial=0.0)
    return np.asarray(unit[:, None] * (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T)
