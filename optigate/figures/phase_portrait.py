"""The papers' picture of a problem in two variables: paths from several starts, over contours and the feasible set."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from optigate.graph.algebra import concatenate, matvec
from optigate.graph.nodes import Evaluator, Node, evaluate
from optigate.problem.model import Cases, Model
from optigate.problem.problem import Problem
from optigate.reference.flows.networks.base import one_sided
from optigate.reference.oracle.feasible_set import FeasibleSet
from optigate.support.arrays import Floats

from .page import Page, label

# The corners of the window and the middles of its sides, as shares of it.
_STARTS = np.array([(a, b) for a in (0, 0.5, 1) for b in (0, 0.5, 1) if (a, b) != (0.5, 0.5)])
_MARGIN = 0.15  # Of the window, on each side.
_FAR = 50  # A bound this many times further off than the path is long would shrink the path to a dot.
_GRID = 121
_LEVELS = 12
_MOST_POINTS = 200  # Of one path.
_MOST_DOTS = 60


def has_portrait(model: Model) -> bool:
    """Whether the problem has two variables, and the core gives both."""
    return model.size == 2 and model.answer == model.x and model.time is None


def _window(model: Model, case: Cases, path: Floats) -> tuple[Floats, Floats]:
    """The corners of the feasible set's box, or where that is far off, of the surroundings of `path`."""
    path = np.nan_to_num(path, posinf=0.0, neginf=0.0)
    low, high = FeasibleSet(model, {source: (value[0], value[0]) for source, value in model.bind(case).items()}).box
    reach = max(np.ptp(path, axis=0).max(), np.abs(path[-1]).max()) or 1.0
    near = _FAR * reach
    wide = high - low > reach / _FAR
    low = np.where(wide & (path[-1] - low < near), low, path[-1] - reach)
    high = np.where(wide & (high - path[-1] < near), high, path[-1] + reach)
    return np.minimum(low, path[0]), np.maximum(high, path[0])


def _constraints(model: Model) -> tuple[Node, Node]:
    """The gaps that must be zero, and those that must not be positive."""
    equal = model.rows[model.rows.equal]
    inequalities, _ = one_sided(model.rows[~model.rows.equal], model.x)
    return (
        concatenate([matvec(equal.matrix, model.x) - equal.upper, model.curved[model.curved_equal]]),
        concatenate([model.lower - model.x, model.x - model.upper, inequalities, model.curved[~model.curved_equal]]),
    )


def _draw_problem(axes: Any, model: Model, case: Cases, low: Floats, high: Floats) -> None:
    """The objective's contours, the equalities as lines, and what breaks an inequality in grey."""
    a, b = np.meshgrid(*np.linspace(low, high, _GRID).T)
    points = np.column_stack([a.ravel(), b.ravel()])
    objective, equalities, inequalities = Evaluator(model.objective, *_constraints(model))(model.bind(case, points))
    excess = np.nan_to_num(inequalities.max(axis=1), nan=1.0, neginf=-1.0).reshape(a.shape)
    values = np.ma.masked_invalid(objective.reshape(a.shape))
    inside = values[excess <= 0].compressed()
    if inside.size and np.ptp(inside):
        levels = np.unique(np.quantile(inside, np.linspace(0.01, 0.99, _LEVELS)))
        axes.contour(a, b, values, levels, colors="0.7", linewidths=0.6, linestyles="solid")
    if excess.max() > 0:
        axes.contourf(a, b, excess, [0, excess.max()], colors=["#dde1e7"], alpha=0.8, zorder=2)
    for gap in equalities.T:
        axes.contour(a, b, gap.reshape(a.shape), [0], colors="0.2", linewidths=1.5)


def _thinned(path: Floats, size: Floats, most: int) -> Floats:
    """At most about `most` of the finite points, evenly spaced along the path."""
    path = path[np.isfinite(path).all(axis=1)]
    if len(path) <= most:
        return path
    travelled = np.cumsum(np.minimum(np.abs(np.diff(path, axis=0, prepend=path[:1]) / size).sum(axis=1), 1.0))
    even = np.searchsorted(travelled, np.linspace(0, travelled[-1], most))
    return np.asarray(path[np.union1d(even, [len(path) - 1])])


@dataclass(frozen=True, eq=False)
class Paths:
    """One case's path in float64 and in fixed point. `from_starts` gives float64 paths from other starts."""

    reference: Floats
    fixed: Floats
    from_starts: Callable[[Floats], list[Floats]] = lambda starts: []


def draw_portrait(axes: Any, model: Model, case: Cases, paths: Paths) -> None:
    reference = paths.reference
    framed = np.vstack([evaluate(model.start, model.bind(case)), reference[-1]])
    low, high = _window(model, case, framed)
    size = high - low
    _draw_problem(axes, model, case, low - _MARGIN * size, high + _MARGIN * size)
    others = paths.from_starts(low + _STARTS * size)
    for path in [*others, reference]:
        shown = _thinned(path, size, _MOST_POINTS)
        axes.plot(*shown.T, "-o", color="C0", linewidth=1, markevery=[0], markersize=4, fillstyle="none", zorder=3)
    dots = _thinned(paths.fixed, size, _MOST_DOTS)
    axes.plot(*dots.T, ".", color="C1", markersize=5, zorder=4)
    axes.plot(*dots[-1], "*", color="C3", markersize=10, zorder=5)
    left, bottom = low - _MARGIN * size
    right, top = high + _MARGIN * size
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.grid(False)


def add_portrait(page: Page, problem: Problem, case: Cases, paths: Paths) -> None:
    """If the problem has one."""
    if not has_portrait(problem.model):
        return
    caption = (
        "Paths in float64 from the circles, and the core's own as dots up to the star. Thin lines are the objective's "
        "contours, thick ones are equalities, and grey is outside the feasible set."
    )
    across, up = map(label, problem.columns())
    with page.plot(caption, across, up, height=4.4) as axes:
        draw_portrait(axes, problem.model, case, paths)
