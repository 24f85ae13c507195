"""The dual active-set method of Goldfarb and Idnani 1983, as pivots on a symmetric tableau.

    step 1:  v = start
    choose:  the most violated free row enters; if there is none, v is optimal
    try:     u = that row's column;  p = its pivot;  v' = v - u·gap / p
    if no active row's multiplier changes sign in v', keep v'; that is a step
    else:    the row whose multiplier reaches zero first leaves, by the same pivot; that is a step; try again

A pivot of zero means that the entering row depends on the active ones. If then no row can leave, the case is
infeasible. The tableau is never rewritten: each pivot stores one column c = u / √|p|, and the tableau is the
first one minus the sum of ±c·c'.
"""

import math
from typing import NamedTuple

import numpy as np

from optigate.support.arrays import Bools, Floats, Ints, compiled_in_place
from optigate.support.runs import Status

FREE, AT_UPPER, AT_LOWER = 0, 1, -1

# The places in `peaks`: the largest magnitudes of the steps that were kept.
PEAK_ENTRY, PEAK_COLUMN, PEAK_ROOT, PEAK_VALUE, PEAK_ENTERING_ROOT, PEAK_VIOLATION = range(6)
PEAKS = 6

# Float64's round-off in a normalised tableau, with room for an ill-conditioned active set to amplify it.
_MARGIN = 1e-10  # Of the largest value at the start. A violation or a wrong multiplier this small is none.
_LEAST_PIVOT = 2e-12

_CONVERGED = int(Status.CONVERGED)
_STEP_LIMIT = int(Status.STEP_LIMIT)
_DIVERGED = int(Status.DIVERGED)
_INFEASIBLE = int(Status.INFEASIBLE)


class Constants(NamedTuple):
    """The fields of a `Tableau` that all cases share. `first` is its constant part, as it is stored."""

    first: Floats
    entry_rows: Ints
    entry_columns: Ints
    forced: int
    pivotable: int
    equal: Bools
    priority: Floats
    unit: float


class Memory(NamedTuple):
    """What one solve works in. `stored` has a column for each pivot, and `signs` says whether its row entered."""

    tableau: Floats
    diagonal: Floats
    column: Floats
    stored: Floats
    signs: Floats
    sides: Ints
    bounds: Floats


class Record(NamedTuple):
    """What the loop gives. `path` gets the answer after each step of the last case, for as long as it lasts.

    `values` and `sides` get the rows' own then.
    `peaks` gathers the largest magnitudes, `rows` each row's largest value, and `roots` each case's largest root.
    """

    status: Ints
    steps: Ints
    answers: Floats
    path: Floats
    values: Floats
    sides: Ints
    peaks: Floats
    rows: Floats
    roots: Floats


@compiled_in_place
def _raise_peak(peaks: Floats, place: int, values: Floats) -> None:
    for value in values:
        peaks[place] = max(peaks[place], abs(value))


@compiled_in_place
def _form_column(core: Constants, memory: Memory, pivots: int, row: int) -> None:
    column = memory.column
    for i in range(len(column)):
        column[i] = memory.tableau[row, i]
    column[row] -= core.unit
    for pivot in range(pivots):
        factor = memory.signs[pivot] * memory.stored[pivot, row]
        for i in range(len(column)):
            column[i] -= factor * memory.stored[pivot, i]


@compiled_in_place
def _most_violated(core: Constants, sides: Ints, v: Floats, lower: Floats, upper: Floats, margin: float) -> int:
    """The free row of the greatest weighted violation, or -1."""
    row = -1
    worst = 0.0
    for i in range(core.pivotable):
        violation = max(v[i] - upper[i], lower[i] - v[i])
        if sides[i] == FREE and violation > margin and violation * core.priority[i] > worst:
            row = i
            worst = violation * core.priority[i]
    return row


@compiled_in_place
def _first_to_leave(core: Constants, memory: Memory, v: Floats, side: int, reach: float, margin: float) -> int:
    """The ratio test: the row whose multiplier reaches zero first, if that is before `reach`, or else -1."""
    row = -1
    least = math.inf
    for i in range(core.pivotable):
        slope = side * memory.sides[i] * memory.column[i]
        if not core.equal[i] and slope > _LEAST_PIVOT:
            multiplier = memory.sides[i] * (v[i] - memory.bounds[i])
            if multiplier - slope * reach < -margin and multiplier / slope < least:
                row = i
                least = multiplier / slope
    return row


