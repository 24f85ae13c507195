"""The dual active-set method of Goldfarb and Idnani 1983, as pivots on a symmetric tableau.

    step 1:  v = the values of the case's start
    choose:  an active row whose multiplier has the wrong sign leaves; otherwise the most violated free row enters;
             if there is none, v is optimal
    try:     u = that row's column;  p = its pivot;  v' = v - u·gap / p
    if no active row's multiplier changes sign in v', keep v'; that is a step
    else:    the row whose multiplier reaches zero first leaves, by the same pivot; that is a step; try again

In its first steps a solve is *bold*: it keeps v' although multipliers change sign, unless the pivot is weak. That
spares a trial and a ratio test for each row that leaves. The later steps ensure the end.

An entering row raises the dual objective by half the square of the step's length, gap / √p. If no row can leave, and
the step is longer than the way to any point within the bounds, the case is infeasible. A pivot of zero makes the
step endless: the entering row then depends on the active ones.

The tableau is never rewritten: each pivot stores one column c = u / √|p|, and the tableau is the start's minus the
sum of ±c·c'.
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
MARGIN = 1e-12  # Of the largest value at the start. A violation or a wrong multiplier this small is none.
LEAST_PIVOT = 2e-12

_CONVERGED = int(Status.CONVERGED)
_STEP_LIMIT = int(Status.STEP_LIMIT)
_DIVERGED = int(Status.DIVERGED)
_INFEASIBLE = int(Status.INFEASIBLE)


class Constants(NamedTuple):
    """The fields of a `Tableau` that all cases share. Each start has its constant part in `firsts`, and `sides`."""

    firsts: Floats
    sides: Ints
    entry_rows: Ints
    entry_columns: Ints
    forced: int
    pivotable: int
    equal: Bools
    priority: Floats
    unit: float
    margin: float
    least_pivot: float
    longest_step: float
    bold_steps: int
    bold_pivot: float


class Memory(NamedTuple):
    """What one solve works in. `stored` has a column for each pivot, and `signs` says whether its row entered."""

    tableaus: Floats
    diagonal: Floats
    column: Floats
    stored: Floats
    signs: Floats
    sides: Ints
    bounds: Floats


class Record(NamedTuple):
    """What the loop gives. `path` gets the answer after each step of the last case, for as long as it lasts.

    `values` and `sides` get the rows' own then.
    `peaks` gathers the largest magnitudes, `rows` each row's largest value, and `roots` each case's largest root of
    an entering row. `ratio_tests` counts each case's trials that were not kept.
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
    ratio_tests: Ints


@compiled_in_place
def _raise_peak(peaks: Floats, place: int, values: Floats) -> None:
    for value in values:
        peaks[place] = max(peaks[place], abs(value))


@compiled_in_place
def _form_column(core: Constants, memory: Memory, start: int, pivots: int, row: int) -> None:
    column = memory.column
    for i in range(len(column)):
        column[i] = memory.tableaus[start, row, i]
    column[row] -= core.unit
    for pivot in range(pivots):
        factor = memory.signs[pivot] * memory.stored[pivot, row]
        for i in range(len(column)):
            column[i] -= factor * memory.stored[pivot, i]


@compiled_in_place
def _worst_row(core: Constants, sides: Ints, v: Floats, lower: Floats, upper: Floats, margin: float) -> int:
    """The active row with the most wrong multiplier, or else the most violated free row, or -1. Both are weighted."""
    row = -1
    worst = (False, 0.0)
    for i in range(core.pivotable):
        if sides[i] == FREE:
            fault = max(v[i] - upper[i], lower[i] - v[i])
        else:
            fault = 0.0 if core.equal[i] else upper[i] - v[i] if sides[i] == AT_UPPER else v[i] - lower[i]
        if fault > margin and (sides[i] != FREE, fault * core.priority[i]) > worst:
            row = i
            worst = (sides[i] != FREE, fault * core.priority[i])
    return row


@compiled_in_place
def _first_to_leave(core: Constants, memory: Memory, v: Floats, side: int, reach: float, margin: float) -> int:
    """The ratio test: the row whose multiplier reaches zero first, if that is before `reach`, or else -1."""
    row = -1
    least = math.inf
    for i in range(core.pivotable):
        slope = side * memory.sides[i] * memory.column[i]
        if not core.equal[i] and slope > LEAST_PIVOT:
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
    """The answer is a free row's value and an active row's bound. Half of each multiplier follows those."""
    for i in range(len(v)):
        shown = v[i] if memory.sides[i] == FREE else memory.bounds[i]
        record.rows[i] = max(record.rows[i], abs(shown))
        record.answers[case, i] = min(max(shown, lower[i]), upper[i])
        record.answers[case, len(v) + i] = (v[i] - shown) / 2
        if step < len(record.path):
            record.path[step, i] = record.answers[case, i]
            record.path[step, len(v) + i] = record.answers[case, len(v) + i]
            record.values[step, i] = v[i]
            record.sides[step, i] = memory.sides[i]
    _raise_peak(record.peaks, PEAK_VALUE, v)


