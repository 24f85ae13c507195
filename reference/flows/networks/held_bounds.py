"""Newton's step with some bounds held, and the choice of which: the primal-dual active-set method, as graphs.

An inequality is inactive when its multiplier is held at the bound 0, so bounds and inequalities are one case. The
set of held bounds is a vector with a 1 or a 0 for each.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optigate.graph.algebra import clip, concatenate, matvec, named, select, total
from optigate.graph.nodes import Node
from optigate.problem.model import finite, same_entries
from optigate.support.arrays import Bools, Floats, Ints

from .optimality import Conditions, ldl_solve, reciprocal

_DEPENDENT = 2.0**-8  # A row whose pivot is below this share of the usual one depends on the other active rows.


def _where(flags: Node, on: Node | Floats | float, off: Node | Floats | float) -> Node:
    """`on` where a flag is 1, and `off` where it is 0."""
    return select(0.5 - flags, on, off)


@dataclass(frozen=True, eq=False)
class HeldBounds:
    """The finite bounds of `conditions`, the lower ones first.

    `usual_pivots` has a positive number for each entry of z: about the size of its pivot.
    """

    conditions: Conditions
    usual_pivots: Floats

    @cached_property
    def _pinned(self) -> Bools:
        """The entries of z whose two bounds are one. That counts as a lower bound, and is never let go."""
        return same_entries(self.conditions.lower, self.conditions.upper)

    @cached_property
    def _sides(self) -> tuple[Ints, Ints]:
        lower = finite(self.conditions.lower)
        upper = finite(self.conditions.upper) & ~self._pinned
        return np.flatnonzero(lower), np.flatnonzero(upper)

    @property
    def _entries(self) -> Ints:
        """For each bound, its entry of z."""
        return np.concatenate(self._sides)

    @property
    def _inward(self) -> Floats:
        """For each bound, the direction in which z leaves it."""
        return np.repeat([1.0, -1.0], [len(side) for side in self._sides])

    @property
    def count(self) -> int:
        return len(self._entries)

    def values(self, lower: Node, upper: Node) -> Node:
        """The finite entries of the two vectors, in the order of the set."""
        return concatenate([lower[self._sides[0]], upper[self._sides[1]]])

    def per_entry(self, vector: Node) -> Node:
        """A vector over the bounds, added up for each entry of z."""
        return matvec(np.eye(self.conditions.z.size)[:, self._entries], vector)

    def touched(self, z: Node, limits: Node) -> Node:
        """The set of the bounds that `z` lies on, where `limits` are their values."""
        return select(self._inward * (limits - z[self._entries]), 0.0, 1.0)

    def move(self, held: Node, right: Node, base: Node, limits: Node, trial: str = "") -> tuple[Node, Node]:
        """The d with H·d = `right` in the free entries, and with `base` - d on the `held` bounds.

        Also gives a vector with a negative entry once H is not definite in the free variables. A `trial`, which names
        its nodes, serves only to revise the set.
        """
        conditions = self.conditions
        stopped = self.per_entry(held)
        onto_bounds = named(f"{trial}onto_bounds", self.per_entry(_where(held, base[self._entries] - limits, 0.0)))

        def invert(entry: int, pivot: Node) -> Node:
            usual = float(self.usual_pivots[entry])
            if entry < conditions.variables:
                safe = clip(pivot, _DEPENDENT**2 * usual, np.inf) if pivot.roles else pivot
                inverse = reciprocal(_where(stopped[entry], usual, safe))
            else:
                inverse = -reciprocal(_where(stopped[entry], usual, _regular(-pivot, usual, bool(trial))))
            return _where(stopped[entry], 0.0, inverse)

        free, pivots = ldl_solve(conditions.hessian, right - self._times_hessian(onto_bounds), invert, trial)
        lost = _where(stopped, 0.0, select(-pivots, 0.0, -1.0))[: conditions.variables]
        return named(f"{trial}move", free + onto_bounds), lost

    def revised(self, held: Node, right: Node, z: Node, limits: Node, cautious: Node, trial: str) -> Node:
        """The set after a trial step from `z`: a bound that is passed joins, and one that no longer pushes goes.

        Where `cautious` is negative only the first such bound changes, which ends a cycle (Murty's least-index rule).
        """
        move, _ = self.move(held, right, z, limits, trial)
        entries = self._entries
        room = self._inward * ((z - move)[entries] - limits)
        direction = self._inward * (self.conditions.sense * ~self._pinned)[entries]
        push = direction * (right - self._times_hessian(move))[entries]
        wrong = named(f"{trial}wrong", _where(held, select(push, 1.0, 0.0), select(room, 1.0, 0.0)))
        first = _where(matvec(np.tri(self.count, k=-1), wrong), 0.0, wrong)
        return named(f"{trial}held", _where(select(cautious, first, wrong), 1 - held, held))

    def _times_hessian(self, vector: Node) -> Node:
        return concatenate([total(row * vector) for row in self.conditions.hessian])


def _regular(pivot: Node, usual: float, trial: bool) -> Node:
    """A row's pivot, made positive where the row depends on others.

    In a trial it is small, so that the multipliers move far and show which bound must go. Otherwise it is of the
    usual size, and they stay near.
    """
    least = _DEPENDENT * usual
    return select(pivot - least, least if trial else usual, pivot)
