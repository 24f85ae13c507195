"""Proofs of infeasibility that a core can test before its first step.

On an infeasible case a flow's multipliers drift for ever, along a direction y with C'y = 0. For every x that meets
lower <= C·x <= upper, such a y gives y⁺·upper - y⁻·lower >= 0 (Farkas's lemma). That is one inequality in the
parameters, and every case that breaks it is infeasible. Waiting for the drift takes many steps and a wide state, so
the directions are found here, from drawn cases that do not settle.
"""

from __future__ import annotations

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from optigate.graph.algebra import concatenate, lift, matvec
from optigate.graph.nodes import Node, evaluate
from optigate.problem.model import Cases, Model, count, finite
from optigate.problem.presolve import box_rows
from optigate.support.arrays import Floats, Sparse
from optigate.support.matrices import row_norms

_MOST = 256  # Each is a row of a product in the set-up.
_EFFORT = 3e5  # Linear programs, times the rows of each.
_MARGIN = 1e-3  # Of a certificate's largest value: room for rounding, which must never condemn a feasible case.
_ROUND_OFF = 1e-7  # Of the terms of C'y. What is left of them must be less than this.


@dataclass(frozen=True, eq=False)
class _Rows:
    """matrix·x <= sides, where the first rows are `equalities`."""

    matrix: Sparse
    sides: Node
    equalities: int

    @staticmethod
    def of(model: Model) -> _Rows:
        """The linear rows and the bounds. Leaving the other constraints out keeps every certificate true."""
        rows = box_rows(model) + model.rows
        rows = rows.scaled(1 / row_norms(rows.matrix))
        equal, above, below = (
            rows[rows.equal],
            rows[finite(rows.upper) & ~rows.equal],
            rows[finite(rows.lower) & ~rows.equal],
        )
        matrix = sparse.vstack([equal.matrix, above.matrix, -below.matrix], format="csc")
        return _Rows(matrix, concatenate([equal.upper, above.upper, -below.lower]), len(equal))

    def first_met(self, inside: Floats, outside: Floats) -> Floats | None:
        """The y of the face through which the way between two `sides` leaves the feasible ones, if it does."""
        rows, size = self.matrix.shape
        matrix = sparse.block_array([[self.matrix, (inside - outside)[:, None]], [None, np.ones((1, 1))]], format="csc")
        cones = [clarabel.ZeroConeT(self.equalities), clarabel.NonnegativeConeT(rows + 1 - self.equalities)]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        furthest = np.append(np.zeros(size), -1.0)
        flat = sparse.csc_matrix((size + 1, size + 1))
        solver = clarabel.DefaultSolver(
            flat, furthest, sparse.csc_matrix(matrix), np.append(inside, 1.0), cones, settings
        )
        y = np.array(solver.solve().z[:rows])
        balanced = np.abs(self.matrix.T @ y).max() <= _ROUND_OFF * np.abs(y).max()
        return y if balanced and y @ outside < -_MARGIN * (y @ inside) and (y[self.equalities :] >= 0).all() else None


def certificates(model: Model, feasible: Cases, suspects: Cases) -> Node:
    """A vector of the parameters, with a negative entry for as many of the `suspects` as are found infeasible."""
    rows = _Rows.of(model)
    if not rows.sides.roles or not count(suspects):
        return lift(np.zeros(0))
    inside = evaluate(rows.sides, model.bind(feasible)).mean(axis=0)
    sides = evaluate(rows.sides, model.bind(suspects))
    unexplained = np.asarray(np.isfinite(sides).all(axis=1))
    found: list[Floats] = []
    for _ in range(int(_EFFORT / rows.sides.size) + 1):
        if not unexplained.any() or len(found) == _MOST:
            break
        index = int(unexplained.argmax())
        unexplained[index] = False
        if (y := rows.first_met(inside, sides[index])) is not None:
            found.append(y / max(y @ inside, np.abs(np.nan_to_num(sides) @ y).max()))
            unexplained &= sides @ found[-1] + _MARGIN >= 0
    return matvec(np.reshape(found, (-1, rows.sides.size)), rows.sides) + _MARGIN
