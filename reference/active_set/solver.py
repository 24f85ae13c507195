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
    """Runs with the `peaks` of them all, and the largest of the `roots` of each.

    `path` has the last case's answer after each step. `values` and `sides` have every row's then, before any is
    limited to its bounds.
    """

    peaks: Peaks
    roots: Floats
    path: Floats
    values: Floats
    sides: Ints


def first_tableau(tableau: Tableau, entries: Floats) -> Floats:
    """One case's tableau as it is stored, in which an active row's diagonal entry is raised by two units."""
    varying = np.zeros_like(tableau.constant)
    varying[tableau.varying.rows, tableau.varying.columns] = entries
    varying[tableau.varying.columns, tableau.varying.rows] = entries
    return np.asarray(tableau.constant + varying + 2 * tableau.unit * np.diag(np.arange(tableau.size) < tableau.forced))


def most_steps(tableau: Tableau) -> int:
    """A step limit that the method does not reach in practice: each row enters and leaves a few times at most."""
    return tableau.forced + 6 * tableau.pivotable + 16


def solve_data(tableau: Tableau, data: CaseData, limit: int, *, record: bool = False) -> Pivoting:
    """`solve`, for cases that are already in numbers."""
    number = len(data.start)
    core = kernel.Constants(
        first=np.ascontiguousarray(first_tableau(tableau, np.zeros(tableau.varying.entries.size))),
        entry_rows=tableau.varying.rows,
        entry_columns=tableau.varying.columns,
        forced=tableau.forced,
        pivotable=tableau.pivotable,
        equal=tableau.equal,
        priority=tableau.priority,
        unit=tableau.unit,
    )
    kept = limit if record else 0
    found = kernel.Record(
        status=np.zeros(number, dtype=np.int64),
        steps=np.zeros(number, dtype=np.int64),
        answers=np.zeros((number, tableau.size)),
        path=np.zeros((kept, tableau.size)),
        values=np.zeros((kept, tableau.size)),
        sides=np.zeros((kept, tableau.size), dtype=np.int64),
        peaks=np.zeros(kernel.PEAKS),
        rows=np.zeros(tableau.size),
        roots=np.zeros(number),
    )
    arrays = (np.array(rows, order="C") for rows in (data.entries, data.start, data.lower, data.upper))
    entries, start, lower, upper = arrays
    kernel.run(core, kernel.memory_for(core, limit), entries, start, lower, upper, found)
    crossed = (data.lower > data.upper + MARGIN * tableau.scale).any(axis=1)
    status = np.where(crossed | (data.slack < 0).any(axis=1), Status.INFEASIBLE, found.status)
    answers = (found.answers / tableau.scale)[:, tableau.outputs]
    taken = slice(found.steps[-1])
    path = (found.path[taken] / tableau.scale)[:, tableau.outputs]
    entry, column, root, value, entering_root, violation = found.peaks.tolist()
    peaks = Peaks(entry, column, root, value, entering_root, violation, found.rows)
    return Pivoting(answers, status, found.steps, peaks, found.roots, path, found.values[taken], found.sides[taken])


def solve(tableau: Tableau, cases: Cases, limit: int | None = None, *, record: bool = False) -> Pivoting:
    """Each case from a cold start. With `record`, the last case's path is kept."""
    return solve_data(tableau, tableau.data(cases), limit or most_steps(tableau), record=record)
