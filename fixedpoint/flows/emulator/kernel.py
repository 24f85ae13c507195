"""The compiled loop of the emulator. It interprets arrays, so a new format costs no compilation.

The slots `v` are one-dimensional for a single case, and have `LANES` columns for a block of cases.
"""

from typing import Any, NamedTuple

import numpy as np

from optigate.support.arrays import Ints, compiled_in_place, inlined

from .simd import any_lane, larger, load, narrow, short_product, smaller, store, wide_product

SUM, WIDE_SUM, PROJECT, CHOOSE, FIELD, OCTAVE, SEGMENT, OFFSET, LOOKUP, DENSE = range(10)
DENSE_ROWS = 2
FLOOR, ZERO, NEAREST, EVEN = range(4)
_CONVERGED, _STEP_LIMIT, _OVERFLOW, _DIVERGED, _INFEASIBLE = range(5)
_SETUP, _TEST, _UPDATE, _READOUT = range(4)

# The columns of an operation's row. The first four serve every kind, and the rest are that kind's settings.
_KIND, _OUT, _SIZE, _FIRST = range(4)
_DROP, _ROUNDING, _LEAST, _MOST, _WRAP, _ALARMS, _DENSE_SHIFT = range(4, 11)  # SUM and WIDE_SUM
_SHIFT_A, _SHIFT_B, _SHIFT_C = range(4, 7)  # PROJECT and CHOOSE
_LOW, _BITS = range(4, 6)  # FIELD, SEGMENT and OFFSET; OCTAVE has only the first
_TABLE, _MASK = range(4, 6)  # LOOKUP
_WEIGHTS, _COLUMNS = range(4, 6)  # DENSE
ROW_LENGTH = 11


class IntegerTape(NamedTuple):
    """A program in flat arrays."""

    operations: Ints  # Rows of (kind, first slot, size, first row of `entries`, seven settings).
    phases: Ints  # Where each phase begins in `operations`.
    entries: Ints  # Per result: its operands' slots, or the edges of its kinds of `terms` and its dense sum's slot.
    terms: Ints  # Rows of (slot, weight, second slot, shift).
    tables: Ints
    dense: np.ndarray  # Rows of 32-bit weights: one column of a dense block, for DENSE_ROWS of its rows.
    inputs: Ints  # Rows of (slot, the least and greatest code that is no overflow).
    states: Ints  # Rows of (slot, start, update).
    residuals: Ints  # Rows of (slot, shift).
    answer: Ints
    slack: Ints
    pivots: Ints  # A negative one ends the solve after its step.


@inlined
def _rounded(total: Any, drop: int, rounding: int) -> Any:
    if drop > 0:
        half = ((total & 0) + 1) << (drop - 1)
        if rounding == NEAREST:
            total = total + half
        elif rounding == ZERO:
            total = total + (larger(smaller(total, 0), -1) & (half + half - 1))
        elif rounding == EVEN:
            total = total + (half - 1 + ((total >> drop) & 1))
        total = total >> drop
    return total


@inlined
def _limited(total: Any, least: int, most: int, wrap: int, alarms: int) -> tuple[Any, Any]:
    """The total within its format, and a value that is nonzero where it overflowed."""
    raised = larger(total, least)
    limited = smaller(raised, most)
    spilt = ((raised - total) & -(alarms & 1)) | ((raised - limited) & -(alarms >> 1))
    return ((total - least) & (most - least)) + least if wrap else limited, spilt


@inlined
def _table_step(tape: IntegerTape, index: int, x: int, octave: int) -> int:
    """One entry of a LOOKUP, OCTAVE, SEGMENT or OFFSET."""
    operations = tape.operations
    kind = operations[index, _KIND]
    low = operations[index, _LOW]
    bits = operations[index, _BITS]
    if kind == LOOKUP:
        value: int = tape.tables[operations[index, _TABLE] + (x & operations[index, _MASK])]
    elif kind == OCTAVE:
        value = 0
        rest = (x if x >= 0 else ~x) >> low
        while rest:
            value += 1
            rest >>= 1
    elif kind == SEGMENT:
        value = (x >> (low + octave)) + (octave << bits if x >= 0 else -(octave << bits))
    else:
        value = (x & ((1 << (low + octave)) - 1)) << (bits - low - octave)
    return value


