"""The float64 solver of a tableau: its answers, its trajectories, and the ranges that fixed point must hold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.problem.model import Cases
from optigate.problem.presolve import MARGIN
from optigate.support.arrays import Floats, Ints
from optigate.support.runs import Runs, Status

from . import float_kernel as kernel
from .tableau import CaseData, Tableau

_INVERSION_ROUND_OFF = 16.0
RATIO_TEST_EFFORT = 1.6  # Pivots: the trial that is not kept, and the test itself.


@dataclass(frozen=True, eq=False)
class Peaks:
    """The largest magnitudes in the steps that were kept.

    An `entry` is one of the tableau, a `column` entry one that is stored, and a `root` is 1/√|pivot|. `rows` has each
    row's largest value.
    """

    entry: float
    column: float
    root: float
    value: float
    entering_root: float
    violation: float
    rows: Floats


@dataclass(frozen=True, eq=False)
class Pivoting(Runs):
    """Runs with the `peaks` of them all, and of each the largest of its entering rows' `roots`.

    `multipliers` are those at each case's end. `effort` is its length, in about the time of a pivot.

    `path` has the last case's answer after each step. `values` and `sides` have every row's then, before any is
    limited to its bounds.
    """

    peaks: Peaks
    roots: Floats
    multipliers: Floats
    effort: Floats
    path: Floats
    values: Floats
    sides: Ints


def first_tableau(tableau: Tableau, entries: Floats | float = 0.0, start: int = 0) -> Floats:
    """One case's tableau as it is stored, in which an active row's diagonal entry is raised by two units."""
    varying = np.zeros_like(tableau.constant)
    varying[tableau.varying.rows, tableau.varying.columns] = entries
    varying[tableau.varying.columns, tableau.varying.rows] = entries
    forced = np.diag(np.arange(tableau.size) < tableau.forced)
    return np.asarray(tableau.starts[start].constant + varying + 2 * tableau.unit * forced)


def most_steps(tableau: Tableau) -> int:
    """A step limit that the method does not reach in practice: each row enters and leaves a few times at most."""
    return tableau.forced + tableau.bold_steps + 6 * tableau.pivotable + 16


def solve_data(tableau: Tableau, data: CaseData, limit: int, *, record: bool = False) -> Pivoting:
    """`solve`, for cases that are already in numbers."""
    number = len(data.start)
    # A Hessian that is inverted by pivots is held beside two units, and loses as many digits as the unit is small.
    round_off = _INVERSION_ROUND_OFF * max(tableau.unit, 1 / tableau.unit) if tableau.forced else 1.0
    core = kernel.Constants(
        firsts=np.array([first_tableau(tableau, start=start) for start in range(len(tableau.starts))]),
        sides=np.array([start.sides + (np.arange(tableau.size) < tableau.forced) for start in tableau.starts]),
        entry_rows=tableau.varying.rows,
        entry_columns=tableau.varying.columns,
        forced=tableau.forced,
        pivotable=tableau.pivotable,
        equal=tableau.equal,
        priority=tableau.priority,
        unit=tableau.unit,
        margin=kernel.MARGIN * round_off,
        least_pivot=max(tableau.least_pivot, kernel.LEAST_PIVOT * round_off),
        longest_step=tableau.longest_step,
        bold_steps=tableau.bold_steps,
        bold_pivot=tableau.bold_pivot,
    )
    kept = limit if record else 0
    found = kernel.Record(
        status=np.zeros(number, dtype=np.int64),
        steps=np.zeros(number, dtype=np.int64),
        answers=np.zeros((number, 2 * tableau.size)),
        path=np.zeros((kept, 2 * tableau.size)),
        values=np.zeros((kept, tableau.size)),
        sides=np.zeros((kept, tableau.size), dtype=np.int64),
        peaks=np.zeros(kernel.PEAKS),
        rows=np.zeros(tableau.size),
        roots=np.zeros(number),
        ratio_tests=np.zeros(number, dtype=np.int64),
    )
    arrays = (np.array(rows, order="C") for rows in (data.entries, data.start, data.lower, data.upper))
    entries, values, lower, upper = arrays
    chosen = np.argmax(tableau.merits(values), axis=1)
    for index, start in enumerate(tableau.starts[1:], 1):
        values[chosen == index] = values[chosen == index] @ start.response.T + start.bias
    kernel.run(core, kernel.memory_for(core, limit), chosen, entries, values, lower, upper, found)
    crossed = (data.lower > data.upper + MARGIN * tableau.scale).any(axis=1)
    status = np.where(crossed | (data.slack < 0).any(axis=1), Status.INFEASIBLE, found.status)
    answers = found.answers[:, tableau.outputs] / tableau.output_scale
    taken = slice(found.steps[-1])
    path = found.path[taken, tableau.outputs] / tableau.output_scale
    entry, column, root, value, entering_root, violation = found.peaks.tolist()
    peaks = Peaks(entry, column, root, value, entering_root, violation, found.rows)
    return Pivoting(
        x=answers,
        status=status,
        steps=found.steps,
        peaks=peaks,
        roots=found.roots,
        multipliers=2 * found.answers[:, tableau.size :] / tableau.unit,
        effort=found.steps + RATIO_TEST_EFFORT * found.ratio_tests,
        path=path,
        values=found.values[taken],
        sides=found.sides[taken],
    )


def solve(tableau: Tableau, cases: Cases, limit: int | None = None, *, record: bool = False) -> Pivoting:
    """Each case on its own. With `record`, the last case's path is kept."""
    return solve_data(tableau, tableau.data(cases), limit or most_steps(tableau), record=record)
