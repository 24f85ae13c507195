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
    """The fields of a `PivotProgram` that all cases share, with its `all_starts`."""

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
    bold_steps: int
    bold_pivot: int
    far_bits: int
    merits: Ints
    weights: Ints
    columns: Ints
    tableaus: Ints
    sides: Ints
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
def _column(
    core: Constants, memory: Memory, start: int, entries: Ints, sums: Ints, row: int, first: int, pivots: int
) -> bool:
    """Add the terms from `first` on of one column of the tableau to `sums`. True if a sum overflowed."""
    for i in range(len(sums)):
        memory.own[0, i] = core.columns[core.tableaus[start], row, i]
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
def _key(core: Constants, fault: int, priority: int) -> int:
    """Of a violation or a wrong multiplier, in the winner tree. It is zero for one within the margin."""
    return (
        2 * min(fault >> core.key_drop, (1 << core.key_bits) - 1) * priority + 1 if fault >> core.margin_bits > 0 else 0
    )


@compiled_in_place
def _score(core: Constants, memory: Memory, bank: int, answer: Ints) -> tuple[int, int, bool]:
    """Show the outputs. Gives the row to pivot on or -1, its side, and whether its multiplier is wrong."""
    winner, winning_side, best = -1, FREE, (False, 0)
    rows = len(memory.sides)
    for row in range(rows):
        answer[row] = memory.values[bank, row] >> core.bits.guard
    for row in range(core.pivotable):
        free = memory.sides[row] == FREE
        side = memory.sides[row]
        if free:
            side = AT_UPPER if answer[row] >= memory.upper[row] else AT_LOWER
        bound = memory.upper[row] if side == AT_UPPER else memory.lower[row]
        excess = side * (answer[row] - bound)
        answer[rows + row] = 0 if free else (excess if side == AT_UPPER else ~excess) >> 1
        if not free or excess >= 0:
            answer[row] = bound
        key = _key(core, excess if free else 0 if core.equal[row] else ~excess, core.priority[row])
        memory.wrong[row] = not free and key > 0
        if (memory.wrong[row], key) > best:
            winner, winning_side, best = row, side, (memory.wrong[row], key)
    return winner, winning_side, best[0]


@compiled_in_place
def _try_pivot(
    core: Constants, memory: Memory, column: Ints, row: int, side: int, pivots: int
) -> tuple[int, bool, bool]:
    """Pivot from the present bank into the other. Gives the pivot, whether the step is far, and if it overflowed."""
    bits = core.bits
    bank = pivots & 1
    adds = memory.adds[pivots]
    diagonal = memory.diagonals[bank, row] >> bits.guard
    pivot = -diagonal if adds else diagonal + 2 * core.unit
    root, overflowed = inverse_root(bits, core.root, core.index_bits, max(pivot, core.least_pivot))
    gap = _gap(core, memory, bank, row, side)
    toward = -gap if adds else gap
    move, lost = rounded_product(bits, wrapped(toward, bits.word), root)
    if overflowed:  # The root is then at least the format's end.
        far = wrapped(toward, max(core.far_bits - (bits.word - bits.fraction - 1), 1)) != toward
    else:
        far = wrapped(toward, bits.word) == toward and (lost or wrapped(move, core.far_bits) != move)
    overflowed |= lost or wrapped(toward, bits.word) != toward
    for i in range(len(column)):
        entry, lost = scaled_entry(bits, column[i] >> bits.guard, root)
        memory.own[FIRST_TERMS + pivots, i] = entry
        memory.values[1 - bank, i], too_far = add_product(bits, memory.values[bank, i], entry, move)
        overflowed |= lost or too_far
        if i < core.pivotable:
            other = entry if adds else ~entry
            memory.diagonals[1 - bank, i], lost = add_product(bits, memory.diagonals[bank, i], entry, other)
            overflowed |= lost
    return pivot, far and core.far_bits > 0, overflowed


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
    rows = len(memory.sides)
    for row in range(rows if step < len(record.answers) else 0):
        record.answers[step, row] = answer[row]
        record.answers[step, rows + row] = answer[rows + row]
        record.values[step, row] = memory.values[step & 1, row]
        record.sides[step, row] = memory.sides[row]


