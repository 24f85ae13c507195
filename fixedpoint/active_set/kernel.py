"""The compiled loop of the active-set emulator. `reference/active_set/float_kernel.py` states the method.

Every pivot is first *tried*, into a second bank of values and diagonals, and kept by changing banks.
"""

from typing import NamedTuple

import numpy as np

from optigate.reference.active_set.float_kernel import AT_LOWER, AT_UPPER, FREE
from optigate.support.arrays import Bools, Ints, compiled_in_place
from optigate.support.runs import Status

from .arithmetic import Bits, accumulate, add_product, inverse_root, is_less, rounded_product, scaled_entry, wrapped

# The places in a case's outcome.
STATUS, STEPS, RATIO_TESTS, CANDIDATES, UNSCORED = range(5)
OUTCOME = 5

FIRST_TERMS = 2  # Of a column's sum: its constant words and its varying ones. The stored columns follow.

_GOING = -1
_CONVERGED = int(Status.CONVERGED)
_STEP_LIMIT = int(Status.STEP_LIMIT)
_OVERFLOW = int(Status.OVERFLOW)
_DIVERGED = int(Status.DIVERGED)
_INFEASIBLE = int(Status.INFEASIBLE)


class Constants(NamedTuple):
    """The fields of a `PivotProgram` that all cases share."""

    bits: Bits
    forced: int
    pivotable: int
    unit: int
    margin_bits: int
    least_pivot: int
    key_bits: int
    key_drop: int
    index_bits: int
    root: Ints
    start: Ints
    columns: Ints
    entry_places: Ints
    equal: Ints
    priority: Ints


class Words(NamedTuple):
    """What the taps give, with one row per case. `faulty` cases have an overflow or a negative slack already."""

    features: Ints
    entries: Ints
    lower: Ints
    upper: Ints
    faulty: Bools


class Record(NamedTuple):
    """What the loop gives, with one row per case.

    `terms[case, n]` counts the tried pivots whose column was a sum of n terms. `answers` gets the rows' words
    after each step of the last case, for as long as it lasts, and `values` and `sides` their sums and sides then.
    """

    outcome: Ints
    answer: Ints
    terms: np.ndarray
    answers: Ints
    values: Ints
    sides: Ints


class Memory(NamedTuple):
    """What a core remembers during a solve.

    `values` and `diagonals` have two banks, and a diagonal is held negated. `columns` has the sums of the leaving
    row's column and of the entering row's. `own` and `shared` are the two words of each term of a column.
    """

    values: Ints
    diagonals: Ints
    columns: Ints
    own: Ints
    shared: Ints
    adds: Bools
    sides: Ints
    wrong: Bools
    lower: Ints
    upper: Ints


def memory_for(rows: int, limit: int) -> Memory:
    def words(*shape: int) -> Ints:
        return np.zeros(shape, dtype=np.int64)

    return Memory(
        values=words(2, rows),
        diagonals=words(2, rows),
        columns=words(2, rows),
        own=words(FIRST_TERMS + limit, rows),
        shared=words(FIRST_TERMS + limit),
        adds=np.zeros(limit, dtype=np.bool_),
        sides=words(rows),
        wrong=np.zeros(rows, dtype=np.bool_),
        lower=words(rows),
        upper=words(rows),
    )


@compiled_in_place
def _column(core: Constants, memory: Memory, entries: Ints, sums: Ints, row: int, first: int, pivots: int) -> bool:
    """Add the terms from `first` on of one column of the tableau to `sums`. True if a sum overflowed."""
    for i in range(len(sums)):
        memory.own[0, i] = core.columns[row, i]
        memory.own[1, i] = 0
        sums[i] = sums[i] if first else core.bits.half
    for entry in range(len(entries)):
        if core.entry_places[entry, 0] == row:
            memory.own[1, core.entry_places[entry, 1]] = entries[entry]
    memory.shared[0] = memory.shared[1] = 1 << core.bits.fraction
    for pivot in range(pivots):
        word = memory.own[FIRST_TERMS + pivot, row]
        memory.shared[FIRST_TERMS + pivot] = wrapped(-word if memory.adds[pivot] else word, core.bits.word)
    return accumulate(core.bits, sums, memory.own[first:], memory.shared[first:], FIRST_TERMS + pivots - first)


