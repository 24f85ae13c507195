"""Exact optima of many cases of a strictly convex QP at once, also where its matrices depend on the case.

The equalities are eliminated and the Hessian is made the identity, which leaves a nearest-point problem. That makes
the result independent of the units of the variables and rows. Arrays are stacks, with the case first; a matrix that
all cases share is a stack of one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optigate.graph.algebra import lift
from optigate.graph.calculus import is_affine, pull_back
from optigate.graph.nodes import Evaluator, Node, Source
from optigate.problem.model import Cases, Model, count, pick
from optigate.problem.presolve import MARGIN, box_rows
from optigate.support.arrays import Bools, Floats, Ints
from optigate.support.runs import Status

from .convex import NO_BOUND
from .nearest_point import nearest_points
from .optimum import Optima

_MOST_VARIABLES = 500  # Larger problems are left to a sparse solver,
_MOST_ENTRIES = 2_000_000  # and so are larger matrices. This is also the size of a stack that is solved at a time.
_DEPENDENT = 1e-10  # A unit row this close to the span of the equalities is fixed by them.
_LEAST_CURVATURE = 1e-11  # Once the Hessian's diagonal is one.
_ROUND_OFF = 1e-9  # Of the size of x, in a row that the equalities fix.
_CHECKED_TO = 1e-7  # Of the size of x: how well the answer must meet the rows as they were given.
_LEAST_UNIT = 1e-4  # Of the size of x. A violation that is smaller is not blown up to one, with its round-off.


def is_quadratic(model: Model) -> bool:
    """Whether each case is a QP, convex or not."""
    return not model.nonsmooth and is_affine(model.slope, model.x) and is_affine(model.curved, model.x)


@dataclass(frozen=True, eq=False)
class Programs:
    """Minimise ½x'·hessian·x + q'x with lower <= matrix·x <= upper."""

    hessian: Floats
    q: Floats
    matrix: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class _Reduction:
    """The constant parts of x = units·(centre + basis·u), where the objective is ½|u|² and the equalities hold.

    `hessian` and `matrix` are in those units, with rows of unit length where they were `lengths` long. `inverse` is
    the equalities' pseudo-inverse. Only the cases that are `strict`ly convex can be solved this way.
    """

    units: Floats
    hessian: Floats
    matrix: Floats
    lengths: Floats
    inverse: Floats
    basis: Floats
    movable: Bools
    strict: Bools


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return vectors @ matrices[0].T if len(matrices) == 1 else np.asarray((matrices @ vectors[..., None])[..., 0])


def _units(hessian: Floats, matrix: Floats) -> Floats:
    """Units in which a variable has unit curvature or, if it has none, weighs in a row as the others there do."""
    curvature = np.diagonal(hessian, axis1=1, axis2=2)
    units = np.where(curvature > 0, curvature, np.inf) ** -0.5
    entries = np.abs(matrix)
    units = np.broadcast_to(units, (max(len(units), len(entries)), units.shape[1]))
    while not units.all():
        lengths = (entries * units[:, None]).max(axis=2, keepdims=True)
        weights = (entries / np.where(lengths > 0, lengths, np.inf)).max(axis=1, initial=0.0)
        reached = (units == 0) & (weights > 0)
        if not reached.any():
            break
        units = np.where(reached, 1 / np.where(reached, weights, 1.0), units)
    return np.where(units > 0, units, 1.0)


def _reduce(hessian: Floats, matrix: Floats, equal: Bools) -> _Reduction:
    units = _units(hessian, matrix)
    hessian = units[:, :, None] * hessian * units[:, None]
    matrix = matrix * units[:, None]
    lengths = np.linalg.norm(matrix, axis=2)
    matrix = matrix / np.where(lengths > 0, lengths, 1.0)[..., None]
    left, singular, right = np.linalg.svd(matrix[:, equal])
    ranks = (singular > _DEPENDENT).sum(axis=1)
    rank = int(ranks.max())
    scaled_left = left[..., :rank] / np.maximum(singular[:, None, :rank], _DEPENDENT)
    inverse = (scaled_left @ right[:, :rank]).mT
    free = right[:, rank:].mT
    curvatures, axes = np.linalg.eigh(free.mT @ hessian @ free)
    basis = free @ axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))[:, None]
    movable = (np.linalg.norm(matrix @ free, axis=2) > _DEPENDENT) & ~equal
    strict = (ranks == rank) & (curvatures > _LEAST_CURVATURE).all(axis=1)
    return _Reduction(units, hessian, matrix, lengths, inverse, basis, movable, strict)


class QuadraticSolver:
    """For a model that `is_quadratic`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._rows = box_rows(model) + model.rows
        self._equal = np.concatenate([self._rows.equal, model.curved_equal])
        self._entries = model.size * (model.size + len(self._equal))

    @cached_property
    def _vectors(self) -> Evaluator:
        model = self._model
        origin = lift(np.zeros(model.size))
        limit = -model.at(model.curved, origin)
        return Evaluator(model.at(model.slope, origin), self._rows.lower, self._rows.upper, limit)

    @cached_property
    def _hessian(self) -> _Jacobian:
        return _Jacobian(self._model, self._model.slope)

    @cached_property
    def _curved(self) -> _Jacobian:
        return _Jacobian(self._model, self._model.curved)

    def programs(self, cases: Cases) -> Programs:
        q, lower, upper, limit = self._vectors(self._model.bind(cases))
        curved = self._curved(cases)
        straight = np.broadcast_to(self._rows.matrix.toarray(), (len(curved), *self._rows.matrix.shape))
        lower = np.hstack([lower, np.where(self._model.curved_equal, limit, -np.inf)])
        upper = np.hstack([upper, limit])
        return Programs(
            hessian=self._hessian(cases),
            q=q,
            matrix=np.concatenate([straight, curved], axis=1),
            lower=np.where(lower > -NO_BOUND, lower, -np.inf),
            upper=np.where(upper < NO_BOUND, upper, np.inf),
        )

    @cached_property
    def _shared(self) -> _Reduction | None:
        """The reduction of every case, if the matrices are constant."""
        if self._model.quadratic is None:
            return None
        return _reduce(self._model.quadratic[0].toarray()[None], self._rows.matrix.toarray()[None], self._equal)

    @property
    def applies(self) -> bool:
        """Whether the problem is small enough, and not known to lack strict convexity."""
        if self._model.size > _MOST_VARIABLES or self._entries > _MOST_ENTRIES:
            return False
        return self._shared is None or bool(self._shared.strict.all())

    def solve(self, cases: Cases) -> Optima:
        """The status is DIVERGED for each case that this method cannot settle."""
        number = count(cases)
        optima = Optima.unknown(number, self._model.size)
        at_a_time = max(_MOST_ENTRIES // (self._entries // self._model.size if self._shared else self._entries), 1)
        for first in range(0, number, at_a_time):
            part = slice(first, first + at_a_time)
            with np.errstate(all="ignore"):
                optima.status[part], optima.x[part] = self._solve(self.programs(pick(cases, part)))
        optima.x[~optima.found] = np.nan
        return optima

    def _solve(self, programs: Programs) -> tuple[Ints, Floats]:
        finite = np.isfinite(programs.hessian).all(axis=(1, 2)) & np.isfinite(programs.matrix).all(axis=(1, 2))
        form = self._shared or _reduce(_zeroed(programs.hessian), _zeroed(programs.matrix), self._equal)
        lengths = np.where(form.lengths > 0, form.lengths, 1.0)
        lower = programs.lower / lengths
        upper = programs.upper / lengths
        particular = _times(form.inverse, upper[:, self._equal])
        slope = _times(form.hessian, particular) + programs.q * form.units
        centre = particular - _times(form.basis, _times(form.basis.mT, slope))
        size = np.maximum(np.abs(centre), np.abs(particular)).max(axis=1, keepdims=True)
        sound = form.strict & finite & np.isfinite(size[:, 0]) & ~np.isnan(lower + np.minimum(upper, 0)).any(axis=1)

        values = _times(form.matrix, centre)
        margin = np.where(form.lengths > 0, _ROUND_OFF * size, MARGIN)
        crossed = (lower > upper + margin) | (~form.movable & ((values < lower - margin) | (values > upper + margin)))
        infeasible = sound & crossed.any(axis=1)
        live = form.movable & (sound & ~infeasible)[:, None]
        status, move = _nearest(
            form, np.where(live, lower - values, -np.inf), np.where(live, upper - values, np.inf), size
        )
        x = centre + move

        values = _times(form.matrix, x)
        margin = margin + _CHECKED_TO * np.abs(x).max(axis=1, keepdims=True)
        holds = ((values >= lower - margin) & (values <= upper + margin)).all(axis=1)
        status[~sound | ((status == Status.CONVERGED) & ~holds)] = Status.DIVERGED
        status[infeasible] = Status.INFEASIBLE
        return status, x * form.units


def _zeroed(matrices: Floats) -> Floats:
    return np.where(np.isfinite(matrices), matrices, 0.0)


def _nearest(form: _Reduction, lower: Floats, upper: Floats, size: Floats) -> tuple[Ints, Floats]:
    """The status and the cheapest move from the centre, with lower <= matrix·move <= upper."""
    if not form.basis.shape[2] or not lower.shape[1]:
        return np.full(len(lower), Status.CONVERGED), np.zeros((len(lower), form.basis.shape[1]))
    rows = form.matrix @ form.basis * form.movable[..., None]
    lengths = np.where(form.movable, np.linalg.norm(rows, axis=2), 1.0)
    violation = np.maximum(np.maximum(lower, -upper), _LEAST_UNIT * np.nan_to_num(size) * form.movable) / lengths
    unit = violation.max(axis=1, keepdims=True)
    unit[unit <= 0] = 1.0
    kept = form.movable.any(axis=0)
    status, points = nearest_points(
        (rows / lengths[..., None])[:, kept], (lower / lengths / unit)[:, kept], (upper / lengths / unit)[:, kept]
    )
    return status, _times(form.basis, points * unit)


class _Jacobian:
    """The matrix of a node that is affine in x, for each case."""

    def __init__(self, model: Model, node: Node) -> None:
        self._model = model
        self._shape = node.size, model.size
        self._probe = Source("parameter", " row", node.size)
        self._row = pull_back(node, model.x, self._probe) if node.size else lift(np.zeros(model.size))

    def __call__(self, cases: Cases) -> Floats:
        rows = self._shape[0]
        if not rows:
            return np.zeros((1, *self._shape))
        number = 1 if self._model.quadratic else count(cases)
        repeated = self._model.bind(pick(cases, np.arange(count(cases))[:number]))
        values = {source: np.repeat(value, rows, axis=0) for source, value in repeated.items()}
        values[self._probe] = np.tile(np.eye(rows), (number, 1))
        return Evaluator(self._row)(values)[0].reshape(number, *self._shape)