@compiled_in_place
def _best_start(core: Constants, memory: Memory, features: Ints) -> int:
    """A merit that overflows only costs steps."""
    merits = memory.values[1, : core.merits.shape[1]]
    for start in range(len(merits)):
        merits[start] = core.bits.half
    accumulate(core.bits, merits, core.merits, features, len(features))
    chosen = best = 0
    for start in range(len(merits)):
        key = _key(core, merits[start] >> core.bits.guard, 1)
        if key > best:
            chosen, best = start + 1, key
    return chosen


@compiled_in_place
def _first_step(core: Constants, memory: Memory, start: int, words: Words, case: int) -> bool:
    """All rows' values and diagonals. True if one overflowed."""
    for row in range(len(memory.sides)):
        memory.values[0, row] = core.bits.half
    for row in range(core.pivotable):
        memory.sides[row] = core.sides[start, row]
        memory.lower[row] = words.lower[case, row]
        memory.upper[row] = words.upper[case, row]
    features = words.features[case]
    overflowed = accumulate(core.bits, memory.values[0], core.weights[start], features, len(features))
    return _column(core, memory, start, words.entries[case], memory.diagonals[0], core.pivotable, 0, 0) or overflowed


@compiled_in_place
def _solve(core: Constants, memory: Memory, words: Words, limit: int, record: Record, case: int) -> None:
    outcome = record.outcome[case]
    answer = record.answer[case]
    start = _best_start(core, memory, words.features[case])
    overflow = _first_step(core, memory, start, words, case)
    winner, winning_side, _ = _score(core, memory, 0, answer)
    _note(record, memory, answer, 0)
    pivots = 0
    leaving = -1  # The row that a ratio test has chosen.
    resumes = False  # Whether such a row has just left, which is all that has changed the winner's column.
    status = _GOING
    while status == _GOING:
        forced = pivots < core.forced
        if winner < 0 and not forced:
            status = _CONVERGED
            break
        if pivots + 1 >= limit:
            status = _STEP_LIMIT
            break
        row = pivots if forced else winner if leaving < 0 else leaving
        adds = memory.sides[row] == FREE and not forced
        column = memory.columns[1 if adds else 0]
        first = FIRST_TERMS + pivots - 1 if resumes else 0
        overflow |= _column(core, memory, start, words.entries[case], column, row, first, pivots)
        record.terms[case, 1 if resumes else 1 + (len(core.entry_places) > 0) + pivots] += 1
        outcome[UNSCORED] += leaving >= 0 or pivots + 1 < core.forced
        side = winning_side if adds else memory.sides[row]
        memory.adds[pivots] = adds
        memory.sides[row] = side if adds else FREE
        pivot, far, overflowed = _try_pivot(core, memory, column, row, side, pivots)
        small = pivot < core.least_pivot
        bold = pivots + 1 < core.bold_steps and pivot >= core.bold_pivot
        next_winner, next_side, any_wrong = _score(core, memory, ~pivots & 1, answer)
        resumes = leaving >= 0
        leaving = -1
        if overflow or words.faulty[case]:
            status = _OVERFLOW
        elif adds and (small or overflowed or far or (any_wrong and not bold)):
            memory.sides[row] = FREE
            leaving, candidates = _ratio_test(core, memory, pivots & 1, side, small or overflowed)
            outcome[RATIO_TESTS] += 1
            outcome[CANDIDATES] += candidates
            if leaving < 0:
                status = _INFEASIBLE if small or far else _OVERFLOW if overflowed else _STEP_LIMIT
        elif small or overflowed:
            status = _DIVERGED if small else _OVERFLOW
        else:
            pivots += 1
            _note(record, memory, answer, pivots)
            if not resumes:
                winner, winning_side = next_winner, next_side
    outcome[STATUS] = _OVERFLOW if overflow else status
    outcome[STEPS] = pivots + 1


@compiled_in_place
def run(core: Constants, memory: Memory, words: Words, limit: int, record: Record) -> None:
    """Solve each case on its own."""
    for case in range(len(words.features)):
        _solve(core, memory, words, limit, record, case)
