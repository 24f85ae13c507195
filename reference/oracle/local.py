"""Local optima of smooth problems: SciPy's SLSQP, sharpened by Newton's method on the active rows."""

from __future__ import annotations

import warnings

import numpy as np
import scipy.linalg
from scipy.optimize import minimize, nnls

from optigate.graph.algebra import concatenate, lift, matvec
from optigate.graph.calculus import pull_back
from optigate.graph.nodes import Evaluator, Source
from optigate.problem.model import Cases, Model, finite, same_entries
from optigate.support.arrays import Bools, Floats
from optigate.support.matrices import independent_rows
from optigate.support.runs import Status

from .optimum import Optimum

_FAR = 1e9  # A search that ends out here has found no minimum.
_DESCENTS = 4  # Each but the first starts beside a saddle, or a corner that was no minimum.
_DIFFERENCE = 1e-7  # Of an entry, or of _SMALL_ENTRY: the step of a difference quotient.
_SMALL_ENTRY = 1e-2
_NEWTON_STEPS = 60  # Enough for a flat minimum, such as a sixth power's, where Newton's method is linear.
_STEEP = 1e30  # Stands in for an infinite slope.
# These are relative to the size of x.
_ACTIVE = 1e-8  # A row this near to its bound holds with equality.
_EXACT = 1e-11  # A Newton step that ends the search.
_SETTLED = 1e-6  # The longest last Newton step of a point that counts as an optimum.
_ESCAPE = 1e-2  # The step off a saddle.
_PROBE = 1e-5  # How far the objective must go on falling for a point not to be a minimum.
_NEGLIGIBLE = 1e-6  # Of the largest: a curvature or a multiplier that is negative only by round-off.