@compiled_in_place
def _gap(core: Constants, memory: Memory, bank: int, row: int, side: int) -> int:
    """A row's value less its bound on that side. A row that starts active has no side, and is held at zero."""
    value: int = memory.values[bank, row] >> core.bits.guard
    if side == AT_UPPER:
        value -= memory.upper[row]
    elif side == AT_LOWER:
        value -= memory.lower[row]
    return value


@compiled_in_place
def _score(core: Constants, memory: Memory, bank: int, answer: Ints) -> tuple[int, int, bool]:
    """Show the answer. Gives the row that should enter or -1, its side, and whether any multiplier is wrong."""
    winner, winning_side, best = -1, FREE, 0
    any_wrong = False
    for row in range(len(answer)):
        answer[row] = memory.values[bank, row] >> core.bits.guard
    for row in range(core.pivotable):
        free = memory.sides[row] == FREE
        side = memory.sides[row]
        if free:
            side = AT_UPPER if answer[row] >= memory.upper[row] else AT_LOWER
        bound = memory.upper[row] if side == AT_UPPER else memory.lower[row]
        excess = side * (answer[row] - bound)
        memory.wrong[row] = not free and not core.equal[row] and excess >> core.margin_bits < -1
        any_wrong |= memory.wrong[row]
        if not free or excess >= 0:
            answer[row] = bound
        if free and excess >> core.margin_bits > 0:
            key = 2 * min(excess >> core.key_drop, (1 << core.key_bits) - 1) * core.priority[row] + 1
            if key > best:
                winner, winning_side, best = row, side, key
    return winner, winning_side, any_wrong


@compiled_in_place
def _try_pivot(core: Constants, memory: Memory, column: Ints, row: int, side: int, pivots: int) -> tuple[bool, bool]:
    """Pivot from the present bank into the other. Gives whether the pivot was too small, and whether it overflowed."""
    bits = core.bits
    bank = pivots & 1
    adds = memory.adds[pivots]
    diagonal = memory.diagonals[bank, row] >> bits.guard
    pivot = -diagonal if adds else diagonal + 2 * core.unit
    small = pivot < core.least_pivot
    root, spilt = inverse_root(bits, core.root, core.index_bits, core.least_pivot if small else pivot)
    gap = _gap(core, memory, bank, row, side)
    toward = -gap if adds else gap
    move, lost = rounded_product(bits, wrapped(toward, bits.word), root)
    spilt |= lost or wrapped(toward, bits.word) != toward
    for i in range(len(column)):
        entry, lost = scaled_entry(bits, column[i] >> bits.guard, root)
        memory.own[FIRST_TERMS + pivots, i] = entry
        memory.values[1 - bank, i], too_far = add_product(bits, memory.values[bank, i], entry, move)
        spilt |= lost or too_far
        if i < core.pivotable:
            other = entry if adds else ~entry
            memory.diagonals[1 - bank, i], lost = add_product(bits, memory.diagonals[bank, i], entry, other)
            spilt |= lost
    return small, spilt


@compiled_in_place
def _ratio_test(core: Constants, memory: Memory, bank: int, side: int, unbounded: bool) -> tuple[int, int]:
    """The active row whose multiplier reaches zero first, or -1, and the number of rows that were looked at.

    Those are the rows that the trial left wrong, or all of them if its step was `unbounded`.
    """
    leaving, least_multiplier, its_slope = -1, 1, 0
    candidates = 0
    for row in range(core.pivotable):
        own_side = memory.sides[row]
        if own_side == FREE or core.equal[row] or not (unbounded or memory.wrong[row]):
            continue
        candidates += 1
        gap = _gap(core, memory, bank, row, own_side)
        multiplier = min(max(gap if own_side == AT_UPPER else ~gap, 0), (1 << core.bits.word - 1) - 1)
        entry = memory.columns[1, row] >> core.bits.guard
        slope = entry if own_side == side else ~entry
        if unbounded and slope < core.least_pivot:
            continue
        slope = max(slope, 0) | 1
        if is_less(multiplier, slope, least_multiplier, its_slope):
            leaving, least_multiplier, its_slope = row, multiplier, slope
    return leaving, candidates


