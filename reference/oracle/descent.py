"""The search for local optima: where to start, and in which units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optigate.graph.algebra import lift
from optigate.problem.model import Cases, Model
from optigate.problem.presolve import log_objective, rescale
from optigate.support.arrays import Floats, power_of_two

from .local import LocalSolver
from .optimum import Optimum
from .units import LARGE, bound_sizes, small_units

_STARTS = 6  # Random ones, where descent from the problem's own start fails.


class Descent:
    """Local optima of a smooth model. Variables far from one in size are solved for in units of their own."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._use(small_units(model))

    def _use(self, units: Floats) -> None:
        self._units = units
        model = log_objective(self._model)
        self._solver = LocalSolver(model if (units == 1).all() else rescale(model, units, lift(np.zeros(model.size))))

    def _in_units(self, method: Callable[[Cases, Floats], Optimum], case: Cases, x: Floats) -> Optimum:
        found = method(case, x / self._units)
        return replace(found, x=found.x * self._units)

    def solve(self, case: Cases, start: Floats) -> Optimum:
        """The local optimum that descent from `start` reaches."""
        found = self._in_units(self._solver.solve, case, start)
        large = np.abs(found.x) > LARGE * self._units
        if not large.any() or not np.isfinite(found.x).all():
            return found
        if not (large := large & (found.found | np.isfinite(bound_sizes(self._model)))).any():
            return found
        self._use(power_of_two(np.where(large, np.abs(found.x), self._units)))
        return self._in_units(self._solver.solve, case, found.x)

    def polish(self, case: Cases, x: Floats) -> Optimum:
        return self._in_units(self._solver.polish, case, x)

    def first(self, case: Cases, feasible: Floats) -> Optimum:
        """By descent from the start, or else from `feasible`, which meets the linear rows, or from points around it."""
        found = self.solve(case, self._solver.box(case)[2] * self._units)
        if not found.found or self._beyond_pole(case, found.x, feasible):
            found = self.solve(case, feasible)
        for start in () if found.found else self._scatter(case, feasible):
            if (found := self.solve(case, start)).found:
                break
        return found

    def _beyond_pole(self, case: Cases, x: Floats, feasible: Floats) -> bool:
        """Whether a descent ended above a feasible point, as it can when it starts across a pole."""
        values = self._model.measure(case, np.stack([x, feasible]))[0]
        return bool(values[0] > values[1] + 1e-9 * abs(values[1]))

    def _scatter(self, case: Cases, centre: Floats) -> Floats:
        lower, upper, _ = (side * self._units for side in self._solver.box(case))
        reach = 2 * np.maximum(np.abs(centre), self._units)
        low = np.maximum(lower, centre - reach)
        high = np.maximum(np.minimum(upper, centre + reach), low)
        return np.random.default_rng(0).uniform(low, high, (_STARTS, len(centre)))
