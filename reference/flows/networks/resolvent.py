"""The constant matrices of `splitting`.

With the inequalities, bounds, cones and kinks as rows C, their weights R and K = (P + C'RC)⁻¹ on the null space of
the equalities, the point nearest r is x = K·C'R·r + centre, and M = C·K·C'R.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
from scipy import sparse

from optigate.graph.algebra import concatenate, gather, lift, matvec
from optigate.graph.calculus import split_affine
from optigate.graph.nodes import Node, Source
from optigate.problem.model import Rows
from optigate.problem.presolve import box_rows, merge_rows
from optigate.reference.oracle.units import own_units
from optigate.support.arrays import Floats, Sparse, power_of_two
from optigate.support.matrices import cleaned, equilibrate, row_norms

from .blocks import Block, split
from .landscape import Landscape

# Shares of the largest value, below which a value is taken for float64 round-off.
_DEPENDENT = 1e-11  # A singular value of the equalities.
_SINGULAR = 1e-13  # An eigenvalue of a matrix that is inverted.
_FLAT = 1e-9  # A curvature of the objective, or the part of a row that the equalities leave free.
_PARALLEL = 1e-13  # One minus the cosine between two rows.


@dataclass(frozen=True, eq=False)
class Maps:
    """M as `step`, K·C'R as `readout`, and the diagonal of R as `weights`."""

    step: Floats
    readout: Floats
    centre: Node
    weights: Floats


@dataclass(frozen=True, eq=False)
class _Reduced:
    """A quadratic objective on the points x = particular + free·y that meet the equalities."""

    hessian: Floats
    q: Node
    free: Floats
    particular: Node
    units: Floats  # Of the variables, in which the problem is well scaled.

    @staticmethod
    def of(land: Landscape, equal: Rows, matrix: Sparse) -> _Reduced:
        """`matrix` has all rows, and sets the units."""
        if land.model.quadratic is None:
            raise ValueError("the objective is not quadratic")
        hessian, q = land.model.quadratic
        units, _ = equilibrate(hessian / land.stiffness, matrix)
        fixed = equal.matrix.toarray() * units
        free = scipy.linalg.null_space(fixed, _DEPENDENT) if len(equal) else np.eye(len(units))
        particular = matvec(cleaned(units[:, None] * np.linalg.pinv(fixed, _DEPENDENT)), equal.upper)
        return _Reduced(hessian.toarray(), q, units[:, None] * free, particular, units)

    @cached_property
    def curvature(self) -> Floats:
        return self.free.T @ self.hessian @ self.free

    @cached_property
    def strictly_convex(self) -> bool:
        values = np.linalg.eigvalsh(self.curvature)
        return not len(values) or bool(values[0] > _FLAT * values[-1] > 0)

    def compliance(self, matrix: Sparse, land: Landscape) -> Floats:
        """How far each row moves under a unit force along it: diag(C P⁻¹ C'). Where P is flat, the rows stiffen it."""
        normals = matrix @ self.free
        lengths = row_norms(matrix.multiply(self.units[None, :]))
        metric = self.curvature
        if not self.strictly_convex:
            travel = np.linalg.norm(land.optima / self.units, axis=1).max() or 1.0
            unit = normals / lengths[:, None]
            metric = metric + (land.gradient_norm or land.stiffness) * np.median(self.units) / travel * unit.T @ unit
        compliance = np.einsum("ij,ij->i", normals @ np.linalg.pinv(metric, _SINGULAR, hermitian=True), normals)
        movable = np.linalg.norm(normals, axis=1) > _FLAT * lengths
        return np.where(movable & (compliance > 0), compliance, compliance.max(initial=0.0) or 1.0)


@dataclass(frozen=True, eq=False)
class Resolvent:
    """C is `matrix`: the plain `rows`, and then those of the `blocks`, which add `offsets` to their C·x."""

    reduced: _Reduced
    rows: Rows
    blocks: tuple[Block, ...]
    matrix: Sparse
    offsets: Node
    weights: Floats
    activity: Floats  # For each plain row, the share of the cases in which it binds.

    @property
    def strictly_convex(self) -> bool:
        return self.reduced.strictly_convex

    @cached_property
    def unconstrained(self) -> Node:
        """The optimum without the inequalities, bounds and blocks."""
        return self.maps(0.0, 1.0).centre

    def maps(self, weight: float, focus: float) -> Maps:
        """`focus` raises the weights of the plain rows that tend to be active, and lowers the others'."""
        reduced = self.reduced
        matrix = self.matrix.toarray()
        weights = weight * self.weights
        weights[: len(self.rows)] *= focus ** (2 * self.activity - 1)
        weighted = matrix.T * weights
        stiffness = reduced.hessian + weighted @ matrix
        k = cleaned(reduced.free @ _inverse(reduced.free.T @ stiffness @ reduced.free) @ reduced.free.T)
        centre = matvec(cleaned(np.eye(len(k)) - k @ stiffness), reduced.particular) - matvec(k, reduced.q)
        return Maps(cleaned(matrix @ k @ weighted), cleaned(k @ weighted), centre, weights)

    def prefer_bounds(self, x: Node, z: Node) -> Node:
        """`x`, with each variable that has a row to itself read from the projection `z` of C·x.

        That meets its bounds exactly, gives a 1-norm's zeros as zeros, and needs no product.
        """
        matrix = self.matrix
        single = np.flatnonzero(np.diff(matrix.indptr) == 1)
        mantissas, _ = np.frexp(matrix.data[matrix.indptr[single]])
        single = single[np.abs(mantissas) == 0.5]
        variables, first = np.unique(matrix.indices[matrix.indptr[single]], return_index=True)
        single = single[first]
        reader = sparse.csr_array((1 / matrix.data[matrix.indptr[single]], (variables, single)), (x.size, z.size))
        return x * np.isin(np.arange(x.size), variables, invert=True).astype(np.float64) + matvec(reader, z)


