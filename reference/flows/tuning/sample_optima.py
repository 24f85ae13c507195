"""The true optimum at each sample of a stream: Newton's method on the optimality conditions, run to the end."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np

from optigate.graph.nodes import Evaluator
from optigate.problem.model import Cases, Model, pick
from optigate.reference.flows.networks.optimality import Conditions
from optigate.reference.oracle.local import LocalSolver
from optigate.support.arrays import Bools, Floats

NEWTON_STEPS = 30  # From a tracker's answer a handful do; the rest are for one that is far off.
NEWTON_DONE = 1e-10  # A move this small ends the iteration.
NEWTON_SETTLED = 1e-7  # A last move above this share of the state means that no optimum is near.
_NEAR_BOUND = 1e-4  # A bound that an answer is this close to is the first guess at an active one.
_REGULARISATION = 1e-10  # Of a row's squared length over the curvature: lets dependent rows be active together.
_MOST_DESCENTS = 40  # Samples of a stream that SLSQP may take over from Newton's method, at 20 ms or so each.


@dataclass(frozen=True, eq=False)
class SampleOptima:
    """Finds local optima of `model`, for many samples at once."""

    model: Model
    conditions: Conditions

    @cached_property
    def _linearisation(self) -> Evaluator:
        return Evaluator(self.conditions.g, *self.conditions.hessian)

    @cached_property
    def local(self) -> LocalSolver:
        return LocalSolver(self.model)

    def linearised(self, cases: Cases, z: Floats) -> tuple[Floats, Floats]:
        """The conditions g and their Jacobian, for each row of `z`."""
        g, *rows = self._linearisation(self.model.bind(cases) | {self.conditions.z: z})
        return g, np.stack(rows, axis=1)

    def bounds(self, cases: Cases) -> list[Floats]:
        """The lower and the upper bounds on z, for each case."""
        return Evaluator(self.conditions.lower, self.conditions.upper)(self.model.bind(cases))

    def with_multipliers(self, x: Floats) -> Floats:
        """z, with multipliers of zero."""
        return np.hstack([x, np.zeros((len(x), self.conditions.z.size - self.model.size))])

    def residuals(self, cases: Cases, z: Floats) -> Floats:
        """The length of g, without the part that pushes z against a bound."""
        lower, upper = self.bounds(cases)
        g, _ = self.linearised(cases, z)
        return np.asarray(np.linalg.norm(np.clip(self.conditions.sense * g, z - upper, z - lower), axis=1))

    def near(self, cases: Cases, x: Floats) -> tuple[Floats, Bools]:
        """The z of the optimum near each row of `x`, and where one was found."""
        z, found = self._newton(cases, x)
        if self.conditions.bounded.any():  # The choice of active bounds can go round in a cycle.
            again = np.flatnonzero(~found & np.isfinite(x).all(axis=1))[:_MOST_DESCENTS]
            descents = (self.local.solve(pick(cases, index), x[index]) for index in again)
            # A descent that fails takes a second or more, and the samples after it are as unlikely to have an optimum.
            if starts := [descent.x for descent in takewhile(lambda descent: descent.found, descents)]:
                again = again[: len(starts)]
                z[again], found[again] = self._newton(pick(cases, again), np.array(starts))
        return z, found

    def singular(self, cases: Cases, z: Floats) -> Bools:
        """Of consecutive samples, those at which the path has a pole. An optimum ends before it gets to one."""
        return np.zeros(len(z), dtype=bool)

    def _newton(self, cases: Cases, x: Floats) -> tuple[Floats, Bools]:
        """Each step holds some bounds, and then revises which (the primal-dual active-set method)."""
        sense = self.conditions.sense
        lower, upper = self.bounds(cases)
        z = np.clip(self.with_multipliers(np.nan_to_num(x)), lower, upper)
        near = _NEAR_BOUND * np.maximum(1.0, np.abs(z).max(axis=1, keepdims=True))
        active_rows = (sense < 0) & (self.linearised(cases, z)[0] > -near)
        at_lower = (z - lower < near) & ~active_rows
        at_upper = (upper - z < near) & ~at_lower
        for _ in range(NEWTON_STEPS):
            g, hessian = self.linearised(cases, z)
            held = at_lower | at_upper
            onto_bounds = np.where(at_lower, z - lower, 0.0) + np.where(at_upper, z - upper, 0.0)
            move, sound = self._free_move(hessian, g - _product(hessian, onto_bounds), held)
            move += onto_bounds
            push = sense * (g - _product(hessian, move))
            target = z - move
            at_lower = np.where(held, at_lower & ((push >= 0) | (lower == upper)), target < lower)
            at_upper = np.where(held, at_upper & (push <= 0), target > upper)
            z[sound] = np.clip(target, lower, upper)[sound]
            # Dependent rows leave their multipliers free to wander, so a move counts by what it does to g.
            stiffness = np.abs(hessian).max(axis=(1, 2))
            left = np.maximum(np.abs(move[:, sense > 0]).max(axis=1), self.residuals(cases, z) / stiffness)
            if left[sound].max(initial=0.0) < NEWTON_DONE:
                break
        return z, sound & (left < NEWTON_SETTLED * np.maximum(1.0, np.abs(z[:, sense > 0]).max(axis=1)))

    def _free_move(self, hessian: Floats, right: Floats, held: Bools) -> tuple[Floats, Bools]:
        """Newton's move in the entries that are not `held`, and where it leads to a minimum."""
        size = self.model.size
        diagonal = held * self.conditions.sense
        if self.conditions.bounded.any():
            curvature = np.abs(hessian[:, :size, :size]).max(axis=(1, 2))[:, None]
            lengths = (hessian[:, size:, :size] ** 2).sum(axis=2)
            diagonal[:, size:] -= _REGULARISATION * lengths / np.where(curvature > 0, curvature, 1.0)
        matrix = np.where(held[:, :, None] | held[:, None, :], 0.0, hessian)
        matrix += diagonal[:, :, None] * np.eye(held.shape[1])
        sound = np.asarray(np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(right).all(axis=1))
        sound[sound] = (np.linalg.eigvalsh(matrix[sound]) > 0).sum(axis=1) == size
        sound[sound] = np.linalg.det(matrix[sound]) != 0
        move = np.zeros_like(right)
        move[sound] = np.linalg.solve(matrix[sound], np.where(held, 0.0, right)[sound, :, None])[..., 0]
        return move, sound


def _product(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.einsum("cij,cj->ci", matrices, vectors))