@compiled_in_place
def _by_lane(tape: IntegerTape, index: int, flat: Ints, lanes: int, spills: Ints) -> None:
    """The operations that have no vector form."""
    entries, terms = tape.entries, tape.terms
    kind, out, size, first, drop, rounding, least, most, wrap, alarms = tape.operations[index, :_DENSE_SHIFT]
    for lane in range(lanes):
        spilt = 0
        for i in range(size):
            if kind == WIDE_SUM:
                total = part = wide_product(0, 0)
                end = entries[first + i, 3]
                for term in range(entries[first + i, 0], end):
                    factor = terms[term, 1] * flat[terms[term, 2] * lanes + lane]
                    part = part + wide_product(flat[terms[term, 0] * lanes + lane], factor)
                    if term + 1 == end or terms[term + 1, 3] != terms[term, 3]:
                        total = total + (part << terms[term, 3])
                        part = wide_product(0, 0)
                result, excess = _limited(_rounded(total, drop, rounding), least, most, wrap, alarms)
                value = narrow(result)
                spilt |= narrow(smaller(excess, 1))
            else:
                x = flat[entries[first + i, 0] * lanes + lane]
                value = _table_step(tape, index, x, flat[entries[first + i, 1] * lanes + lane])
            flat[(out + i) * lanes + lane] = value
        spills[index * lanes + lane] = spilt


@inlined
def _execute(tape: IntegerTape, phase: int, v: Ints, spills: Ints, flat: Ints, flat_spills: Ints, lanes: int) -> Any:
    """Run one phase. The result is 1 in the lanes that overflowed."""
    operations, entries, terms, dense = tape.operations, tape.entries, tape.terms, tape.dense
    nothing = load(v, 0) & 0
    any_spilt = nothing
    for index in range(tape.phases[phase], tape.phases[phase + 1]):
        kind = operations[index, _KIND]
        out = operations[index, _OUT]
        size = operations[index, _SIZE]
        first = operations[index, _FIRST]
        if kind == SUM:
            drop = operations[index, _DROP]
            rounding = operations[index, _ROUNDING]
            least = operations[index, _LEAST]
            most = operations[index, _MOST]
            shift = operations[index, _DENSE_SHIFT]  # Of the dense block's sums; negative if there is none.
            outside = nothing
            for i in range(np.uint64(first), np.uint64(first + size)):
                total = load(v, entries[i, 4]) << shift if shift >= 0 else nothing
                for term in range(np.uint64(entries[i, 0]), np.uint64(entries[i, 1])):
                    total = total + short_product(load(v, terms[term, 0]), terms[term, 1])
                for term in range(np.uint64(entries[i, 1]), np.uint64(entries[i, 2])):
                    total = total + load(v, terms[term, 0]) * terms[term, 1]
                for term in range(np.uint64(entries[i, 2]), np.uint64(entries[i, 3])):
                    total = total + load(v, terms[term, 0]) * load(v, terms[term, 2]) * terms[term, 1]
                total = _rounded(total, drop, rounding)
                store(v, out, total)
                outside = outside | (total - least) | (most - total)
                out += 1
            spilt = nothing
            if any_lane(outside >> 63):  # Most sums never leave their format, and are spared the comparisons.
                wrap = operations[index, _WRAP]
                alarms = operations[index, _ALARMS]
                for slot in range(out - size, out):
                    result, excess = _limited(load(v, slot), least, most, wrap, alarms)
                    store(v, slot, result)
                    spilt = spilt | excess
            store(spills, index, smaller(spilt, 1))
        elif kind == DENSE:  # Two rows share each load; the sums of more would not fit in AVX2's registers.
            weight = np.uint64(operations[index, _WEIGHTS])
            columns = operations[index, _COLUMNS]
            for row in range(out, out + size, DENSE_ROWS):
                upper = lower = nothing
                for column in range(np.uint64(first), np.uint64(first + columns)):
                    x = load(v, entries[column, 0])
                    upper = upper + short_product(x, dense[weight, 0])
                    lower = lower + short_product(x, dense[weight, 1])
                    weight += np.uint64(1)
                store(v, row, upper)
                store(v, row + 1, lower)
        elif kind == FIELD:
            low = operations[index, _LOW]
            mask = (1 << operations[index, _BITS]) - 1
            for i in range(size):
                store(v, out + i, (load(v, entries[first + i, 0]) >> low) & mask)
        elif kind == PROJECT or kind == CHOOSE:  # noqa: SIM109
            shift_a = operations[index, _SHIFT_A]
            shift_b = operations[index, _SHIFT_B]
            shift_c = operations[index, _SHIFT_C]
            for i in range(np.uint64(first), np.uint64(first + size)):
                a = load(v, entries[i, 0])
                b = load(v, entries[i, 1]) << shift_b
                c = load(v, entries[i, 2]) << shift_c
                if kind == PROJECT:
                    raised = larger(a << shift_a, b)
                    above = (c - (a << shift_a)) >> 63
                    store(v, out, raised ^ ((raised ^ c) & above))
                else:
                    store(v, out, c ^ ((b ^ c) & (a >> 63)))
                out += 1
        else:
            _by_lane(tape, index, flat, lanes, flat_spills)
        any_spilt = any_spilt | load(spills, index)
    return any_spilt


