"""The signals of a loop that its problem limits, found from the constraints and bounds as the user wrote them.

A constraint covers a whole plan, and only its first stage ever happens. That stage is what the parameters and the
plant's inputs decide, through the equalities. All else is set to NaN here, and so drops out of every expression.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from optigate.graph.nodes import Node, evaluate
from optigate.problem.closed_loop import Course
from optigate.problem.expression import Parser
from optigate.problem.model import finite
from optigate.problem.problem import Problem, entry_names
from optigate.problem.tensor import Tensor
from optigate.support.arrays import Bools, Floats, Ints

_MOST_CONSTRAINTS = 100  # Of a longer list, only these are looked at.


@dataclass(frozen=True, eq=False)
class LimitedSignal:
    """The entries `names` of what `title` limits, with one row per sample. A bound is infinite where there is none."""

    title: str
    names: list[str]
    values: Floats
    lower: Floats
    upper: Floats


def _slacks(problem: Problem, applied: Ints) -> Bools:
    """The entries of x that only soften a limit: not negative, in no equality, and no input of the plant."""
    model = problem.model
    low, high = model.box
    tied = np.isin(np.arange(model.size), [*model.rows.matrix[model.rows.equal].nonzero()[1], *applied])
    slack = np.zeros(model.size, dtype=bool)
    for variable in problem.whole_variables:
        entries = variable.indices
        slack[entries] = ((low[entries] == 0) & np.isinf(high[entries]) & ~tied[entries]).all()
    return slack


def _first_stage(known: Floats, problem: Problem, course: Course) -> Floats:
    """`known`, with each NaN filled in that an equality decides."""
    equalities = problem.model.rows[problem.model.rows.equal]
    sides = np.broadcast_to(evaluate(equalities.upper, problem.model.bind(course.cases)), (len(known), len(equalities)))
    pattern = (equalities.matrix != 0).astype(np.int64)
    x = known.copy()
    while True:
        open_entries = np.isnan(x[0])
        rows = np.flatnonzero(pattern @ open_entries.astype(np.int64) == 1)
        if not len(rows):
            return x
        weights = equalities.matrix[rows].toarray()
        entries = np.abs(weights * open_entries).argmax(axis=1)
        rest = np.nan_to_num(x) @ weights.T
        x[:, entries] = (sides[:, rows] - rest) / weights[np.arange(len(rows)), entries]


class _Probe:
    """Evaluates expressions along a course."""

    def __init__(self, problem: Problem, course: Course) -> None:
        self._model = problem.model
        self._cases = course.cases
        applied = problem.output_indices[course.plant.applied]
        self._without_plan = np.tile(np.where(_slacks(problem, applied), 0.0, np.nan), (len(course), 1))
        known = self._without_plan.copy()
        known[:, applied] = course.given[:, course.plant.applied]
        self._x = _first_stage(known, problem, course)

    def values(self, node: Node) -> Floats:
        return evaluate(node, self._model.bind(self._cases, self._x))

    def limit(self, node: Node) -> Floats:
        """The values of a node without its slacks. They are NaN where it needs any other variable."""
        return evaluate(node, self._model.bind(self._cases, self._without_plan))

    def signal(self, title: str, name: str, tensor: Tensor, lower: Floats, upper: Floats) -> LimitedSignal | None:
        """The limited entries of `tensor` in its first stage: of each column of a matrix, the first that is known."""
        values = self.values(tensor.node)
        planned = np.isnan(self.limit(tensor.node)[0])
        shown = planned & ~np.isnan(values[0]) & (np.isfinite(lower) | np.isfinite(upper)).any(axis=0)
        if len(tensor.shape) == 2:
            shown &= (np.cumsum(shown.reshape(tensor.shape), axis=0) == 1).ravel()
        if not shown.any():
            return None
        names = np.array(entry_names(name, tensor.shape))[shown].tolist()
        return LimitedSignal(title, names, values[:, shown], lower[:, shown], upper[:, shown])


def _of_bounds(problem: Problem, probe: _Probe) -> Iterator[LimitedSignal | None]:
    model = problem.model
    for variable in problem.whole_variables:
        lower, upper = model.lower[variable.indices], model.upper[variable.indices]
        if finite(lower).any() or finite(upper).any():
            tensor = Tensor(variable.shape, model.x[variable.indices])
            yield probe.signal(variable.name, variable.name, tensor, probe.limit(lower), probe.limit(upper))


def _of_constraint(text: str, scope: dict[str, Tensor], probe: _Probe) -> Iterator[LimitedSignal | None]:
    """`a <= b <= c` gives one signal. Where both sides of a comparison are planned, their difference is the signal."""
    bounds: dict[Tensor, dict[str, Floats]] = {}
    for left, relation, right in Parser(text, scope).relations():
        if relation == "==":
            continue
        low, high = (left, right) if relation == "<=" else (right, left)
        if not np.isnan(limit := probe.limit(high.node)).any():
            bounds.setdefault(low, {})["upper"] = limit
        elif not np.isnan(limit := probe.limit(low.node)).any():
            bounds.setdefault(high, {})["lower"] = limit
        else:
            bounds[Tensor(low.shape, high.node - low.node)] = {"lower": np.zeros_like(limit)}
    for tensor, sides in bounds.items():
        absent = np.full_like(next(iter(sides.values())), math.inf)
        yield probe.signal(" ".join(text.split()), "", tensor, sides.get("lower", -absent), sides.get("upper", absent))


def limited_signals(problem: Problem, course: Course) -> list[LimitedSignal]:
    """One for each bounded variable and each inequality that the first stage has a part in."""
    probe = _Probe(problem, course)
    x = problem.model.x
    scope = problem.scope | {whole.name: Tensor(whole.shape, x[whole.indices]) for whole in problem.whole_variables}
    found = list(_of_bounds(problem, probe))
    for text in problem.subject_to[:_MOST_CONSTRAINTS]:
        found += _of_constraint(text, scope, probe)
    return [signal for signal in found if signal]
