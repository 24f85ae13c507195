"""The true solution of a moving system of equations at each sample, from LAPACK, and where the system is singular."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optigate.graph.nodes import Evaluator
from optigate.problem.model import Cases, Model
from optigate.reference.flows.networks.equations import Equations, conditions_of
from optigate.support.arrays import Bools, Floats

from .sample_optima import NEWTON_DONE, NEWTON_SETTLED, NEWTON_STEPS, SampleOptima

_SINGULAR = 1e-12  # The ratio of the extreme singular values that counts as zero.
# Between two samples, the least singular value is taken to pass through zero where it is less than half of what it is
# two samples before and after. A straight line through zero gives a third or less.
_DIP = 0.5
_DIP_REACH = 2


@dataclass(frozen=True, eq=False)
class SampleRoots(SampleOptima):
    conditions: Equations

    @cached_property
    def _system(self) -> Evaluator:
        return Evaluator(self.conditions.g, *(block.matrix for block in self.conditions.blocks))

    def _evaluated(self, cases: Cases, x: Floats) -> tuple[Floats, list[Floats]]:
        """h, and the Jacobian of each block. One that is not finite is zero."""
        h, *matrices = self._system(self.model.bind(cases, x))
        finite = (np.nan_to_num(matrix, posinf=0.0, neginf=0.0) for matrix in matrices)
        return h, [m.reshape(-1, *block.shape) for m, block in zip(finite, self.conditions.blocks, strict=True)]

    def residuals(self, cases: Cases, z: Floats) -> Floats:
        return np.asarray(np.linalg.norm(self._evaluated(cases, z)[0], axis=1))

    def near(self, cases: Cases, x: Floats) -> tuple[Floats, Bools]:
        """Newton's method with the shortest moves, so among many solutions it finds about the nearest."""
        lower, upper = self.bounds(cases)
        x = np.clip(np.nan_to_num(x, posinf=0.0, neginf=0.0), lower, upper)
        for _ in range(NEWTON_STEPS):
            h, matrices = self._evaluated(cases, x)
            move = np.zeros_like(x)
            for block, matrix in zip(self.conditions.blocks, matrices, strict=True):
                move[:, block.unknowns] = np.linalg.pinv(matrix) @ h[:, block.equations]
            stiffness = np.max([np.full(len(x), NEWTON_DONE), *(np.abs(m).max(axis=(1, 2)) for m in matrices)], axis=0)
            size = np.maximum(1.0, np.abs(x).max(axis=1))
            moved = np.abs(move).max(axis=1) / size
            x = np.clip(x - move, lower, upper)
            if not (moved > NEWTON_DONE).any():
                break
        return x, np.maximum(moved, np.abs(h).max(axis=1) / stiffness / size) < NEWTON_SETTLED

    def singular(self, cases: Cases, z: Floats) -> Bools:
        flags = np.zeros(len(z), dtype=bool)
        for block, matrix in zip(self.conditions.blocks, self._evaluated(cases, z)[1], strict=True):
            if block.matrix.roles:
                values = np.linalg.svd(matrix, compute_uv=False)
                least = np.pad(values[:, -1], _DIP_REACH)
                before, after = least[: -2 * _DIP_REACH], least[2 * _DIP_REACH :]
                lowest = values[:, -1] <= np.minimum(least[1:-3], least[3:-1])
                dips = lowest & (values[:, -1] < _DIP * np.minimum(before, after))
                flags |= dips | (values[:, -1] <= _SINGULAR * values[:, 0])
        return flags


def solutions_of(model: Model) -> SampleOptima:
    conditions = conditions_of(model)
    return SampleRoots(model, conditions) if isinstance(conditions, Equations) else SampleOptima(model, conditions)
