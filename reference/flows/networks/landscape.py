"""What is known about a model at compile time, and the scalings that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from optigate.graph.algebra import lift, matvec
from optigate.graph.calculus import is_affine
from optigate.graph.nodes import Evaluator, Linear, Node, evaluate, ordered
from optigate.problem.model import Cases, Model, Rows, count, pick
from optigate.problem.presolve import log_objective, rescale, tidy, with_slack
from optigate.reference.oracle.local import LocalSolver
from optigate.reference.oracle.units import own_units
from optigate.support.arrays import Floats, Sparse, power_of_two
from optigate.support.matrices import cleaned, equilibrate, independent_rows, norm, row_norms

SCALINGS = ("none", "rows", "curvature", "ruiz")
_DIFFERENCE = 1e-6  # The step of a difference quotient.
_DENSE_ROWS = 64  # Up to this many equalities are made orthonormal, which fills them in.


@dataclass(frozen=True, eq=False)
class Landscape:
    """A model with typical cases and their optima, one row each, and the `tolerance` of its design.

    `sizes` has the magnitude of each entry's variable. `answer_bounds` are the outputs' declared bounds.
    """

    model: Model
    cases: Cases
    optima: Floats
    convex_quadratic: bool
    tolerance: float = 1e-3
    sizes: Floats | None = None
    answer_bounds: tuple[Node, Node] | None = None

    @cached_property
    def hessians(self) -> list[Sparse]:
        """At a few of the optima. Kinks have none."""
        if self.model.quadratic:
            return [self.model.quadratic[0]]
        solver = LocalSolver(self.model.without_corners)
        chosen = range(min(count(self.cases), 4))
        return [sparse.csr_array(solver.hessian(pick(self.cases, i), self.optima[i])) for i in chosen]

    @cached_property
    def starts(self) -> Floats:
        return np.broadcast_to(evaluate(self.model.start, self.model.bind(self.cases)), self.optima.shape)

    @cached_property
    def distance(self) -> float:
        """How far a state travels."""
        return float(np.linalg.norm(self.optima - self.starts, axis=1).max()) or 1.0

    @cached_property
    def gradient_norm(self) -> float:
        """The length of the gradient at the optimum, which the constraints must balance."""
        slopes = evaluate(self.model.slope, self.model.bind(self.cases, self.optima))
        return float(np.linalg.norm(np.nan_to_num(slopes, posinf=0, neginf=0), axis=1).max())

    @cached_property
    def stiffness(self) -> float:
        """Gradient per unit of distance: the scale of one over a good step."""
        return max(*map(norm, self.hessians), self.gradient_norm / self.distance) or 1.0

    @cached_property
    def least_curvature(self) -> float:
        """The least curvature along the equalities, which sets the slowest motion; at least 1/64 of the stiffness."""
        free = scipy.linalg.null_space(self.model.rows.matrix[self.model.rows.equal].toarray())
        least = min(np.linalg.eigvalsh(free.T @ (hessian @ free)).min(initial=np.inf) for hessian in self.hessians)
        return float(np.clip(least, self.stiffness / 64, self.stiffness))

    @cached_property
    def _curved_jacobian(self) -> Floats:
        """At the first optimum, by differences."""
        model = self.model
        points = self.optima[0] + _DIFFERENCE * np.vstack([np.zeros(model.size), np.eye(model.size)])
        values = evaluate(model.curved, model.bind(pick(self.cases, 0), points))
        return np.asarray((values[1:] - values[0]).T / _DIFFERENCE)

    @cached_property
    def row_norm(self) -> float:
        """The norm of the Jacobian of all rows."""
        matrix = self.model.rows.matrix
        if self.model.curved.size:
            matrix = sparse.vstack([matrix, sparse.csr_array(self._curved_jacobian)])
        return norm(matrix) or 1.0

    def activity(self, rows: Rows) -> Floats:
        """For each row, the share of the cases in which it holds with equality at the optimum."""
        lower, upper = Evaluator(rows.lower, rows.upper)(self.model.bind(self.cases))
        values = (rows.matrix @ self.optima.T).T
        near = 1e-7 * row_norms(rows.matrix) * np.maximum(np.abs(self.optima).max(axis=1, keepdims=True), 1.0)
        return np.asarray(((values - lower < near) | (upper - values < near)).mean(axis=0))

    def in_own_units(self) -> Landscape:
        """The same problem, with each variable and row that is far from one in size brought there by a power of two."""
        land = self
        if self.sizes is not None and ((units := own_units(self.sizes)) != 1).any():
            model = rescale(self.model, units, lift(np.zeros(len(units))))
            land = replace(self, model=model, optima=self.optima / units, sizes=self.sizes / units)
        model = land.model
        straight = own_units(row_norms(model.rows.matrix))
        curved = np.ones(model.curved.size)
        if model.curved.size and not model.nonsmooth and is_affine(model.curved, model.x):
            curved = own_units(np.linalg.norm(land._curved_jacobian, axis=1))
        if land is self and (straight == 1).all() and (curved == 1).all():
            return self
        model = replace(model, rows=model.rows.scaled(1 / straight), curved=model.curved * (1 / curved))
        return replace(land, model=with_slack(model))

    def scaled(self, scaling: str) -> Landscape:
        """The same problem in better units. `none` leaves it as it was written."""
        if scaling == "none":
            return self
        plain = replace(self, model=tidy(log_objective(self.model)))
        model = plain.model
        scale = np.ones(model.size)
        weights = None
        if scaling == "curvature":
            scale = plain._curvature_scale()
        elif scaling == "ruiz":
            scale, weights = equilibrate(plain.hessians[0] / plain.stiffness, model.rows.matrix)
        free = not model.bounded.any() and not model.quadratic
        if free and scaling == "curvature":
            scale = _sharpened(scale, model)
        else:
            scale = power_of_two(scale / np.exp(np.log(scale).mean()))
        model = rescale(model, scale, model.start if free else lift(np.zeros(model.size)))
        if weights is None:
            rows = _orthonormal(model.rows.scaled(power_of_two(1 / row_norms(model.rows.matrix))))
        else:
            rows = model.rows.scaled(power_of_two(weights))
        optima = (self.optima - (plain.starts if free else 0.0)) / scale
        return replace(self, model=replace(model, rows=rows), optima=optima)

    def _curvature_scale(self) -> Floats:
        """Units in which each variable has the curvature of w², at the optimum or, if sharper, the start."""
        curvature = np.max([np.abs(hessian.diagonal()) for hessian in self.hessians], axis=0)
        if not self.model.quadratic:
            solver = LocalSolver(self.model.without_corners)
            first = np.abs(np.diagonal(solver.hessian(pick(self.cases, 0), self.starts[0])))
            if (first >= curvature * (1 - 1e-4)).all() and (first <= 1e3 * curvature).sum() * 2 > len(first):
                curvature = first
        reach = np.maximum(np.abs(self.optima - self.starts).max(axis=0), 0.1 * self.distance)
        flat = curvature <= 1e-9 * max(curvature.max(), self.stiffness)
        fallback = max(self.gradient_norm, 1e-3 * self.stiffness * self.distance) * self.distance / reach**2
        return np.asarray(np.sqrt(2 / np.where(flat, fallback, curvature)))


def _sharpened(scale: Floats, model: Model) -> Floats:
    """Measured units that nearly cancel the objective's own weights, made to cancel them exactly."""
    for node in ordered([model.objective]):
        if isinstance(node, Linear) and model.x in node.operands and node.size == model.size:
            block = node.block(model.x)
            left = np.abs(block.diagonal()) * scale
            if block.nnz == model.size and left.min() > 0 and np.ptp(left) < 1e-6 * left[0]:
                whole = float(power_of_two(left[:1])[0])
                return np.asarray((whole if abs(whole / left[0] - 1) < 1e-6 else left[0]) / np.abs(block.diagonal()))
    return scale


def _orthonormal(rows: Rows) -> Rows:
    """The rows, with a few equalities replaced by an orthonormal basis of theirs."""
    if not 1 < rows.equal.sum() <= _DENSE_ROWS:
        return rows
    equal = rows[rows.equal]
    kept = equal[independent_rows(equal.matrix.toarray())]
    mix = np.linalg.inv(np.linalg.cholesky((kept.matrix @ kept.matrix.T).toarray()))
    target = matvec(cleaned(mix), kept.upper)
    return Rows(sparse.csr_array(cleaned(mix @ kept.matrix)), target, target) + rows[~rows.equal]
