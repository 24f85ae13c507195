"""The constant matrices of `splitting`.

With the inequalities and bounds as rows C, their weights R and K = (P + C'RC)⁻¹ on the null space of the
equalities, the point nearest r is x = K·C'R·r + centre, and M = C·K·C'R.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
from scipy import sparse

from optigate.reference.graph.algebra import lift, matvec
from optigate.reference.graph.nodes import Node
from optigate.reference.problem.model import Rows
from optigate.reference.problem.presolve import box_rows, merge_rows
from optigate.reference.support.arrays import Floats, power_of_two
from optigate.reference.support.matrices import cleaned, equilibrate, row_norms

from .landscape import Landscape


@dataclass(frozen=True, eq=False)
class Maps:
    step: Floats
    readout: Floats
    centre: Node
    weights: Floats


class Resolvent:
    def __init__(self, land: Landscape) -> None:
        model = land.model
        if model.quadratic is None:
            raise ValueError("the objective is not quadratic")
        hessian, self._q = model.quadratic
        rows, _ = merge_rows(box_rows(model) + model.rows)
        columns, _ = equilibrate(hessian / land.stiffness, rows.matrix)
        equal, rows = rows[rows.equal], rows[~rows.equal]
        if not len(rows):  # The read-out is the whole solve; one idle row keeps the loop in place.
            rows = Rows(sparse.csr_array((1, model.size)), lift(-1.0), lift(1.0))
        self._hessian, fixed = hessian.toarray(), equal.matrix.toarray() * columns
        self._free = columns[:, None] * (scipy.linalg.null_space(fixed, 1e-11) if len(equal) else np.eye(model.size))
        self._particular = matvec(cleaned(columns[:, None] * np.linalg.pinv(fixed, 1e-11)), equal.upper)
        self._reduced = self._free.T @ self._hessian @ self._free
        values = np.linalg.eigvalsh(self._reduced)
        self.strictly_convex = not len(values) or bool(values[0] > 1e-9 * values[-1] > 0)
        # Each row is weighted by the inverse of its compliance, diag(C P⁻¹ C').
        normals, lengths = rows.matrix @ self._free, row_norms(rows.matrix.multiply(columns[None, :]))
        metric = self._reduced
        if not self.strictly_convex:
            travel = np.linalg.norm(land.optima / columns, axis=1).max() or 1.0
            unit = normals / lengths[:, None]
            metric = metric + (land.gradient_norm or land.stiffness) * np.median(columns) / travel * unit.T @ unit
        compliance = np.einsum("ij,ij->i", normals @ np.linalg.pinv(metric, 1e-13, hermitian=True), normals)
        movable = np.linalg.norm(normals, axis=1) > 1e-9 * lengths
        compliance = np.where(movable & (compliance > 0), compliance, compliance.max(initial=0.0) or 1.0)
        # Powers of two even out the states' ranges at no cost; the weights carry the rest.
        scale = power_of_two(np.sqrt(np.exp(np.log(compliance).mean()) / compliance))
        self.rows, self._weights = rows.scaled(scale), 1 / (compliance * scale**2)
        self._activity = land.activity(rows)

    @cached_property
    def unconstrained(self) -> Node:
        """The optimum without the inequalities and bounds."""
        return self.maps(0.0, 1.0).centre

    def maps(self, weight: float, focus: float) -> Maps:
        """`focus` raises the weights of the rows that tend to be active, and lowers the others'."""
        matrix = self.rows.matrix.toarray()
        weights = weight * self._weights * focus ** (2 * self._activity - 1)
        weighted = matrix.T * weights
        stiffness = self._hessian + weighted @ matrix
        reduced = self._free.T @ stiffness @ self._free
        unit = 1 / np.sqrt(np.where(np.diagonal(reduced) > 0, np.diagonal(reduced), 1.0))
        inverse = unit[:, None] * np.linalg.pinv(unit[:, None] * reduced * unit, 1e-13, hermitian=True) * unit
        k = cleaned(self._free @ inverse @ self._free.T)
        centre = matvec(cleaned(np.eye(len(k)) - k @ stiffness), self._particular) - matvec(k, self._q)
        return Maps(cleaned(matrix @ k @ weighted), cleaned(k @ weighted), centre, weights)

    def prefer_bounds(self, x: Node, z: Node) -> Node:
        """`x`, with each bounded variable read from the projection: that is exact and needs no product."""
        matrix = self.rows.matrix
        single = np.flatnonzero(np.diff(matrix.indptr) == 1)
        single = single[np.abs(np.frexp(matrix.data[matrix.indptr[single]])[0]) == 0.5]
        variables, entries = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        reader = sparse.csr_array((1 / entries, (variables, single)), (x.size, z.size))
        return x * np.isin(np.arange(x.size), variables, invert=True).astype(np.float64) + matvec(reader, z)


@lru_cache(maxsize=4)
def resolvent_of(land: Landscape) -> Resolvent:
    return Resolvent(land)