class LocalSolver:
    def __init__(self, model: Model) -> None:
        self.model = model
        rows = model.rows[np.diff(model.rows.matrix.indptr) > 0]
        product = matvec(rows.matrix, model.x)
        equal = rows.equal
        zero = [(product - rows.upper)[equal], model.curved[model.curved_equal]]
        negative = [
            (product - rows.upper)[~equal & finite(rows.upper)],
            (rows.lower - product)[~equal & finite(rows.lower)],
            model.curved[~model.curved_equal],
        ]
        gaps = concatenate([*zero, *negative])
        self._equal = np.arange(gaps.size) < sum(part.size for part in zero)
        self._weights = Source("parameter", " multipliers", gaps.size)
        normals = pull_back(gaps, model.x, self._weights) if gaps.size else lift(np.zeros(model.size))
        self._point = Evaluator(model.objective, model.slope, gaps)
        self._normals = Evaluator(normals)
        self._lagrangian = Evaluator(model.slope + normals)
        self._box = Evaluator(model.lower, model.upper, model.start)
        self._fixed = same_entries(model.lower, model.upper)

    def box(self, case: Cases) -> list[Floats]:
        """The lower bounds, upper bounds and start."""
        return [value[0] for value in self._box(self.model.bind(case))]

    def _at(self, case: Cases, x: Floats) -> list[Floats]:
        return [value[0] for value in self._point(self.model.bind(case, x))]

    def _jacobian(self, case: Cases, x: Floats) -> Floats:
        if not len(self._equal):
            return np.zeros((0, len(x)))
        return self._normals(self.model.bind(case, x) | {self._weights: np.eye(len(self._equal))})[0]

    def hessian(self, case: Cases, x: Floats, multipliers: Floats | None = None) -> Floats:
        """By differences of the gradient, taken inside the box."""
        lower, upper, _ = self.box(case)
        reach = np.diag(_DIFFERENCE * np.maximum(np.abs(x), _SMALL_ENTRY))
        ahead = np.minimum(x + reach, np.maximum(upper, x))
        behind = np.maximum(x - reach, np.minimum(lower, x))
        weights = np.zeros(len(self._equal)) if multipliers is None else multipliers
        slopes = self._lagrangian(self.model.bind(case, np.vstack([ahead, behind])) | {self._weights: weights})[0]
        with np.errstate(all="ignore"):
            rows = (slopes[: len(x)] - slopes[len(x) :]) / np.diagonal(ahead - behind)[:, None]
        rows = np.nan_to_num(rows, nan=0.0, posinf=0.0, neginf=0.0)
        return np.asarray((rows + rows.T) / 2)

    def solve(self, case: Cases, start: Floats) -> Optimum:
        """The local optimum that descent from `start` reaches."""
        lower, upper, _ = self.box(case)
        x = np.clip(start, lower, upper)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for _ in range(_DESCENTS):
                if not np.isfinite(np.concatenate([x, *self._at(case, x)])).all() or np.abs(x).max() > _FAR:
                    break
                x, escape = self._sharpen(case, self._descend(case, x, lower, upper), lower, upper)
                if escape is None:
                    return Optimum(Status.CONVERGED, x, local=True)
                x = np.clip(x + escape, lower, upper)
        return Optimum(Status.DIVERGED, x, local=True)

    def polish(self, case: Cases, x: Floats) -> Optimum:
        """The local optimum right beside `x`, by Newton's method alone. It is far quicker than `solve`, or fails."""
        lower, upper, _ = self.box(case)
        with np.errstate(all="ignore"):
            x, escape = self._sharpen(case, np.clip(x, lower, upper), lower, upper)
        return Optimum(Status.CONVERGED if escape is None else Status.DIVERGED, x, local=True)

    def _descend(self, case: Cases, start: Floats, lower: Floats, upper: Floats) -> Floats:
        _, slope, _ = self._at(case, start)
        size = np.maximum(np.abs(start), 1.0)
        curvature = np.maximum(np.abs(np.diagonal(self.hessian(case, start))), np.abs(slope) / size)
        curvature = np.where(curvature > 0, curvature, curvature.max() or 1.0)
        unit = float(np.median(curvature * size**2))
        scale = np.sqrt(unit / curvature)
        normals = self._jacobian(case, start) * scale
        lengths = np.linalg.norm(normals, axis=1)
        lengths[lengths == 0] = 1.0
        equal = np.flatnonzero(self._equal)
        if not self.model.curved.size or np.abs(normals[equal]).any(axis=1).all():
            equal = equal[independent_rows(normals[equal])]
        last: dict[bytes, list[Floats]] = {}

        def at(w: Floats) -> list[Floats]:
            if w.tobytes() not in last:
                last.clear()
                last[w.tobytes()] = self._at(case, w * scale)
            return last[w.tobytes()]

        def jacobian(w: Floats) -> Floats:
            return self._jacobian(case, w * scale) * scale if self.model.curved.size else normals

        constraints = [
            {
                "type": kind,
                "fun": lambda w, rows=rows: -(at(w)[2] / lengths)[rows],
                "jac": lambda w, rows=rows: -(jacobian(w) / lengths[:, None])[rows],
            }
            for kind, rows in (("eq", equal), ("ineq", np.flatnonzero(~self._equal)))
            if len(rows)
        ]
        found = minimize(
            lambda w: (np.nan_to_num(at(w)[0][0] / unit, nan=1e30), np.nan_to_num(at(w)[1] * scale / unit)),
            start / scale,
            jac=True,
            method="SLSQP",
            bounds=list(zip(lower / scale, upper / scale, strict=True)),
            constraints=constraints,
            options={"ftol": 1e-15, "maxiter": 500},
        )
        return np.asarray(np.clip(found.x * scale, lower, upper))

    def _sharpen(self, case: Cases, x: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats | None]:
        """Newton's method on the active rows. Also gives a way on, or None at a local minimum."""
        size = max(1.0, float(np.abs(x).max()))
        stay = np.zeros(len(x))
        shortest = np.inf
        best = x
        way_on = None
        signed = np.concatenate([~self._equal, ~self._fixed, ~self._fixed])
        for _ in range(_NEWTON_STEPS):
            _, slope, gaps = self._at(case, x)
            jacobian = self._jacobian(case, x)
            if not np.isfinite(np.concatenate([x, gaps, jacobian.ravel()])).all() or size > _FAR:
                return x, stay
            normals = np.vstack([jacobian, np.eye(len(x)), -np.eye(len(x))])
            lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
            gaps = np.concatenate([gaps, x - upper, lower - x]) / lengths
            active = (gaps > -_ACTIVE * size) | ~signed
            normals = (normals / lengths[:, None])[active]
            slope = np.nan_to_num(slope, posinf=_STEEP, neginf=-_STEEP)
            multipliers = np.zeros(len(gaps))
            multipliers[active] = np.linalg.lstsq(normals.T, -slope, rcond=1e-12)[0]
            free = scipy.linalg.null_space(normals, 1e-10) if active.any() else np.eye(len(x))
            hessian = self.hessian(case, x, (multipliers / lengths)[: len(jacobian)])
            back = np.linalg.lstsq(normals, -gaps[active], rcond=1e-12)[0]
            values, vectors = np.linalg.eigh(free.T @ hessian @ free)
            steep = np.abs(values).max(initial=0.0)
            if len(values) and values[0] < -_NEGLIGIBLE * steep - 1e-12:
                return x, _ESCAPE * size * free @ vectors[:, 0]
            descent = vectors.T @ free.T @ (slope + hessian @ back)
            floor = max(1e-15 * steep, 1e-9 * float(np.abs(slope).max()) / size, 1e-300)
            move = back - free @ vectors @ (descent / np.maximum(values, floor))
            if (length := float(np.abs(move).max())) >= shortest:
                break
            shortest = length
            best = x
            if np.abs(normals @ back + gaps[active]).max(initial=0.0) > _SETTLED * size:  # The rows contradict.
                way_on = stay
            elif length < _SETTLED * size and (multipliers[signed] < -_NEGLIGIBLE * np.abs(slope).max()).any():
                way_on = self._way_inside(case, x, slope, normals, signed[active])
            else:
                way_on = None
            if length < _EXACT * size:
                break
            x = np.clip(x + move, lower, upper)
        return best, way_on if shortest < _SETTLED * size else stay

    def _way_inside(self, case: Cases, x: Floats, slope: Floats, normals: Floats, signed: Bools) -> Floats | None:
        """A feasible step downhill, if no multipliers of the right signs balance the slope on the active `normals`."""
        cone = np.vstack([normals, -normals[~signed]]).T
        try:
            downhill = -slope - cone @ nnls(cone, -slope)[0]
        except RuntimeError:
            return np.zeros(len(x))
        if np.abs(downhill).max() <= _NEGLIGIBLE * np.abs(slope).max():
            return None
        step = _PROBE * max(1.0, float(np.abs(x).max())) * downhill / np.abs(downhill).max()
        return step if self._at(case, x + step)[1] @ step < 0 else None
