"""Exact optima of convex quadratic and linear programs, from Clarabel."""

from __future__ import annotations

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from optigate.reference.problem.presolve import MARGIN
from optigate.reference.support.arrays import Floats, Sparse
from optigate.reference.support.matrices import definite, row_norms
from optigate.reference.support.runs import Status


@dataclass(frozen=True, eq=False)
class Optimum:
    """`x` means something only where `status` is CONVERGED."""

    status: Status
    x: Floats
    unique: bool = True


class ConvexSolver:
    """Minimises ½x'Px + q'x with lower <= A·x <= upper, for any q and bounds."""

    def __init__(self, hessian: Sparse, matrix: Sparse) -> None:
        self._hessian, self._matrix = sparse.csr_array(hessian), sparse.csr_array(matrix)
        self._triangle = sparse.csc_matrix(sparse.triu(hessian))
        self._strict = definite(self._hessian, 1e-11)
        self._stacks: dict[bytes, Sparse] = {}

    def solve(self, q: Floats, lower: Floats, upper: Floats) -> Optimum:
        equal = lower == upper
        above, below = ~equal & (upper < 1e20), ~equal & (lower > -1e20)
        key = np.concatenate([equal, above, below]).tobytes()
        if key not in self._stacks:
            parts = [self._matrix[equal], self._matrix[above], -self._matrix[below]]
            self._stacks[key] = sparse.csc_matrix(sparse.vstack(parts))
        stacked, limits = self._stacks[key], np.concatenate([upper[equal], upper[above], -lower[below]])
        vacuous = (np.bincount(stacked.indices, minlength=len(limits)) == 0) & (np.abs(limits) < MARGIN)
        limits[vacuous] = np.flatnonzero(vacuous) >= equal.sum()  # 0 = 0 or 0 <= 1: both leave an interior.
        cones = [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(int(above.sum() + below.sum())),
        ]
        for accuracy in (1e-12, 1e-9, 1e-7):
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_threads = False, 1
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
            found = clarabel.DefaultSolver(self._triangle, q, stacked, limits, cones, settings).solve()
            if (verdict := str(found.status)) in ("Solved", "PrimalInfeasible", "DualInfeasible"):
                break
        x = np.array(found.x)
        if verdict == "DualInfeasible" and q.any():  # Unbounded only if some point is feasible.
            feasible = self.solve(np.zeros_like(q), lower, upper).status == Status.CONVERGED
            return Optimum(Status.UNBOUNDED if feasible else Status.INFEASIBLE, x)
        if verdict not in ("Solved", "AlmostSolved"):
            return Optimum(Status.INFEASIBLE if "PrimalInfeasible" in verdict else Status.DIVERGED, x)
        return Optimum(Status.CONVERGED, x, self._strict or self._pinned(stacked, found, int(equal.sum())))

    def _pinned(self, stacked: Sparse, found: clarabel.DefaultSolution, equalities: int) -> bool:
        """An interior-point method ends inside the optimal face, so only rows that always hold are tight."""
        slack, dual = np.array(found.s), np.array(found.z)
        tight = sparse.csr_array(stacked)[(slack < np.maximum(dual, 1e-7)) | (np.arange(len(slack)) < equalities)]
        tight = sparse.diags_array(1 / row_norms(tight)) @ tight
        return definite(self._hessian / max(abs(self._hessian).max(), 1e-300) + tight.T @ tight, 1e-13)
