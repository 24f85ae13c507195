"""The compiled loop of the emulator. It interprets arrays, so a new format costs no compilation.

The slots `v` are one-dimensional for a single case, and have `LANES` columns for a block of cases.
"""

from typing import Any, NamedTuple

import numpy as np

from optigate.reference.support.arrays import Ints, compiled_in_place, inlined

from .simd import any_lane, larger, load, narrow, short_product, smaller, store, wide_product

SUM, WIDE_SUM, PROJECT, CHOOSE, FIELD, OCTAVE, SEGMENT, OFFSET, LOOKUP, DENSE = range(10)
DENSE_ROWS = 2
FLOOR, ZERO, NEAREST, EVEN = range(4)
_CONVERGED, _STEP_LIMIT, _OVERFLOW, _DIVERGED, _INFEASIBLE = range(5)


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
    pivots: Ints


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


@compiled_in_place
def _by_lane(tape: IntegerTape, index: int, flat: Ints, lanes: int, spills: Ints) -> None:
    """The operations that have no vector form."""
    operations, entries, terms, tables = tape.operations, tape.entries, tape.terms, tape.tables
    kind, out, size, first, p, q, r, s, t, u = operations[index, :10]
    for lane in range(lanes):
        spilt = 0
        for i in range(size):
            a, b, end = entries[first + i, 0], entries[first + i, 1], entries[first + i, 3]
            if kind == WIDE_SUM:
                total = part = wide_product(0, 0)
                for term in range(a, end):
                    factor = terms[term, 1] * flat[terms[term, 2] * lanes + lane]
                    part = part + wide_product(flat[terms[term, 0] * lanes + lane], factor)
                    if term + 1 == end or terms[term + 1, 3] != terms[term, 3]:
                        total, part = total + (part << terms[term, 3]), wide_product(0, 0)
                result, excess = _limited(_rounded(total, p, q), r, s, t, u)
                value, spilt = narrow(result), spilt | narrow(smaller(excess, 1))
            else:
                x = flat[a * lanes + lane]
                if kind == LOOKUP:
                    value = tables[p + (x & q)]
                elif kind == OCTAVE:
                    value, rest = 0, (x if x >= 0 else ~x) >> p
                    while rest:
                        value, rest = value + 1, rest >> 1
                elif kind == SEGMENT:
                    k = flat[b * lanes + lane]
                    value = (x >> (p + k)) + (k << q if x >= 0 else -(k << q))
                else:
                    k = flat[b * lanes + lane]
                    value = (x & ((1 << (p + k)) - 1)) << (q - p - k)
            flat[(out + i) * lanes + lane] = value
        spills[index * lanes + lane] = spilt