@compiled_in_place
def _note(record: Record, memory: Memory, answer: Ints, step: int) -> None:
    for row in range(len(answer) if step < len(record.answers) else 0):
        record.answers[step, row] = answer[row]
        record.values[step, row] = memory.values[step & 1, row]
        record.sides[step, row] = memory.sides[row]


@compiled_in_place
def _start(core: Constants, memory: Memory, words: Words, case: int) -> bool:
    """The first step: all rows' values and diagonals. True if one overflowed."""
    for row in range(len(memory.sides)):
        memory.sides[row] = FREE
        memory.values[0, row] = core.bits.half
    for row in range(core.pivotable):
        memory.lower[row] = words.lower[case, row]
        memory.upper[row] = words.upper[case, row]
    spilt = accumulate(core.bits, memory.values[0], core.start, words.features[case], len(core.start))
    return _column(core, memory, words.entries[case], memory.diagonals[0], core.pivotable, 0, 0) or spilt


@compiled_in_place
def _solve(core: Constants, memory: Memory, words: Words, limit: int, record: Record, case: int) -> None:
    outcome = record.outcome[case]
    answer = record.answer[case]
    overflow = _start(core, memory, words, case)
    entering, side, _ = _score(core, memory, 0, answer)
    _note(record, memory, answer, 0)

    pivots = 0
    leaving = -1
    resumes = False  # Whether a row has just left, which is all that has changed the entering row's column.
    status = _GOING
    while status == _GOING:
        forced = pivots < core.forced
        if entering < 0 and not forced:
            status = _CONVERGED
            break
        if pivots + 1 >= limit:
            status = _STEP_LIMIT
            break
        adds = leaving < 0 and not forced
        row = entering if adds else max(leaving, pivots * forced)
        column = memory.columns[1 if adds else 0]
        first = FIRST_TERMS + pivots - 1 if resumes else 0
        overflow |= _column(core, memory, words.entries[case], column, row, first, pivots)
        record.terms[case, 1 if resumes else 1 + (len(core.entry_places) > 0) + pivots] += 1
        outcome[UNSCORED] += not adds and pivots + 1 != core.forced

        gap_side = side if adds else memory.sides[row]
        memory.adds[pivots] = adds
        memory.sides[row] = side if adds else FREE
        small, spilt = _try_pivot(core, memory, column, row, gap_side, pivots)
        winner, winning_side, any_wrong = _score(core, memory, ~pivots & 1, answer)
        resumes = leaving >= 0
        leaving = -1
        if overflow or words.faulty[case]:
            status = _OVERFLOW
        elif adds and (small or spilt or any_wrong):
            memory.sides[row] = FREE
            leaving, candidates = _ratio_test(core, memory, pivots & 1, side, small or spilt)
            outcome[RATIO_TESTS] += 1
            outcome[CANDIDATES] += candidates
            if leaving < 0:
                status = _INFEASIBLE if small else _OVERFLOW if spilt else _STEP_LIMIT
        elif small or spilt:
            status = _DIVERGED if small else _OVERFLOW
        else:
            pivots += 1
            _note(record, memory, answer, pivots)
            if not resumes:
                entering, side = winner, winning_side
    outcome[STATUS] = _OVERFLOW if overflow else status
    outcome[STEPS] = pivots + 1


@compiled_in_place
def run(core: Constants, memory: Memory, words: Words, limit: int, record: Record) -> None:
    """Solve each case from a cold start."""
    for case in range(len(words.features)):
        _solve(core, memory, words, limit, record, case)
