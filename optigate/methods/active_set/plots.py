"""How an active-set core reaches its answer, pivot by pivot, in float64 and in fixed point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from optigate.figures.page import Page
from optigate.figures.trajectories import add_trajectories
from optigate.fixedpoint.active_set.emulator import PivotEmulator
from optigate.fixedpoint.active_set.program import PivotProgram
from optigate.problem.model import Cases
from optigate.reference.active_set.float_kernel import AT_LOWER, AT_UPPER, FREE
from optigate.reference.active_set.solver import solve
from optigate.reference.active_set.tableau import Tableau
from optigate.support.arrays import Floats, Ints
from optigate.support.runs import Status

_ZERO_BELOW = 10  # On the logarithmic scale, "none" is this many times below the least violation.


@dataclass(frozen=True, eq=False)
class PivotHistory:
    """One solve, from the step on in which the Hessian is inverted.

    `violation` is that of the worst row, in that row's own unit. `rise` is the objective above the unconstrained
    optimum's, in the tableau's unit. `sides` says where each row is held.
    """

    steps: Ints
    violation: Floats
    rise: Floats
    sides: Ints

    @staticmethod
    def of(tableau: Tableau, case: Cases, values: Floats, sides: Ints) -> PivotHistory:
        """From the rows' `values` and `sides` after each step."""
        rows = slice(tableau.pivotable)
        data = tableau.data(case)
        lower = data.lower[0, rows]
        upper = data.upper[0, rows]
        values = values[tableau.forced :, rows]
        unconstrained = values[:1] if tableau.forced else data.start[:, rows]
        sides = sides[tableau.forced :, rows]
        excess = np.where(sides == FREE, np.maximum(values - upper, lower - values), 0.0) / tableau.scale[rows]
        held_at = np.select([sides == AT_UPPER, sides == AT_LOWER], [upper, lower], values)
        multipliers = (values - held_at) / tableau.unit
        return PivotHistory(
            steps=tableau.forced + 1 + np.arange(len(values)),
            violation=excess.max(axis=1, initial=0.0),
            rise=0.5 * (multipliers * (unconstrained - held_at)).sum(axis=1),
            sides=sides,
        )


def pivot_path(tableau: Tableau, answers: Floats, steps: int) -> Floats:
    """A trajectory of exactly `steps` steps from zero. A variable that starts active is zero until its row has left."""
    taken = np.arange(steps + 1)
    path = answers[np.clip(taken - 1, 0, len(answers) - 1)]
    held = (tableau.outputs < tableau.forced) & (tableau.outputs >= taken[:, None] - 1)
    return np.where(held | (taken == 0)[:, None], 0.0, path)


def _draw_both(axes: Any, exact: PivotHistory, fixed: PivotHistory, line: Floats, dots: Floats) -> None:
    axes.plot(exact.steps, line, linewidth=1.2, label="float64")
    axes.plot(fixed.steps, dots, ".", label="fixed point")
    axes.xaxis.get_major_locator().set_params(integer=True)


def _add_violation(page: Page, exact: PivotHistory, fixed: PivotHistory) -> None:
    both = np.concatenate([exact.violation, fixed.violation])
    zero = both[both > 0].min(initial=1.0) / _ZERO_BELOW
    caption = (
        "The violation of the worst row, with none on the dotted line. The core stops when only round-off is left."
    )
    with page.plot(caption, "step", "violation") as axes:
        axes.set_yscale("log")
        axes.axhline(zero, color="0.5", linestyle=":", linewidth=1)
        _draw_both(axes, exact, fixed, np.maximum(exact.violation, zero), np.maximum(fixed.violation, zero))


def _add_objective(page: Page, exact: PivotHistory, fixed: PivotHistory) -> None:
    last = exact.rise[-1] or 1.0
    caption = (
        "The dual objective, from 0 at the unconstrained optimum to 1 at float64's last step. "
        "It rises with each row that enters, and falls back with one that leaves."
    )
    with page.plot(caption, "step", "share of the rise") as axes:
        _draw_both(axes, exact, fixed, exact.rise / last, fixed.rise / last)


def _add_active_rows(page: Page, exact: PivotHistory, fixed: PivotHistory) -> None:
    with page.plot("The rows of the tableau that are held at a bound after each step.", "step", "row") as axes:
        for history, style in (
            (exact, {"marker": "s", "fillstyle": "none", "label": "float64"}),
            (fixed, {"marker": ".", "label": "fixed point"}),
        ):
            steps, rows = np.nonzero(history.sides != FREE)
            axes.plot(history.steps[steps], rows, linestyle="none", **style)
        axes.set_xlim(exact.steps[0] - 0.5, max([*exact.steps, *fixed.steps]) + 0.5)
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def _explanation(tableau: Tableau, exact: Status, fixed: Status) -> str:
    first = "Step 1 gives the unconstrained optimum."
    if len(tableau.stored):
        first = "Step 1 gives the optimum on the active rows of the stored start that suits the case, if one does."
    if tableau.forced:
        first = f"Steps 1 to {tableau.forced + 1} invert the Hessian, and give the unconstrained optimum."
    return (
        f"{first} Each later step is a pivot, in which one row enters the active set or leaves it. Where two rows "
        f"nearly tie, fixed point may take them in another order. The variables are shown within their "
        f"bounds, as on the core's ports. Float64 ends as {exact}, and fixed point as {fixed}."
    )


def add_pivots(page: Page, names: list[str], tableau: Tableau, program: PivotProgram, case: Cases) -> None:
    """The plots of one case. `names` are those of the answer's entries."""
    exact = solve(tableau, case, record=True)
    fixed = PivotEmulator(program).solve(case, record=True)
    page.paragraph(_explanation(tableau, Status(exact.status[0]), Status(fixed.status[0])))
    steps = int(max(exact.steps[0], fixed.steps[0]))
    reference, path = (pivot_path(tableau, runs.path, steps) for runs in (exact, fixed))
    add_trajectories(page, names, np.arange(steps + 1.0), reference, path, "step")
    histories = [PivotHistory.of(tableau, case, runs.values, runs.sides) for runs in (exact, fixed)]
    if len(histories[0].steps) > 1:  # Otherwise there was no pivot.
        _add_violation(page, *histories)
        _add_objective(page, *histories)
        _add_active_rows(page, *histories)
