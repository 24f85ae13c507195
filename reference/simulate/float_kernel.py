"""The compiled loop of the float64 solver. It interprets arrays, so a new graph costs no compilation."""

import math
from typing import NamedTuple

import numpy as np

from optigate.reference.support.arrays import Floats, Ints, compiled

LINEAR, PRODUCT, CLIP, SELECT, POWER, EXP, LOG, SIN, COS, TANH, ABS, SIGN = range(12)
_CONVERGED, _STEP_LIMIT, _DIVERGED, _INFEASIBLE = 0, 1, 3, 4


class FloatTape(NamedTuple):
    """A step in flat arrays. Each entry of each node has a slot in one vector of values."""

    operations: Ints  # Rows of (kind, first slot, size, first slots of up to three operands).
    phases: Ints  # Where each phase begins in `operations`.
    pointers: Ints  # Per slot, its terms in `columns` and `weights`.
    columns: np.ndarray
    weights: Floats
    numbers: Floats  # Per slot: a constant, a bias or an exponent.
    inputs: Ints
    states: Ints
    starts: Ints
    updates: Ints
    residuals: Ints
    answer: Ints
    slack: Ints
    pivots: Ints


@compiled
def _execute(tape: FloatTape, phase: int, v: Floats) -> None:
    operations, pointers, columns, weights, numbers = tape[0], tape[2], tape[3], tape[4], tape[5]
    for index in range(tape.phases[phase], tape.phases[phase + 1]):
        kind, out, size = operations[index, 0], operations[index, 1], operations[index, 2]
        a, b, c = operations[index, 3], operations[index, 4], operations[index, 5]
        if kind == LINEAR:
            for slot in range(out, out + size):
                even, odd, end = numbers[slot], 0.0, np.uint64(pointers[slot + 1])
                term = np.uint64(pointers[slot])
                while term + np.uint64(1) < end:  # Two sums halve the wait for the adder.
                    even += weights[term] * v[columns[term]]
                    odd += weights[term + np.uint64(1)] * v[columns[term + np.uint64(1)]]
                    term += np.uint64(2)
                v[slot] = even + odd + (weights[term] * v[columns[term]] if term < end else 0.0)
            continue
        for i in range(size):
            x = v[a + i]
            if kind == PRODUCT:
                x *= v[b + i]
            elif kind == CLIP:
                x = v[b + i] if x < v[b + i] else x
                x = v[c + i] if x > v[c + i] else x
            elif kind == SELECT:
                x = v[b + i] if x < 0 else v[c + i]
            elif kind == POWER:
                x = 1.0 / x if numbers[out] == -1.0 else x ** numbers[out]
            elif kind == EXP:
                x = math.exp(x)
            elif kind == LOG:
                x = np.log(x)
            elif kind == SIN:
                x = np.sin(x)
            elif kind == COS:
                x = np.cos(x)
            elif kind == TANH:
                x = math.tanh(x)
            else:
                x = abs(x) if kind == ABS else np.sign(x)
            v[out + i] = x


@compiled
def _note(v: Floats, extremes: Floats) -> None:
    for slot in range(extremes.shape[1]):
        extremes[0, slot] = min(extremes[0, slot], v[slot])
        extremes[1, slot] = max(extremes[1, slot], v[slot])


@compiled
def _negative(v: Floats, slots: Ints) -> bool:
    found = False
    for slot in slots:
        found |= v[slot] < 0
    return found


@compiled
def run(
    tape: FloatTape,
    inputs: Floats,
    limit: int,
    threshold: float,
    warm: bool,
    stride: int,
    outcome: Ints,
    x: Floats,
    path: Floats,
    extremes: Floats,
    final: Floats,
) -> None:
    """Solve each row of `inputs`, giving `outcome` (status, steps), `x` and the `final` state.

    With a `stride`, row j of a case's `path` gets the answer at step j·stride, then the least residual
    since the row before. `extremes`, unless empty, gathers each slot's least and greatest value.
    """
    v, held = tape.numbers.copy(), np.zeros(len(tape.states))
    for case in range(len(inputs)):
        for i in range(len(tape.inputs)):
            v[tape.inputs[i]] = inputs[case, i]
        _execute(tape, 0, v)
        if case == 0 or not warm:
            for i in range(len(held)):
                v[tape.states[i]] = v[tape.starts[i]]
        steps, least, status, lost = 0, np.inf, _STEP_LIMIT, False
        while True:
            _execute(tape, 1, v)
            residual = np.inf if steps == 0 else 0.0
            for slot in tape.residuals:
                residual = max(residual, abs(v[slot]))
            least = min(least, residual)
            if lost:
                status = _DIVERGED
            elif residual < threshold:
                status = _CONVERGED
            last = status != _STEP_LIMIT or steps == limit
            if last or (stride and steps % stride == 0):
                _execute(tape, 3, v)
            if stride and (last or steps % stride == 0):
                for row in range((steps + stride - 1) // stride, path.shape[1] if last else steps // stride + 1):
                    for i in range(len(tape.answer)):
                        path[case, row, i] = v[tape.answer[i]]
                    path[case, row, len(tape.answer)] = least
                least = np.inf
            if last:
                break
            _execute(tape, 2, v)
            lost = _negative(v, tape.pivots)
            for i in range(len(held)):
                held[i] = v[tape.updates[i]]
                lost |= not abs(held[i]) < 1e30
            if extremes.size and not lost:
                _note(v, extremes)
            for i in range(len(held)):
                v[tape.states[i]] = held[i]
            steps += 1
        if extremes.size and not lost:
            _note(v, extremes)
        outcome[case, 0] = _INFEASIBLE if _negative(v, tape.slack) else status
        outcome[case, 1] = steps
        for i in range(len(tape.answer)):
            x[case, i] = v[tape.answer[i]]
        for i in range(len(held)):
            final[case, i] = v[tape.states[i]]