def _inverse(matrix: Floats) -> Floats:
    """The pseudo-inverse of a symmetric matrix, taken where its diagonal is one."""
    unit = 1 / np.sqrt(np.where(np.diagonal(matrix) > 0, np.diagonal(matrix), 1.0))
    return np.asarray(unit[:, None] * np.linalg.pinv(unit[:, None] * matrix * unit, _SINGULAR, hermitian=True) * unit)


def _affine(blocks: tuple[Block, ...], x: Source) -> tuple[Sparse, Node]:
    """The blocks' rows as a constant matrix and offsets."""
    if (affine := split_affine(concatenate([block.rows for block in blocks]), x)) is None:
        raise ValueError("a block has no constant matrix")
    return affine


def _absorbed(block: Block, rows: Rows, x: Source) -> tuple[Block, Rows]:
    """The block with the bounds of the plain rows that are parallel to its bounded rows, and the other plain rows."""
    if not len(block.bounded_rows) or not len(rows):
        return block, rows
    matrix, offsets = _affine((block,), x)
    own = matrix[block.bounded_rows]
    own_lengths = row_norms(own)
    lengths = row_norms(rows.matrix)
    cosines = (own @ rows.matrix.T).toarray() / np.outer(own_lengths, lengths)
    partner = np.abs(cosines).argmax(axis=1)
    cosine = cosines[np.arange(len(partner)), partner]
    parallel = np.abs(cosine) > 1 - _PARALLEL
    sides = concatenate([rows.upper, -rows.lower, np.inf])

    def bound(forward: bool) -> Node:
        """The greatest value of each row, or of minus it."""
        place = partner + len(rows) * ((cosine > 0) != forward)
        ratios: Floats = own_lengths / lengths[partner]
        return gather(sides, np.where(parallel, place, 2 * len(rows))) * ratios

    offsets = gather(offsets, block.bounded_rows)
    kept = np.isin(np.arange(len(rows)), partner[parallel], invert=True)
    return replace(block, lower=offsets - bound(False), upper=offsets + bound(True)), rows[kept]


@lru_cache(maxsize=4)
def resolvent_of(problem: Landscape) -> Resolvent:
    land = split(problem).land
    model = land.model
    every, _ = merge_rows(box_rows(model) + model.rows)
    rows = every[~every.equal]
    blocks = []
    for block in split(problem).blocks:
        block, rows = _absorbed(block, rows, model.x)
        blocks.append(block)
    if not len(rows) and not blocks:  # The read-out is the whole solve; one idle row keeps the loop in place.
        rows = Rows(sparse.csr_array((1, model.size)), lift(-1.0), lift(1.0))
    block_matrix, _ = _affine(tuple(blocks), model.x)
    reduced = _Reduced.of(land, every[every.equal], sparse.vstack([every.matrix, block_matrix], format="csr"))

    # Each row is weighted by the inverse of its compliance. Powers of two even out the states' ranges at no cost,
    # and the weights carry the rest.
    compliance = reduced.compliance(sparse.vstack([rows.matrix, block_matrix], format="csr"), land)
    plain, *parts = np.split(compliance, np.cumsum([len(rows), *(block.size for block in blocks)])[:-1])
    parts = [block.evened(part) for block, part in zip(blocks, parts, strict=True)]
    row_units = np.ones(len(compliance))
    row_units[len(rows) :] = own_units(row_norms(block_matrix))  # A norm of microvolts makes states near one, too.
    typical = np.exp(np.log(compliance / row_units**2).mean())
    scale = power_of_two(np.sqrt(typical / plain))
    weights = [1 / (plain * scale**2)]
    for index, part in enumerate(parts):
        width = blocks[index].term.width
        scales = power_of_two(np.sqrt(typical / part[::width]))
        blocks[index] = replace(blocks[index], scales=scales)
        weights.append(1 / (part * np.repeat(scales, width) ** 2))
    scaled = rows.scaled(scale)
    block_matrix, offsets = _affine(tuple(blocks), model.x)
    return Resolvent(
        reduced=reduced,
        rows=scaled,
        blocks=tuple(blocks),
        matrix=sparse.vstack([scaled.matrix, block_matrix], format="csr"),
        offsets=offsets,
        weights=np.concatenate(weights),
        activity=land.activity(rows),
    )
