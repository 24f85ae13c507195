"""The optimum of each case, from whichever reference solver suits the problem."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from optigate.graph.nodes import Evaluator
from optigate.problem.model import Cases, Model, count
from optigate.problem.presolve import box_rows
from optigate.support import limits
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError
from optigate.support.matrices import definite
from optigate.support.runs import Status

from .conic import ConicSolver, is_conic
from .convex import ConvexSolver
from .descent import Descent
from .optimum import Optima, Optimum
from .quadratic import QuadraticSolver, is_quadratic
from .units import small_units

_CONCAVE = -1e-9  # A Hessian with unit diagonal and no eigenvalue under this is convex.


class Optimiser:
    """DAQP solves what is a strictly convex QP in the case at hand, Clarabel any other convex QP and whatever has
    cones or kinks, and SLSQP the rest.

    `convex_quadratic` says that the problem is a convex QP with constant matrices, and `convex_conic` that it is a
    cone program, which takes one solve of Clarabel.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._rows = box_rows(model) + model.rows
        self._sides = Evaluator(self._rows.lower, self._rows.upper)
        self.convex_quadratic = model.quadratic is not None and definite(model.quadratic[0], _CONCAVE)
        self._conic = ConicSolver(model) if is_conic(model) else None
        self.convex_conic = self._conic is not None and self._conic.convex
        if not (self.convex_quadratic or self.convex_conic) and model.size > limits.NONLINEAR_VARIABLES:
            kind = "nonconvex" if model.quadratic else "not a convex quadratic"
            raise OptigateError(
                f"the objective is {kind}, and such problems are limited to {limits.NONLINEAR_VARIABLES} "
                f"variables; this one has {model.size:,}"
            )

    @cached_property
    def _quadratic(self) -> QuadraticSolver | None:
        return QuadraticSolver(self.model) if is_quadratic(self.model) else None

    @property
    def batched(self) -> bool:
        """Whether cases are solved many at a time, in some tens of microseconds each."""
        return self._quadratic is not None and self._quadratic.applies

    @property
    def descends(self) -> bool:
        """Whether every case is solved by descent."""
        return self._quadratic is None and not self.convex_conic

    @cached_property
    def _descent(self) -> Descent:
        return Descent(self.model)

    @cached_property
    def _units(self) -> Floats:
        return small_units(self.model)

    @cached_property
    def _on_straight_rows(self) -> tuple[ConvexSolver, Evaluator]:
        """The problem itself if it is a convex QP, or else the search for the feasible point nearest the start."""
        if self.convex_quadratic and self.model.quadratic:
            hessian, q = self.model.quadratic
        else:
            hessian = sparse.diags_array(self._units**-2)
            q = -self.model.start * self._units**-2
        return ConvexSolver(hessian, self._rows.matrix, self._units), Evaluator(q)

    def solve_batch(self, cases: Cases) -> Optima:
        """What DAQP settles. The other cases have the status DIVERGED, and are for `solve_alone`."""
        if self._quadratic and self.batched:
            return self._quadratic.solve(cases)
        return Optima.unknown(count(cases), self.model.size)

    def solve_alone(self, case: Cases) -> Optimum:
        """For a nonconvex case, the optimum that descent from the start reaches."""
        if self._conic:
            return self._conic.solve(case)
        if self._quadratic and self.model.quadratic is None:
            qp = self._quadratic.programs(case)
            if not (np.isfinite(qp.hessian).all() and np.isfinite(qp.matrix).all()):
                return Optimum(Status.DIVERGED, np.full(self.model.size, np.nan))
            if definite(hessian := sparse.csr_array(qp.hessian[0]), _CONCAVE):
                return ConvexSolver(hessian, qp.matrix[0], self._units).solve(qp.q[0], qp.lower[0], qp.upper[0])
        bound = self.model.bind(case)
        solver, q = self._on_straight_rows
        first = solver.solve(q(bound)[0][0], *(side[0] for side in self._sides(bound)))
        if self.convex_quadratic or first.status == Status.INFEASIBLE:
            return first
        return self._descent.first(case, first.x)

    def solve_from(self, case: Cases, start: Floats) -> Optimum:
        """The local optimum that descent from `start` reaches."""
        return (self._conic or self._descent).solve(case, start)

    def polish(self, case: Cases, x: Floats) -> Optimum:
        """The local optimum right beside `x`. This is quick, and may fail where `solve_from` does not."""
        return self._conic.solve(case, x) if self._conic else self._descent.polish(case, x)

    def nearest_on_face(self, case: Cases, optimum: Optimum, target: Floats, weights: Floats) -> Optimum:
        """The point of the optimal set that is nearest to `target`, with each entry's distance times its weight."""
        if self._conic:
            return self._conic.nearest_optimum(case, optimum, target, weights)
        if optimum.face is None or self._quadratic is None:
            return optimum
        qp = self._quadratic.programs(case)
        rows = qp.matrix[0] @ optimum.face
        moved = np.abs(rows).max(axis=1) > 1e-6 * (np.abs(qp.matrix[0]) @ np.abs(optimum.face)).max(axis=1)
        values = qp.matrix[0] @ optimum.x
        lower = np.minimum(qp.lower[0] - values, 0.0)[moved]
        upper = np.maximum(qp.upper[0] - values, 0.0)[moved]
        seen = weights[:, None] * optimum.face
        step = ConvexSolver(seen.T @ seen, rows[moved]).solve(seen.T @ (weights * (optimum.x - target)), lower, upper)
        return Optimum(Status.CONVERGED, optimum.x + optimum.face @ step.x) if step.found else optimum