@inlined
def _execute(tape: IntegerTape, phase: int, v: Ints, spills: Ints, flat: Ints, flat_spills: Ints, lanes: int) -> Any:
    """Run one phase. The result is 1 in the lanes that overflowed."""
    operations, entries, terms, dense = tape.operations, tape.entries, tape.terms, tape.dense
    nothing = load(v, 0) & 0
    any_spilt = nothing
    for index in range(tape.phases[phase], tape.phases[phase + 1]):
        kind, out, size, first = (
            operations[index, 0],
            operations[index, 1],
            operations[index, 2],
            operations[index, 3],
        )
        p, q, r = operations[index, 4], operations[index, 5], operations[index, 6]
        if kind == SUM:
            outside, s, t, u = nothing, operations[index, 7], operations[index, 8], operations[index, 9]
            shift = operations[index, 10]  # Of the dense block's sums; negative if there is none.
            for i in range(np.uint64(first), np.uint64(first + size)):
                total = load(v, entries[i, 4]) << shift if shift >= 0 else nothing
                for term in range(np.uint64(entries[i, 0]), np.uint64(entries[i, 1])):
                    total = total + short_product(load(v, terms[term, 0]), terms[term, 1])
                for term in range(np.uint64(entries[i, 1]), np.uint64(entries[i, 2])):
                    total = total + load(v, terms[term, 0]) * terms[term, 1]
                for term in range(np.uint64(entries[i, 2]), np.uint64(entries[i, 3])):
                    total = total + load(v, terms[term, 0]) * load(v, terms[term, 2]) * terms[term, 1]
                total = _rounded(total, p, q)
                store(v, out, total)
                outside, out = outside | (total - r) | (s - total), out + 1
            spilt = nothing
            if any_lane(outside >> 63):  # Most sums never leave their format, and are spared the comparisons.
                for slot in range(out - size, out):
                    result, excess = _limited(load(v, slot), r, s, t, u)
                    store(v, slot, result)
                    spilt = spilt | excess
            store(spills, index, smaller(spilt, 1))
        elif kind == DENSE:  # Two rows share each load; the sums of more would not fit in AVX2's registers.
            weight = np.uint64(p)
            for row in range(out, out + size, DENSE_ROWS):
                upper = lower = nothing
                for column in range(np.uint64(first), np.uint64(first + q)):
                    x = load(v, entries[column, 0])
                    upper = upper + short_product(x, dense[weight, 0])
                    lower = lower + short_product(x, dense[weight, 1])
                    weight += np.uint64(1)
                store(v, row, upper)
                store(v, row + 1, lower)
        elif kind <= FIELD and kind != WIDE_SUM:
            for i in range(np.uint64(first), np.uint64(first + size)):
                a, b, c = load(v, entries[i, 0]), load(v, entries[i, 1]), load(v, entries[i, 2])
                if kind == PROJECT:
                    raised, above = larger(a << p, b << q), ((c << r) - (a << p)) >> 63
                    store(v, out, raised ^ ((raised ^ (c << r)) & above))
                elif kind == CHOOSE:
                    store(v, out, (c << r) ^ (((b << q) ^ (c << r)) & (a >> 63)))
                else:
                    store(v, out, (a >> p) & ((1 << q) - 1))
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
    lanes, states, size = len(flat) // len(v), tape.states, len(tape.states)
    nothing = load(v, 0) & 0
    spilt = last_spilt = lost = steps = small = tested = nothing
    for i in range(len(tape.inputs)):
        code = load(inputs, i)
        store(v, tape.inputs[i, 0], code)
        spilt = spilt | ((((code - tape.inputs[i, 1]) | (tape.inputs[i, 2] - code)) >> 63) & 1)
    going, step, phase = nothing + 1, 0, 0
    width, ended = size + len(tape.answer), False
    while True:  # One call of `_execute` serves all phases, which keeps compilation short.
        overflowed = _execute(tape, phase, v, spills, flat, flat_spills, lanes)
        if phase != 3 or ended:
            for index in range(tape.phases[phase], tape.phases[phase + 1]):
                store(counts, index, load(counts, index) + (load(spills, index) & (going | (phase == 3))))
        if phase == 0:
            spilt = spilt | overflowed
            for i in range(0 if warm else size):
                store(v, states[i, 0], load(v, states[i, 1]))
            phase = 1
        elif phase == 1:
            tested, large = overflowed, nothing + (step == 0)
            for i in range(len(tape.residuals)):
                e, shift = load(v, tape.residuals[i, 0]), tape.residuals[i, 1]
                large = large | (((threshold - 1 - ((e ^ (e >> 63)) >> -shift)) >> 63) & 1)
            small = small | (going & (1 - large) & (len(tape.residuals) > 0))
            going = going & (1 - small) & (1 - lost) & (step < limit)
            ended = not any_lane(going)
            phase = 3 if ended or (step + 1) * width <= len(path) else 2
        elif phase == 2:
            mask = nothing - going
            last_spilt = last_spilt ^ ((last_spilt ^ overflowed) & mask)
            lost = lost | (_negative(v, tape.pivots) & going)
            for i in range(size):
                old = load(v, states[i, 0])
                store(held, i, old ^ ((old ^ load(v, states[i, 2])) & mask))
            for i in range(size):
                store(v, states[i, 0], load(held, i))
            steps, step, phase = steps + going, step + 1, 1
        else:
            for i in range(width if (step + 1) * width <= len(path) else 0):
                store(path, step * width + i, load(v, states[i, 0] if i < size else tape.answer[i - size]))
            if ended:
                spilt = spilt | last_spilt | tested | overflowed
                break
            phase = 2
    status = (1 - small) * (len(tape.residuals) > 0) * _STEP_LIMIT
    status = larger(larger(status, spilt * _OVERFLOW), lost * _DIVERGED)
    store(outcome, 0, larger(status, _negative(v, tape.slack) * _INFEASIBLE))
    store(outcome, 1, steps)
