"""The point of a polyhedron nearest the origin, which every strictly convex QP comes to.

DAQP finds it, and the optimality conditions are checked here. What fails the check goes to a second exact method,
non-negative least squares (Lawson and Hanson 1974), which also gives the certificate that a polyhedron is empty.
"""

from __future__ import annotations

import daqp
import numpy as np
from scipy.optimize import nnls

from optigate.support.arrays import Bools, Floats, Ints
from optigate.support.runs import Status

_NO_BOUND = 1e30  # DAQP's infinity.
_DAQP_TOLERANCE = 1e-11
_TOLERANCE = 1e-9  # On each condition; the caller scales the largest violation at the origin to one.
_ROUND_OFF = 1e-12  # Of the size of the point, or of its multipliers.
_EMPTY_WITHIN = 1e8  # A polyhedron counts as empty if it provably has no point this near.


def nearest_points(rows: Floats, lower: Floats, upper: Floats) -> tuple[Ints, Floats]:
    """For each case, the status and the least u with lower <= rows·u <= upper.

    `rows` is (case, row, entry), with one case if all share it. Each row has unit length, or is zero and unbounded.
    """
    number = len(lower)
    size = rows.shape[2]
    points = np.zeros((number, size))
    multipliers = np.zeros(lower.shape)
    each = np.broadcast_to(rows, (number, *rows.shape[1:]))
    low = np.ascontiguousarray(np.maximum(lower, -_NO_BOUND))
    high = np.ascontiguousarray(np.minimum(upper, _NO_BOUND))
    identity = np.eye(size)
    origin = np.zeros(size)
    for case in np.flatnonzero(((lower > 0) | (upper < 0)).any(axis=1)):
        matrix = np.array(each[case], order="C")
        point, _, flag, info = daqp.solve(identity, origin, matrix, high[case], low[case], primal_tol=_DAQP_TOLERANCE)
        if flag > 0:
            points[case] = point
            multipliers[case] = info["lam"]
    status = np.full(number, Status.CONVERGED, dtype=np.int64)
    for case in np.flatnonzero(~is_optimal(rows, lower, upper, points, multipliers)):
        status[case], points[case] = _by_least_squares(each[case], lower[case], upper[case])
    return status, points


def is_optimal(rows: Floats, lower: Floats, upper: Floats, points: Floats, multipliers: Floats) -> Bools:
    """The Karush-Kuhn-Tucker conditions for each case. A multiplier is positive at an upper bound."""
    values = (rows @ points[..., None])[..., 0]
    margin = _TOLERANCE + _ROUND_OFF * np.abs(points).max(axis=1, keepdims=True)
    feasible = (values >= lower - margin) & (values <= upper + margin)
    tight = ((multipliers <= 0) | (values >= upper - margin)) & ((multipliers >= 0) | (values <= lower + margin))
    gradient = points + (multipliers[:, None, :] @ rows)[:, 0]
    stationary = np.abs(gradient) <= margin + _ROUND_OFF * np.abs(multipliers).max(axis=1, keepdims=True, initial=0.0)
    return np.asarray((feasible & tight).all(axis=1) & stationary.all(axis=1))


def _by_least_squares(rows: Floats, lower: Floats, upper: Floats) -> tuple[Status, Floats]:
    nowhere = np.zeros(rows.shape[1])
    limits = np.concatenate([lower, -upper])
    real = np.isfinite(limits)
    normals = np.vstack([rows, -rows])[real]  # Now normals·u >= limits.
    limits = limits[real]
    system = np.vstack([normals.T, limits])
    lengths = np.linalg.norm(system, axis=0)
    try:
        weights = nnls(system / lengths, np.append(nowhere, 1.0), maxiter=30 * len(limits))[0] / lengths
    except RuntimeError:
        return Status.DIVERGED, nowhere
    # Any feasible u has (normals'·weights)·u >= limits·weights (Farkas), which bounds its length from below.
    if limits @ weights > _EMPTY_WITHIN * np.linalg.norm(weights @ normals):
        return Status.INFEASIBLE, nowhere
    active = weights > 0
    point = np.linalg.lstsq(normals[active], limits[active], rcond=None)[0]
    multipliers = np.zeros(len(limits))
    multipliers[active] = -np.linalg.lstsq(normals[active].T, point, rcond=None)[0]
    open_above = np.full((1, len(limits)), np.inf)
    optimal = is_optimal(normals[None], limits[None], open_above, point[None], np.minimum(multipliers, 0)[None])
    return Status.CONVERGED if optimal[0] else Status.DIVERGED, point
