"""Optima of convex quadratic and linear programs of any size and rank, from Clarabel."""

from __future__ import annotations

import clarabel
import numpy as np
from scipy import sparse

from optigate.problem.presolve import MARGIN
from optigate.support.arrays import Bools, Floats, Sparse, power_of_two
from optigate.support.matrices import definite, row_norms
from optigate.support.runs import Status

from .optimum import Optimum as Optimum

NO_BOUND = 1e20  # A bound from here on stands for none.
_ACCURACIES = (1e-12, 1e-10, 1e-9)  # Asked of Clarabel in turn; it cannot always reach the first.
_CHECKED_TO = 1e-8  # On each optimality condition, relative to its terms. Clarabel's own verdict is not taken.
_LEAST_CURVATURE = 1e-11
_TIGHT = 1e-7  # A row with less slack than this, or than its multiplier, holds with equality.
_FLAT = 1e-13  # An eigenvalue under this belongs to a direction along which the optimum can move.
_LARGEST_FACE = 2000  # Variables; the optimal set's directions come from a dense factorisation.


class ConvexSolver:
    """Minimises ½x'Px + q'x with lower <= A·x <= upper, for any q and bounds. `units` are the variables' sizes."""

    def __init__(self, hessian: Sparse, matrix: Sparse, units: Floats | None = None) -> None:
        self._units = np.ones(hessian.shape[0]) if units is None else units
        columns = sparse.diags_array(self._units)
        matrix = sparse.csr_array(matrix) @ columns
        self._lengths = power_of_two(row_norms(matrix))
        self._matrix = sparse.csr_array(sparse.diags_array(1 / self._lengths) @ matrix)
        self._hessian = sparse.csr_array(columns @ sparse.csr_array(hessian) @ columns)
        self._triangle = sparse.csc_matrix(sparse.triu(self._hessian))
        self._strict = definite(self._hessian, _LEAST_CURVATURE)
        self._stacks: dict[bytes, Sparse] = {}

    def _stacked(self, lower: Floats, upper: Floats) -> tuple[Sparse, Floats, int]:
        """(A, b, e): the first e rows of A·x equal b, and the rest are at most b."""
        equal = lower == upper
        above = ~equal & (upper < NO_BOUND)
        below = ~equal & (lower > -NO_BOUND)
        key = np.concatenate([equal, above, below]).tobytes()
        if key not in self._stacks:
            parts = [self._matrix[equal], self._matrix[above], -self._matrix[below]]
            self._stacks[key] = sparse.csc_matrix(sparse.vstack(parts))
        stacked = self._stacks[key]
        lower = lower / self._lengths
        upper = upper / self._lengths
        limits = np.concatenate([upper[equal], upper[above], -lower[below]])
        vacuous = (np.bincount(stacked.indices, minlength=len(limits)) == 0) & (np.abs(limits) < MARGIN)
        limits[vacuous] = np.flatnonzero(vacuous) >= equal.sum()  # 0 = 0 or 0 <= 1: both leave an interior.
        return stacked, limits, int(equal.sum())

    def solve(self, q: Floats, lower: Floats, upper: Floats) -> Optimum:
        stacked, limits, equalities = self._stacked(lower, upper)
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(limits) - equalities)]
        q = q * self._units
        largest = max(np.abs(q).max(), np.abs(self._triangle.data).max(initial=0.0))
        gain = 1 / largest if 0 < largest < 1 else 1.0  # Clarabel's tolerances are absolute below one.
        for accuracy in _ACCURACIES:
            settings = clarabel.DefaultSettings()
            settings.verbose = False
            settings.max_threads = 1
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
            found = clarabel.DefaultSolver(gain * self._triangle, gain * q, stacked, limits, cones, settings).solve()
            x = np.array(found.x)
            multipliers = np.array(found.z)
            verdict = str(found.status)
            if verdict == "PrimalInfeasible":
                return Optimum(Status.INFEASIBLE, x * self._units)
            if verdict == "DualInfeasible" and q.any():  # Unbounded only if some point is feasible.
                status = self.solve(np.zeros_like(q), lower, upper).status
                return Optimum(Status.UNBOUNDED if status == Status.CONVERGED else status, x * self._units)
            slack = limits - stacked @ x
            if _is_optimal(x, gain * (self._hessian @ x), gain * q, stacked, slack, multipliers, equalities):
                tight = (slack < np.maximum(multipliers, _TIGHT)) | (np.arange(len(slack)) < equalities)
                return self._with_face(x, stacked, tight)
        return Optimum(Status.DIVERGED, x * self._units)

    def _with_face(self, x: Floats, stacked: Sparse, tight: Bools) -> Optimum:
        """An interior-point method ends inside the optimal set, so only rows that hold all over it are `tight`."""
        x = x * self._units
        if self._strict:
            return Optimum(Status.CONVERGED, x)
        rows = sparse.csr_array(stacked)[tight]
        stiffness = self._hessian / (abs(self._hessian).max() or 1.0) + rows.T @ rows
        if definite(stiffness, _FLAT):
            return Optimum(Status.CONVERGED, x)
        if len(x) > _LARGEST_FACE:
            return Optimum(Status.CONVERGED, x, unique=False)
        diagonal = stiffness.diagonal()
        scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        values, vectors = np.linalg.eigh(scale[:, None] * stiffness.toarray() * scale)
        flat = vectors[:, values <= max(_FLAT, values[0])]
        flat[np.abs(flat) < np.sqrt(_FLAT)] = 0.0
        return Optimum(Status.CONVERGED, x, unique=False, face=(self._units * scale)[:, None] * flat)


def _is_optimal(
    x: Floats, curvature: Floats, q: Floats, rows: Sparse, slack: Floats, multipliers: Floats, equalities: int
) -> bool:
    """The Karush-Kuhn-Tucker conditions, where `curvature` is P·x and the first rows are equalities."""
    forces = rows.T @ multipliers
    violation = max(np.abs(slack[:equalities]).max(initial=0.0), -slack[equalities:].min(initial=0.0))
    gradient = np.abs(curvature + q + forces).max()
    with np.errstate(over="ignore"):  # A solver that failed may leave any numbers.
        gap = np.abs(multipliers[equalities:] * slack[equalities:]).sum()
    return bool(
        violation <= _CHECKED_TO * max(1.0, np.abs(x).max())
        and gradient <= _CHECKED_TO * max(1.0, np.abs([curvature, q, forces]).max())
        and gap <= _CHECKED_TO * max(1.0, abs(float(x @ curvature)), abs(float(x @ q)))
        and multipliers[equalities:].min(initial=0.0) >= 0
    )
