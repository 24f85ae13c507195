"""A polyhedron that holds a problem's feasible set, and the least value that a function takes on it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.optimize import Bounds, LinearConstraint, milp

from optigate.graph.algebra import constant, lift
from optigate.graph.calculus import split_affine
from optigate.graph.intervals import Interval, enclose
from optigate.graph.nodes import Node, Source, evaluate
from optigate.problem.model import Model, Rows
from optigate.support.arrays import Floats
from optigate.support.runs import Status

from .local import LocalSolver

_TIGHTENED_VARIABLES = 32  # Up to this many, the box is shrunk to the rows, at two linear programs a variable.
_MOST_BASES = 20_000  # Choices of active rows that are tried in the search for vertices.
_SINGULAR = 1e-12  # A determinant of unit rows below this means that they do not meet in one point.
_ON_FACE = 1e-9  # A vertex may miss a row by this share of its size.


class FeasibleSet:
    """The bounds and linear rows of `model`, each as wide as any parameters within `ranges` make it.

    Nonlinear rows are left out. So the set may be too large, and what holds on it holds for the problem.
    """

    def __init__(self, model: Model, ranges: Mapping[Source, Interval]) -> None:
        self.x = model.x
        self._model = model
        self._ranges = ranges
        self._rows = model.rows + _constant_rows(model)
        ends = enclose([model.lower, model.upper, self._rows.lower, self._rows.upper], ranges)
        self._bounds = ends[model.lower][0], ends[model.upper][1]
        self._limits = ends[self._rows.lower][0], ends[self._rows.upper][1]

    @cached_property
    def directions(self) -> Floats:
        """A basis of the moves that keep the equalities, one to a column."""
        equalities = self._rows.matrix[self._rows.equal].toarray()
        return np.asarray(scipy.linalg.null_space(equalities) if len(equalities) else np.eye(self.x.size))

    def least_linear(self, slope: Floats) -> float:
        """The least value of slope·x, or -∞ if none is found."""
        rows = [LinearConstraint(self._rows.matrix, *self._limits)] if len(self._rows) else []
        scale = float(np.abs(slope).max()) or 1.0  # The solver's tolerances are absolute.
        found = milp(slope / scale, constraints=rows, bounds=Bounds(*self._bounds))
        return scale * float(found.fun) if found.success else -math.inf

    @cached_property
    def box(self) -> Interval:
        """Bounds on each variable."""
        if not len(self._rows) or self.x.size > _TIGHTENED_VARIABLES:
            return self._bounds
        units = np.eye(self.x.size)
        low = np.array([self.least_linear(unit) for unit in units])
        high = np.array([-self.least_linear(-unit) for unit in units])
        return np.maximum(low, self._bounds[0]), np.minimum(high, self._bounds[1])

    def interval(self, entry: Node) -> tuple[float, float]:
        """Bounds on a scalar, by interval arithmetic."""
        box = {self.x: self.box} if "variable" in entry.roles else {}
        low, high = enclose([entry], {**self._ranges, **box})[entry]
        return float(low[0]), float(high[0])

    def least_convex(self, entry: Node) -> float:
        """The least value of a convex function without parameters, or -∞ if none is found."""
        lower, upper = self._bounds
        start = np.clip(0.0, lower, upper)
        relaxed = replace(
            self._model,
            parameters=(),
            time=None,
            objective=entry,
            lower=lift(lower),
            upper=lift(upper),
            start=lift(start),
            rows=Rows(self._rows.matrix, lift(self._limits[0]), lift(self._limits[1])),
            curved=lift(np.zeros(0)),
            curved_equal=np.zeros(0, dtype=bool),
        )
        optimum = LocalSolver(relaxed).solve({}, start)
        if optimum.status != Status.CONVERGED:
            return -math.inf
        return float(evaluate(entry, {self.x: optimum.x})[0, 0])

    def least_concave(self, entry: Node) -> float:
        """The least value of a concave function without parameters, which is at a vertex; -∞ if they are unknown."""
        if not len(self._vertices):
            return -math.inf
        return float(np.nan_to_num(evaluate(entry, {self.x: self._vertices}), nan=-math.inf).min())

    @cached_property
    def _vertices(self) -> Floats:
        """One to a row. There are none if the set is unbounded, or has too many faces to try."""
        size = self.x.size
        both = np.vstack([np.eye(size), self._rows.matrix.toarray()])
        normals = np.vstack([both, -both])
        limits = np.concatenate([self._bounds[1], self._limits[1], -self._bounds[0], -self._limits[0]])
        lengths = np.linalg.norm(normals, axis=1)
        real = np.isfinite(limits) & (lengths > 0)
        normals = normals[real] / lengths[real, None]
        limits = limits[real] / lengths[real]
        if not 0 < math.comb(len(limits), size) <= _MOST_BASES or not np.isfinite(self.box).all():
            return np.zeros((0, size))
        bases = np.array(list(itertools.combinations(range(len(limits)), size)))
        bases = bases[np.abs(np.linalg.det(normals[bases])) > _SINGULAR]
        points = np.linalg.solve(normals[bases], limits[bases][..., None])[..., 0]
        excess = (points @ normals.T - limits).max(axis=1)
        return np.asarray(points[excess <= _ON_FACE * np.maximum(1.0, np.abs(points).max(axis=1))])


def _constant_rows(model: Model) -> Rows:
    """The model's `curved` rows, if they have a constant matrix now that its parameters have values."""
    affine = split_affine(model.curved, model.x) if model.curved.size else None
    if affine is None or (offset := constant(affine[1])) is None:
        return Rows.none(model.size)
    return Rows(affine[0], lift(np.where(model.curved_equal, -offset, -np.inf)), lift(-offset))