@compiled_in_place
def _solve(
    core: Constants, memory: Memory, start: int, v: Floats, lower: Floats, upper: Floats, record: Record, case: int
) -> int:
    """Solve one case from a start whose values are `v`, and give its status."""
    margin = 0.0
    for i in range(len(v)):
        margin = max(margin, core.margin * abs(v[i]))
        side = memory.sides[i] = core.sides[start, i]
        memory.bounds[i] = 0.0 if i < core.forced else upper[i] if side == AT_UPPER else lower[i]
        memory.diagonal[i] = memory.tableaus[start, i, i]
    entering = -1
    for pivots in range(len(memory.signs)):
        record.steps[case] = pivots + 1
        _show(memory, v, lower, upper, record, case, pivots)
        _raise_peak(record.peaks, PEAK_ENTRY, memory.diagonal[: core.pivotable])
        leaving = pivots
        if pivots >= core.forced and entering < 0:
            leaving = _worst_row(core, memory.sides, v, lower, upper, margin)
            if leaving < 0:
                return _CONVERGED
            if memory.sides[leaving] == FREE:
                entering = leaving
                side = AT_UPPER if v[entering] > upper[entering] else AT_LOWER
                memory.bounds[entering] = upper[entering] if side == AT_UPPER else lower[entering]
        if pivots + 1 == len(memory.signs):
            break
        if entering >= 0:
            _form_column(core, memory, start, pivots, entering)
            _raise_peak(record.peaks, PEAK_ENTRY, memory.column)
            pivot = memory.diagonal[entering]
            gap = abs(v[entering] - memory.bounds[entering])
            small = pivot < core.least_pivot
            far = small or gap >= core.longest_step * math.sqrt(pivot)
            bold = pivots + 1 < core.bold_steps and pivot >= core.bold_pivot and not far
            leaving = -1 if bold else _first_to_leave(core, memory, v, side, math.inf if small else gap / pivot, margin)
            record.ratio_tests[case] += leaving >= 0 or far
            if leaving < 0 and not small:
                record.roots[case] = max(record.roots[case], 1 / math.sqrt(pivot))
                record.peaks[PEAK_ROOT] = max(record.peaks[PEAK_ROOT], record.roots[case])
                record.peaks[PEAK_VALUE] = max(record.peaks[PEAK_VALUE], core.longest_step if far else 0.0)
            if leaving < 0 and far:
                return _INFEASIBLE
            if leaving < 0:
                record.peaks[PEAK_VIOLATION] = max(record.peaks[PEAK_VIOLATION], gap)
                _pivot(memory, v, pivots, entering, pivot, 1.0, record.peaks)
                memory.sides[entering] = side
                entering = -1
                continue
        pivot = 2 * core.unit - memory.diagonal[leaving]
        if not pivot > 0:
            return _DIVERGED
        _form_column(core, memory, start, pivots, leaving)
        _pivot(memory, v, pivots, leaving, pivot, -1.0, record.peaks)
        memory.sides[leaving] = FREE
    return _STEP_LIMIT


@compiled_in_place
def run(
    core: Constants,
    memory: Memory,
    starts: Ints,
    entries: Floats,
    v: Floats,
    lower: Floats,
    upper: Floats,
    record: Record,
) -> None:
    """Solve each case from its one of `starts` and its row of `v`, which is overwritten."""
    for case in range(len(v)):
        for entry in range(len(core.entry_rows)):
            row = core.entry_rows[entry]
            column = core.entry_columns[entry]
            varied = core.firsts[0, row, column] + entries[case, entry]
            memory.tableaus[0, row, column] = memory.tableaus[0, column, row] = varied
        record.status[case] = _solve(core, memory, starts[case], v[case], lower[case], upper[case], record, case)


def memory_for(core: Constants, limit: int) -> Memory:
    """Room for a solve of at most `limit` steps."""
    rows = core.firsts.shape[1]
    return Memory(
        tableaus=core.firsts.copy(),
        diagonal=np.zeros(rows),
        column=np.zeros(rows),
        stored=np.zeros((limit, rows)),
        signs=np.zeros(limit),
        sides=np.zeros(rows, dtype=np.int64),
        bounds=np.zeros(rows),
    )
