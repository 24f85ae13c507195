"""Optima of problems with cones or kinks, from Clarabel's interior-point method, which projects on nothing.

A convex quadratic objective with linear functions in its cones takes one solve. Any other problem is solved as a
sequence of those, each a model of it around the point so far. Every answer is then checked on the problem as it was
written, so a fault in the conic form cannot pass for an optimum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import clarabel
import numpy as np
from scipy import sparse

from optigate.graph.calculus import gradient, is_affine, pull_back, split_affine
from optigate.graph.nodes import Evaluator, Node, Source
from optigate.problem.conic import conic_form
from optigate.problem.model import Cases, Model
from optigate.support.arrays import Floats, Sparse
from optigate.support.errors import OptigateError
from optigate.support.matrices import definite
from optigate.support.runs import Status

from .optimum import Optimum
from .standard_cones import StandardCones
from .units import small_units

MOST_VARIABLES = 2000  # With those that the cones and kinks add. Jacobians and the test of uniqueness are dense.

_ASKED = (1e-12, 1e-10, 1e-8)  # Clarabel's tolerances, in turn. It often stalls just short of the first.
_RESIDUAL = 1e-8  # The most that an accepted solve leaves of the optimality conditions, relatively.
_AGREEMENT = 1e-6  # The relative violation and difference in cost that the problem as written may show.
_CONVEX = 1e-9  # An eigenvalue this far below zero, beside the largest, is round-off.
_NULL = 1e-12  # A direction with this little curvature, beside the largest, is free.
_MOVED = 1e-4  # An entry of a free direction that is smaller is the error of the solve.
_TIGHT = 1e-7  # A function below this binds, whatever its multiplier.

_PULL = 1e-5  # Of the cost: what a unit of weighted distance costs in the search for the nearest optimum.

_MOST_MODELS = 200
_SETTLED = 1e-7  # The relative move that ends a sequence of models.
_NEWTON = 1e-4  # A relative move this small is taken whole: the merit cannot judge it on a curved constraint.
_DIFFERENCE = 1e-6  # The relative step for a Hessian by differences.
_LEAST_CURVATURE = 1e-6  # Of a model, beside its largest, so that it has a minimum.
_HALVINGS = 30


def is_conic(model: Model) -> bool:
    """Whether the problem has kinks or cones, or is a convex quadratic program with quadratic inequalities."""
    return model.nonsmooth or (bool(conic_form(model).terms) and _quadratic(StandardCones.of(conic_form(model))))


def _quadratic(standard: StandardCones) -> bool:
    """Whether the objective is quadratic, not known to be nonconvex, and all functions are linear."""
    slope = gradient(standard.objective, standard.y)
    if not is_affine(standard.functions, standard.y) or not is_affine(slope, standard.y):
        return False
    hessian = split_affine(slope, standard.y)
    return hessian is None or definite(hessian[0], -_CONVEX)


@dataclass(frozen=True, eq=False)
class _Move:
    """The optimum of a model, as a move from its centre, with the functions' `values` and `multipliers` there."""

    status: Status
    move: Floats
    values: Floats
    multipliers: Floats


