"""The true optimum of each case, from solvers that share nothing with the networks, and errors against it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from optigate.reference.graph.calculus import is_affine
from optigate.reference.graph.nodes import Evaluator
from optigate.reference.problem.model import Cases, Model, count, pick
from optigate.reference.problem.presolve import box_rows, log_objective
from optigate.reference.support import limits
from optigate.reference.support.arrays import Floats
from optigate.reference.support.errors import OptigateError
from optigate.reference.support.matrices import definite
from optigate.reference.support.runs import Status

from .convex import ConvexSolver, Optimum
from .local import LocalSolver
from .structure import linear_ratio

_STARTS = 6


class Oracle:
    """A problem that is not a convex QP may have several local optima; each case keeps those found so far."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._rows = box_rows(model) + model.rows
        self._sides = Evaluator(self._rows.lower, self._rows.upper)
        self._known: dict[bytes, list[Optimum]] = {}
        self._tables: dict[bytes, Floats | None] = {}
        self.convex_quadratic = model.quadratic is not None and definite(model.quadratic[0], -1e-9)
        if not self.convex_quadratic and model.size > limits.NONLINEAR_VARIABLES:
            kind = "nonconvex" if model.quadratic else "not a convex quadratic"
            raise OptigateError(
                f"the objective is {kind}, and such problems are limited to {limits.NONLINEAR_VARIABLES} "
                f"variables; this one has {model.size:,}"
            )

    @cached_property
    def local(self) -> LocalSolver:
        return LocalSolver(log_objective(self.model))

    @cached_property
    def _convex(self) -> tuple[ConvexSolver, Evaluator]:
        """The problem itself, or else the search for the feasible point nearest the start."""
        if self.convex_quadratic and self.model.quadratic:
            hessian, q = self.model.quadratic
        else:
            hessian, q = sparse.eye_array(self.model.size), -self.model.start
        return ConvexSolver(hessian, self._rows.matrix), Evaluator(q)

    def _found(self, case: Cases) -> list[Optimum]:
        if (key := _key(case)) not in self._known:
            bound = self.model.bind(case)
            solver, q = self._convex
            first = solver.solve(q(bound)[0][0], *(side[0] for side in self._sides(bound)))
            if not self.convex_quadratic and first.status == Status.CONVERGED:
                feasible, first = first.x, self.local.solve(case, self.local.box(case)[2])
                if first.status != Status.CONVERGED or self._beyond_pole(case, first.x, feasible):
                    first = self.local.solve(case, feasible)
                for start in self._scatter(case, feasible) if first.status != Status.CONVERGED else ():
                    if (first := self.local.solve(case, start)).status == Status.CONVERGED:
                        break
            self._known[key] = [first]
        return self._known[key]

    @property
    def several_optima(self) -> bool:
        """Whether any case so far has shown more than one local optimum."""
        return any(len(found) > 1 for found in self._known.values())

    def _beyond_pole(self, case: Cases, x: Floats, feasible: Floats) -> bool:
        """Whether a descent ended above a feasible point, as it can when it starts across a pole."""
        values = self.model.measure(case, np.stack([x, feasible]))[0]
        return bool(values[0] > values[1] + 1e-9 * abs(values[1]))

    def _scatter(self, case: Cases, centre: Floats) -> Floats:
        lower, upper, _ = self.local.box(case)
        reach = np.maximum(np.abs(centre), 1.0)
        low, high = np.maximum(lower, centre - 2 * reach), np.minimum(upper, centre + 2 * reach)
        return np.random.default_rng(0).uniform(low, high, (_STARTS, len(centre)))

    def optimum(self, case: Cases) -> Optimum:
        """The optimum of one case; for a nonconvex problem, the one that descent from the start reaches."""
        return self._found(case)[0]

    def optima(self, cases: Cases) -> list[Optimum]:
        return [self.optimum(pick(cases, index)) for index in range(count(cases))]

    def nearest(self, case: Cases, x: Floats, radius: float) -> Optimum:
        """The optimum that `x` should be judged against; one within the relative `radius` ends the search."""
        known = self._found(case)
        if self.convex_quadratic or known[0].status == Status.INFEASIBLE or not np.isfinite(x).all():
            return known[0]

        def distance(optimum: Optimum) -> float:
            return float(x_error(x, optimum.x)) if optimum.status == Status.CONVERGED else np.inf

        if min(map(distance, known)) > radius:
            new = self.local.solve(case, x)
            fresh = all(old.status != Status.CONVERGED or x_error(new.x, old.x) > 1e-6 for old in known)
            known += [new] if fresh and new.status == Status.CONVERGED else []
        return min(known, key=distance)

    def errors(self, case: Cases, x: Floats, optimum: Optimum, *, strict: bool = False) -> Floats:
        """What the tolerance bounds, for each row of `x`.

        That is the relative error in x, or, where the optimum is not unique, the larger of the relative
        objective error and the violation. With `strict`, all that apply count.
        """
        if optimum.status != Status.CONVERGED:
            return np.full(len(x), np.inf)
        error = x_error(x, optimum.x) if optimum.unique else np.zeros(len(x))
        if strict or not optimum.unique:
            objective, violation = self.model.measure(case, np.vstack([optimum.x, x]))
            with np.errstate(invalid="ignore"):
                gap = np.abs(objective[1:] - objective[0]) / max(1.0, abs(objective[0]))
            error = np.maximum(error, np.maximum(gap, violation[1:]))
        return np.where(np.isnan(error), np.inf, error)

    def answer_errors(self, cases: Cases, x: Floats, tolerance: float, *, strict: bool = False) -> Floats:
        """The error of each case's answer."""
        if self.convex_quadratic and not strict:  # The usual case in a search, so it is done for all cases at once.
            if (key := _key(cases)) not in self._tables:
                found = self.optima(cases)
                plain = all(optimum.unique and optimum.status == Status.CONVERGED for optimum in found)
                self._tables[key] = np.array([optimum.x for optimum in found]) if plain else None
            if (table := self._tables[key]) is not None:
                return np.nan_to_num(x_error(x, table), nan=np.inf, posinf=np.inf)
        errors = np.zeros(len(x))
        for index, answer in enumerate(x):
            case = pick(cases, index)
            errors[index] = self.errors(case, answer[None], self.nearest(case, answer, tolerance), strict=strict)[0]
        return errors

    def all_within(self, cases: Cases, x: Floats, bound: float, *, strict: bool = False) -> bool:
        """Whether every answer is within `bound`. Only those that miss their case's first optimum cost a search."""
        if strict or self.convex_quadratic:
            return bool((self.answer_errors(cases, x, bound, strict=strict) <= bound).all())
        if (key := _key(cases)) not in self._tables:
            found = self.optima(cases)
            self._tables[key] = np.array([o.x if o.status == Status.CONVERGED else o.x * np.nan for o in found])
        doubtful = np.flatnonzero(~(x_error(x, np.asarray(self._tables[key])) <= bound))
        return all(self.answer_errors(pick(cases, index), x[[index]], bound)[0] <= bound for index in doubtful)

    def nonconvex(self, case: Cases) -> bool:
        """Whether the problem was seen to be nonconvex, so that an optimum may be only local."""
        model = self.model
        if self.convex_quadratic or (linear_ratio(model) and not model.curved.size):
            return False
        if model.curved_equal.any() and not is_affine(model.curved, model.x):
            return True
        equal = model.rows.matrix[model.rows.equal].toarray()
        free = scipy.linalg.null_space(equal) if len(equal) else np.eye(model.size)
        centre = self.optimum(case).x
        for point in self._scatter(case, centre):
            for share in (1.0, 0.1, 0.01):
                hessian = self.local.hessian(case, centre + share * (point - centre))
                values = np.linalg.eigvalsh(free.T @ hessian @ free)
                if len(values) and values[0] < -1e-5 * np.abs(values).max() - 1e-12:
                    return True
        return False


def _key(cases: Cases) -> bytes:
    return b"".join(cases[name].tobytes() for name in sorted(cases))


def x_error(x: Floats, optimum: Floats) -> Floats:
    """max|x - x*| / max(1, max|x*|), along the last axis."""
    return np.asarray(np.abs(x - optimum).max(axis=-1) / np.maximum(1.0, np.abs(optimum).max(axis=-1)))
