"""Follows the pivots of all inputs in a box at once, which gives the exact most steps.

With a constant tableau the rows' values are affine in the inputs, so each decision of `float_kernel` asks which of
some affine functions is the greatest (Cimini and Bemporad 2017; Arnström and Axehill 2022).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from optigate.support.arrays import Bools, Floats, Ints

from .float_kernel import AT_LOWER, AT_UPPER, FREE
from .regions import Region, split


@dataclass(frozen=True, eq=False, kw_only=True)
class AffineTableau:
    """The rows that may switch. A value, a bound or a merit is a function as in `regions`.

    Each start has its `merits` row, `values`, `tableaus` and `sides`. `bounds` and `present` have the lower ones first.
    The other fields are those of `Tableau`.
    """

    merits: Floats
    values: Floats
    tableaus: Floats
    sides: Ints
    bounds: Floats
    present: Bools
    equal: Bools
    priority: Floats
    unit: float
    margin: float
    least_pivot: float
    longest_step: float
    bold_steps: int
    bold_pivot: float
    step_limit: int


@dataclass(frozen=True, eq=False)
class _Branch:
    """The solves of a `region` after so many `steps`. A row may be waiting to enter, with its side."""

    region: Region
    steps: int
    values: Floats
    tableau: Floats
    sides: Ints
    entering: tuple[int, int] | None = None
    ended: bool = False


class _Walk:
    def __init__(self, core: AffineTableau) -> None:
        self._core = core
        self._zero = np.zeros((1, core.merits.shape[1]))
        self._one = np.eye(core.merits.shape[1])[-1]

    def _gaps(self, branch: _Branch, rows: Ints, sides: Ints) -> Floats:
        """How far each row lies outside its bound on that side. For an active row, that is its multiplier."""
        bounds = self._core.bounds[(sides == AT_UPPER) * 1, rows]
        return np.asarray(sides[:, None] * (branch.values[rows] - bounds))

    def _worst(self, region: Region, faults: Floats, rows: Ints) -> Iterator[tuple[int, Region]]:
        """Where each fault is the worst, by its number, and under -1 where all are within the margin."""
        weighted = (faults - self._core.margin * self._one) * self._core.priority[rows, None]
        return ((winner - 1, part) for winner, part in split(region, np.vstack([self._zero, weighted])))

    def _pivoted(self, branch: _Branch, region: Region, row: int, side: int) -> _Branch:
        """The row enters at that `side`, or leaves if that is FREE."""
        core = self._core
        column = branch.tableau[row].copy()
        column[row] -= core.unit
        pivot = branch.tableau[row, row] - (2 * core.unit if side == FREE else 0.0)
        gap = branch.values[row] - core.bounds[int((side or branch.sides[row]) == AT_UPPER), row]
        sides = branch.sides.copy()
        sides[row] = side
        pull = column[:, None] / pivot
        entering = branch.entering if side == FREE else None
        return _Branch(
            region, branch.steps + 1, branch.values - pull * gap, branch.tableau - pull * column, sides, entering
        )

    def _choices(self, branch: _Branch) -> Iterator[_Branch]:
        """A row with a wrong multiplier leaves. Otherwise the most violated row is to enter, or the solve ends."""
        core = self._core
        active = np.flatnonzero((branch.sides != FREE) & ~core.equal)
        at_upper, free = np.nonzero(core.present & (branch.sides == FREE))
        sides = np.where(at_upper, AT_UPPER, AT_LOWER)
        for wrong, region in self._worst(branch.region, -self._gaps(branch, active, branch.sides[active]), active):
            if wrong >= 0:
                yield self._pivoted(branch, region, active[wrong], FREE)
                continue
            for worst, part in self._worst(region, self._gaps(branch, free, sides), free):
                entering = (free[worst], sides[worst]) if worst >= 0 else None
                yield replace(branch, region=part, entering=entering, ended=worst < 0)

    def _trials(self, branch: _Branch, row: int, side: int) -> Iterator[_Branch]:
        """The entering row is kept, or the ratio test makes another leave first, or the case is infeasible."""
        core = self._core
        pivot = branch.tableau[row, row]
        gap = self._gaps(branch, np.array([row]), np.array([side]))
        small = pivot < core.least_pivot
        if small or math.isinf(core.longest_step):
            lengths = [(int(small), branch.region)]
        else:
            lengths = split(branch.region, np.vstack([core.longest_step * math.sqrt(pivot) * self._one, gap]))
        slopes = side * branch.sides * branch.tableau[row]
        blocking = np.flatnonzero(~core.equal & (slopes > (core.least_pivot if small else 0.0)))
        ratios = self._gaps(branch, blocking, branch.sides[blocking]) / slopes[blocking, None]
        for far, region in lengths:
            bold = branch.steps < core.bold_steps and pivot >= core.bold_pivot and not far
            if bold or not len(blocking):
                firsts = [(len(blocking), region)]
            else:
                firsts = split(region, -(ratios if small else np.vstack([ratios, gap / pivot])))
            for first, part in firsts:
                if first < len(blocking):
                    yield self._pivoted(branch, part, blocking[first], FREE)
                else:
                    yield replace(branch, region=part, ended=True) if far else self._pivoted(branch, part, row, side)

    def ends(self) -> Iterator[tuple[int, Floats]]:
        core = self._core
        starts = split(Region.box(core.merits.shape[1] - 1), core.merits)
        waiting = [_Branch(part, 1, core.values[k], core.tableaus[k], core.sides[k]) for k, part in starts]
        while waiting:
            branch = waiting.pop()
            if branch.ended or branch.steps >= core.step_limit:
                yield branch.steps, branch.region.point
            else:
                waiting += self._trials(branch, *branch.entering) if branch.entering else self._choices(branch)


def regions_of(core: AffineTableau) -> Iterator[tuple[int, Floats]]:
    """The steps and a point of each region in which all solves take the same pivots. Together they fill the box."""
    return _Walk(core).ends()