class ConicSolver:
    """`convex` says whether one solve gives the global optimum."""

    def __init__(self, model: Model) -> None:
        self.model = model
        form = conic_form(model)
        self._standard = standard = StandardCones.of(form)
        y = standard.y
        if y.size > MOST_VARIABLES:
            raise OptigateError(
                f"a problem with cones or kinks is limited to {MOST_VARIABLES:,} variables, with one for each "
                f"kink; this one has {y.size:,}"
            )
        self.convex = _quadratic(standard)
        slope = gradient(standard.objective, y)
        self._multipliers = Source("parameter", "multipliers of the cones", standard.functions.size)
        normals = pull_back(standard.functions, y, self._multipliers)
        self._point = Evaluator(standard.objective, slope, standard.functions, form.conditions)
        self._normals = Evaluator(normals)
        self._lagrangian = Evaluator(slope - normals)
        self._start = Evaluator(model.start)
        self._completion = Evaluator(form.completion)
        self._fixed_hessian = _constant_matrix(slope, y) if self.convex else None
        self._fixed_jacobian = _constant_matrix(standard.functions, y)
        self._units = np.ones(y.size)  # Of the variables, so that a microsecond weighs as much as an ampere.
        self._units[: model.size] = small_units(model)
        self._cones = [clarabel.ZeroConeT(standard.zeros), clarabel.NonnegativeConeT(standard.positives)]
        self._cones += [clarabel.SecondOrderConeT(width) for width in standard.widths]
        first = standard.zeros + standard.positives
        self._cone_rows = np.split(np.arange(first, standard.functions.size), np.cumsum(standard.widths))[:-1]

    def solve(self, case: Cases, start: Floats | None = None) -> Optimum:
        """The optimum of one case. Unless the problem is `convex`, it is the one that descent from `start` reaches."""
        known = self.model.bind(case)
        y = np.zeros(self._standard.y.size)
        _, slope, values, conditions = self._at(known, y)
        if (conditions < 0).any():
            return Optimum(Status.INFEASIBLE, y[: self.model.size])
        hessian = self._hessian(known, y, np.zeros(len(values))) if self.convex else None
        if hessian is None or (self._fixed_hessian is None and not _semidefinite(hessian)):
            return replace(self._descend(case, self._start(known)[0][0] if start is None else start), local=True)
        jacobian = self._jacobian(known, y)
        found = self._solve_model(hessian, slope, jacobian, values)
        if found.status != Status.CONVERGED:
            return Optimum(found.status, found.move[: self.model.size])
        face = None if self._always_unique else self._face(hessian, self._binding(jacobian, found))
        return replace(self._checked(case, found.move), unique=face is None, face=face)

    def nearest_optimum(self, case: Cases, optimum: Optimum, target: Floats, weights: Floats) -> Optimum:
        """Of the optima of a `convex` case, the one nearest `target`, with each entry's distance times its weight.

        A slight pull towards the target chooses among them, and is too weak to leave them by a tolerance.
        """
        known = self.model.bind(case)
        y = np.zeros(self._standard.y.size)
        _, slope, values, _ = self._at(known, y)
        cost = max(1.0, abs(float(self.model.measure(case, optimum.x[None])[0][0])))
        added = (0, len(y) - len(target))
        pull = np.pad(_PULL * cost * weights**2, added)
        hessian = self._hessian(known, y, np.zeros(len(values))) + np.diag(pull)
        found = self._solve_model(hessian, slope - pull * np.pad(target, added), self._jacobian(known, y), values)
        return Optimum(found.status, found.move[: self.model.size]) if found.status == Status.CONVERGED else optimum

    def _at(self, known: dict[Source, Floats], y: Floats) -> list[Floats]:
        """The objective, its slope, the functions and the conditions."""
        return [value[0] for value in self._point(known | {self._standard.y: y})]

    def _jacobian(self, known: dict[Source, Floats], y: Floats) -> Floats:
        if self._fixed_jacobian is not None:
            return self._fixed_jacobian
        return self._normals(known | {self._standard.y: y, self._multipliers: np.eye(self._multipliers.size)})[0]

    def _hessian(self, known: dict[Source, Floats], y: Floats, multipliers: Floats) -> Floats:
        """That of the Lagrangian, by forward differences. They are exact for a quadratic, which takes long ones."""
        if self._fixed_hessian is not None:
            return self._fixed_hessian
        steps = self._units * (1.0 if self.convex else _DIFFERENCE * np.maximum(np.abs(y), 1.0))
        points = np.vstack([y, y + np.diag(steps)])
        slopes = self._lagrangian(known | {self._standard.y: points, self._multipliers: multipliers})[0]
        with np.errstate(all="ignore"):
            rows = np.nan_to_num((slopes[1:] - slopes[0]) / steps[:, None], posinf=0.0, neginf=0.0)
        return np.asarray((rows + rows.T) / 2)

    def _for_clarabel(self, hessian: Floats, jacobian: Floats) -> tuple[Sparse, Sparse]:
        units = self._units
        return sparse.csc_matrix(np.triu(hessian * np.outer(units, units))), sparse.csc_matrix(-jacobian * units)

    @cached_property
    def _fixed_matrices(self) -> tuple[Sparse, Sparse] | None:
        if self._fixed_hessian is None or self._fixed_jacobian is None:
            return None
        return self._for_clarabel(self._fixed_hessian, self._fixed_jacobian)

    def _solve_model(self, hessian: Floats, slope: Floats, jacobian: Floats, values: Floats) -> _Move:
        """Minimises ½d'·hessian·d + slope'd with values + jacobian·d in the cones."""
        fixed = self._fixed_matrices if hessian is self._fixed_hessian else None
        triangle, matrix = fixed or self._for_clarabel(hessian, jacobian)
        slope = slope * self._units
        size = min(max(np.abs(triangle.data).max(initial=0.0), np.abs(slope).max()), 1.0) or 1.0
        if size < 1:  # Clarabel's tolerances are absolute for a small objective.
            triangle, slope = triangle / size, slope / size
        status = Status.DIVERGED
        for asked in _ASKED:
            settings = clarabel.DefaultSettings()
            settings.verbose = False
            settings.max_threads = 1
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = asked
            found = clarabel.DefaultSolver(triangle, slope, matrix, values, self._cones, settings).solve()
            gap = abs(found.obj_val - found.obj_val_dual) / max(1.0, abs(found.obj_val))
            verdicts = {"PrimalInfeasible": Status.INFEASIBLE, "DualInfeasible": Status.UNBOUNDED}
            accurate = gap <= _RESIDUAL and found.r_prim <= _RESIDUAL and found.r_dual <= _RESIDUAL
            status = verdicts.get(str(found.status), Status.CONVERGED if accurate else Status.DIVERGED)
            if status != Status.DIVERGED:
                break
        if status == Status.UNBOUNDED and slope.any():  # It is so only if some point is feasible.
            feasible = self._solve_model(hessian, 0 * slope, jacobian, values).status == Status.CONVERGED
            status = Status.UNBOUNDED if feasible else Status.INFEASIBLE
        return _Move(status, np.array(found.x) * self._units, np.array(found.s), np.array(found.z) * size)

    def _descend(self, case: Cases, start: Floats) -> Optimum:
        """Sequential conic programming, with a line search on the objective plus a multiple of the violation."""
        known = self.model.bind(case)
        completed = self._completion(self.model.bind(case, start))[0][0]
        y = np.concatenate([completed, np.zeros(self._standard.y.size - len(completed))])
        multipliers = np.zeros(self._multipliers.size)
        price = 0.0
        for _ in range(_MOST_MODELS):
            _, slope, values, _ = self._at(known, y)
            jacobian = self._jacobian(known, y)
            if not all(np.isfinite(part).all() for part in (slope, values, jacobian)):
                break
            size = max(1.0, float(np.abs(y).max()))
            hessian = _convexified(self._hessian(known, y, multipliers), float(np.abs(slope).max()) / size)
            found = self._solve_model(hessian, slope, jacobian, values)
            if found.status == Status.INFEASIBLE and is_affine(self._standard.functions, self._standard.y):
                return Optimum(Status.INFEASIBLE, start)
            if found.status != Status.CONVERGED:
                break
            length = float(np.abs(found.move).max()) / size
            if length < _SETTLED:
                return self._checked(case, y + found.move)
            multipliers = found.multipliers
            price = max(price, 2 * float(np.abs(multipliers).max(initial=0.0)))
            share = 1.0
            for _ in range(_HALVINGS if length > _NEWTON else 0):
                if self._merit(known, y + share * found.move, price) < self._merit(known, y, price):
                    break
                share /= 2
            y = y + share * found.move
        return Optimum(Status.DIVERGED, y[: self.model.size])

    def _merit(self, known: dict[Source, Floats], y: Floats, price: float) -> float:
        objective, _, values, _ = self._at(known, y)
        zeros = self._standard.zeros
        inside = [values[rows[0]] - np.linalg.norm(values[rows[1:]]) for rows in self._cone_rows]
        margins = np.concatenate([-np.abs(values[:zeros]), values[zeros : zeros + self._standard.positives], inside])
        return float(objective[0] - price * np.minimum(margins, 0.0).sum())

    def _checked(self, case: Cases, y: Floats) -> Optimum:
        """The optimum, if the problem as written agrees that it is feasible and has this cost."""
        x = y[: self.model.size]
        objective, _, values, _ = self._at(self.model.bind(case), y)
        written, violation = self.model.measure(case, x[None])
        size = max(1.0, float(np.abs(values).max(initial=0.0)), float(np.abs(y).max()))
        same_cost = abs(written[0] - objective[0]) <= _AGREEMENT * max(size, abs(objective[0]))
        agrees = same_cost and violation[0] <= _AGREEMENT * size**2
        return Optimum(Status.CONVERGED if agrees else Status.DIVERGED, x)

    @cached_property
    def _always_unique(self) -> bool:
        if self._fixed_hessian is None or self._fixed_jacobian is None:
            return False
        return self._face(self._fixed_hessian, self._fixed_jacobian[: self._standard.zeros]) is None

    def _binding(self, jacobian: Floats, found: _Move) -> Floats:
        """The rows that no optimum can leave. An interior-point method ends inside the set of optima, so these are
        the tight ones, all those of a cone at its apex, and those across the ray of a cone on its boundary."""
        zeros = self._standard.zeros
        plain = np.arange(zeros + self._standard.positives)
        tight = (plain < zeros) | (found.values[plain] < np.maximum(found.multipliers[plain], _TIGHT))
        binding = [jacobian[plain[tight]]]
        for rows in self._cone_rows:
            s, z = found.values[rows], found.multipliers[rows]
            s_length, z_length = np.linalg.norm(s[1:]), np.linalg.norm(z[1:])
            if s[0] + s_length < max(z[0] - z_length, _TIGHT):
                binding.append(jacobian[rows])
            elif s[0] - s_length < max(z[0] + z_length, _TIGHT):
                binding.append(jacobian[rows] - np.outer(s, s @ jacobian[rows]) / (s @ s))
        return np.vstack(binding)

    def _face(self, hessian: Floats, binding: Floats) -> Floats | None:
        """As columns, the moves of the model's variables that meet no curvature and no `binding` row, if any."""
        hessian = hessian * np.outer(self._units, self._units)
        binding = binding * self._units
        lengths = np.linalg.norm(binding, axis=1, keepdims=True)
        binding = binding / np.maximum(lengths, _CONVEX * lengths.max(initial=0.0) or 1.0)
        values, vectors = np.linalg.eigh(hessian / (np.abs(hessian).max() or 1.0) + binding.T @ binding)
        free = vectors[:, values < _NULL * max(values[-1], 1.0)]
        face = (np.where(np.abs(free) > _MOVED, free, 0.0) * self._units[:, None])[: self.model.size]
        return face if face.any() else None


def _constant_matrix(node: Node, y: Source) -> Floats | None:
    affine = split_affine(node, y)
    return None if affine is None else np.asarray(affine[0].toarray())


def _semidefinite(hessian: Floats) -> bool:
    values = np.linalg.eigvalsh(hessian)
    return bool(values[0] >= -_CONVEX * abs(values[-1]))


def _convexified(hessian: Floats, slope_per_distance: float) -> Floats:
    """The Hessian with each eigenvalue made positive."""
    values, vectors = np.linalg.eigh(hessian)
    values = np.abs(values)
    least = _LEAST_CURVATURE * (max(values.max(), slope_per_distance) or 1.0)
    return np.asarray((vectors * np.maximum(values, least)) @ vectors.T)