@inlined
def _negative(v: Ints, slots: Ints) -> Any:
    found = load(v, 0) & 0
    for slot in slots:
        found = found | load(v, slot)
    return (found >> 63) & 1


@compiled_in_place
def run(
    tape: IntegerTape,
    v: Ints,
    inputs: Ints,
    limit: int,
    threshold: int,
    warm: bool,
    outcome: Ints,
    spills: Ints,
    counts: Ints,
    held: Ints,
    path: Ints,
) -> None:
    """Solve the cases in the lanes of `v`; `outcome` gets their status and steps.

    `spills` says per operation whether it overflowed when it last ran, and `counts` in how many steps.
    `path`, as long as it lasts, gets the state and the answer before each step.
    """
    flat, flat_spills = v.reshape(-1), spills.reshape(-1)
    lanes = len(flat) // len(v)
    states = tape.states
    size = len(states)
    nothing = load(v, 0) & 0
    spilt = last_spilt = lost = steps = small = tested = nothing
    for i in range(len(tape.inputs)):
        code = load(inputs, i)
        store(v, tape.inputs[i, 0], code)
        spilt = spilt | ((((code - tape.inputs[i, 1]) | (tape.inputs[i, 2] - code)) >> 63) & 1)
    going = nothing + 1
    step = 0
    phase = _SETUP
    width = size + len(tape.answer)
    ended = False
    while True:  # One call of `_execute` serves all phases, which keeps compilation short.
        overflowed = _execute(tape, phase, v, spills, flat, flat_spills, lanes)
        if phase != _READOUT or ended:
            for index in range(tape.phases[phase], tape.phases[phase + 1]):
                store(counts, index, load(counts, index) + (load(spills, index) & (going | (phase == _READOUT))))
        if phase == _SETUP:
            spilt = spilt | overflowed
            for i in range(0 if warm else size):
                store(v, states[i, 0], load(v, states[i, 1]))
            phase = _TEST
        elif phase == _TEST:
            tested = overflowed
            large = nothing + (step == 0)
            for i in range(len(tape.residuals)):
                e, shift = load(v, tape.residuals[i, 0]), tape.residuals[i, 1]
                large = large | (((threshold - 1 - ((e ^ (e >> 63)) >> -shift)) >> 63) & 1)
            small = small | (going & (1 - large) & (len(tape.residuals) > 0))
            going = going & (1 - small) & (1 - lost) & (step < limit)
            ended = not any_lane(going)
            phase = _READOUT if ended or (step + 1) * width <= len(path) else _UPDATE
        elif phase == _UPDATE:
            mask = nothing - going
            last_spilt = last_spilt ^ ((last_spilt ^ overflowed) & mask)
            lost = lost | (_negative(v, tape.pivots) & going)
            for i in range(size):
                old = load(v, states[i, 0])
                store(held, i, old ^ ((old ^ load(v, states[i, 2])) & mask))
            for i in range(size):
                store(v, states[i, 0], load(held, i))
            steps = steps + going
            step += 1
            phase = _TEST
        else:
            for i in range(width if (step + 1) * width <= len(path) else 0):
                store(path, step * width + i, load(v, states[i, 0] if i < size else tape.answer[i - size]))
            if ended:
                spilt = spilt | last_spilt | tested | overflowed
                break
            phase = _UPDATE
    status = (1 - small) * (len(tape.residuals) > 0) * _STEP_LIMIT
    status = larger(larger(status, spilt * _OVERFLOW), lost * _DIVERGED)
    store(outcome, 0, larger(status, _negative(v, tape.slack) * _INFEASIBLE))
    store(outcome, 1, steps)