@compiled_in_place
def _pivot(memory: Memory, v: Floats, pivots: int, row: int, pivot: float, sign: float, peaks: Floats) -> None:
    root = 1 / math.sqrt(pivot)
    gap = v[row] - memory.bounds[row]
    memory.signs[pivots] = sign
    for i in range(len(v)):
        entry = memory.column[i] * root
        memory.stored[pivots, i] = entry
        v[i] -= sign * entry * gap * root
        memory.diagonal[i] -= sign * entry * entry
    _raise_peak(peaks, PEAK_ENTRY, memory.column)
    _raise_peak(peaks, PEAK_COLUMN, memory.stored[pivots])
    peaks[PEAK_ROOT] = max(peaks[PEAK_ROOT], root)
    peaks[PEAK_ENTERING_ROOT] = max(peaks[PEAK_ENTERING_ROOT], root * sign)
    peaks[PEAK_VALUE] = max(peaks[PEAK_VALUE], abs(gap), abs(gap * root))


@compiled_in_place
def _show(memory: Memory, v: Floats, lower: Floats, upper: Floats, record: Record, case: int, step: int) -> None:
    """The answer is a free row's value and an active row's bound."""
    for i in range(len(v)):
        shown = v[i] if memory.sides[i] == FREE else memory.bounds[i]
        record.rows[i] = max(record.rows[i], abs(shown))
        record.answers[case, i] = min(max(shown, lower[i]), upper[i])
        if step < len(record.path):
            record.path[step, i] = record.answers[case, i]
            record.values[step, i] = v[i]
            record.sides[step, i] = memory.sides[i]
    _raise_peak(record.peaks, PEAK_VALUE, v)


@compiled_in_place
def _solve(core: Constants, memory: Memory, v: Floats, lower: Floats, upper: Floats, record: Record, case: int) -> int:
    """Solve one case from the start `v`, and give its status."""
    margin = 0.0
    for i in range(len(v)):
        margin = max(margin, _MARGIN * abs(v[i]))
        memory.sides[i] = AT_UPPER if i < core.forced else FREE
        memory.bounds[i] = 0.0
        memory.diagonal[i] = memory.tableau[i, i]
    entering = -1
    side = FREE
    for pivots in range(len(memory.signs)):
        record.steps[case] = pivots + 1
        _show(memory, v, lower, upper, record, case, pivots)
        _raise_peak(record.peaks, PEAK_ENTRY, memory.diagonal[: core.pivotable])
        if pivots >= core.forced and entering < 0:
            entering = _most_violated(core, memory.sides, v, lower, upper, margin)
            if entering < 0:
                return _CONVERGED
            side = AT_UPPER if v[entering] > upper[entering] else AT_LOWER
            memory.bounds[entering] = upper[entering] if side == AT_UPPER else lower[entering]
            record.peaks[PEAK_VIOLATION] = max(record.peaks[PEAK_VIOLATION], abs(v[entering] - memory.bounds[entering]))
        if pivots + 1 == len(memory.signs):
            break

        leaving = pivots
        if entering >= 0:
            _form_column(core, memory, pivots, entering)
            _raise_peak(record.peaks, PEAK_ENTRY, memory.column)
            pivot = memory.diagonal[entering]
            reach = math.inf if pivot < _LEAST_PIVOT else abs(v[entering] - memory.bounds[entering]) / pivot
            leaving = _first_to_leave(core, memory, v, side, reach, margin)
            if leaving < 0 and pivot < _LEAST_PIVOT:
                return _INFEASIBLE
            if leaving < 0:
                _pivot(memory, v, pivots, entering, pivot, 1.0, record.peaks)
                memory.sides[entering] = side
                entering = -1
                continue
        pivot = 2 * core.unit - memory.diagonal[leaving]
        if not pivot > 0:
            return _DIVERGED
        _form_column(core, memory, pivots, leaving)
        _pivot(memory, v, pivots, leaving, pivot, -1.0, record.peaks)
        memory.sides[leaving] = FREE
    return _STEP_LIMIT


@compiled_in_place
def run(
    core: Constants, memory: Memory, entries: Floats, v: Floats, lower: Floats, upper: Floats, record: Record
) -> None:
    """Solve each case from its row of `v`, which is overwritten."""
    for case in range(len(v)):
        for entry in range(len(core.entry_rows)):
            row = core.entry_rows[entry]
            column = core.entry_columns[entry]
            memory.tableau[row, column] = memory.tableau[column, row] = core.first[row, column] + entries[case, entry]
        earlier_root = record.peaks[PEAK_ROOT]
        record.peaks[PEAK_ROOT] = 0.0
        record.status[case] = _solve(core, memory, v[case], lower[case], upper[case], record, case)
        record.roots[case] = record.peaks[PEAK_ROOT]
        record.peaks[PEAK_ROOT] = max(earlier_root, record.roots[case])


def memory_for(core: Constants, limit: int) -> Memory:
    """Room for a solve of at most `limit` steps."""
    rows = len(core.first)
    return Memory(
        tableau=core.first.copy(),
        diagonal=np.zeros(rows),
        column=np.zeros(rows),
        stored=np.zeros((limit, rows)),
        signs=np.zeros(limit),
        sides=np.zeros(rows, dtype=np.int64),
        bounds=np.zeros(rows),
    )
