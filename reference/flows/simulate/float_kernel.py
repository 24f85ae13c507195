"""The compiled loop of the float64 solver. It interprets arrays, so a new graph costs no compilation."""

import math
from typing import NamedTuple

import numpy as np

from optigate.support.arrays import Floats, Ints, compiled

LINEAR, PRODUCT, CLIP, SELECT, POWER, EXP, LOG, SIN, COS, TANH, ABS, SIGN = range(12)
_SETUP, _TEST, _UPDATE, _READOUT = range(4)  # In the order of `step.Phase`.
_CONVERGED = 0  # These four are the codes of `runs.Status`, as plain numbers for Numba.
_STEP_LIMIT = 1
_DIVERGED = 3
_INFEASIBLE = 4
_BLOWN_UP = 1e30  # A state past this has diverged; its square is still finite.


class FloatTape(NamedTuple):
    """A step in flat arrays. Each entry of each node has a slot in one vector of values.

    The fields from `inputs` on list the slots of those parts of the step.
    """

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
    """Compute the nodes of one phase, in the vector of values `v`."""
    operations = tape.operations
    pointers = tape.pointers
    columns = tape.columns
    weights = tape.weights
    numbers = tape.numbers
    for index in range(tape.phases[phase], tape.phases[phase + 1]):
        kind = operations[index, 0]
        out = operations[index, 1]
        size = operations[index, 2]
        a = operations[index, 3]
        b = operations[index, 4]
        c = operations[index, 5]
        if kind == LINEAR:
            for slot in range(out, out + size):
                even = numbers[slot]
                odd = 0.0
                term = np.uint64(pointers[slot])
                end = np.uint64(pointers[slot + 1])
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
            elif kind == ABS:
                x = abs(x)
            elif kind == SIGN:
                x = np.sign(x)
            else:
                raise ValueError("the tape holds an unknown operation")
            v[out + i] = x


@compiled
def _widen(v: Floats, extremes: Floats) -> None:
    """Widen each slot's least and greatest value so far to hold the present one."""
    for slot in range(extremes.shape[1]):
        extremes[0, slot] = min(extremes[0, slot], v[slot])
        extremes[1, slot] = max(extremes[1, slot], v[slot])


@compiled
def _any_negative(v: Floats, slots: Ints) -> bool:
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
    v = tape.numbers.copy()
    held = np.zeros(len(tape.states))  # The next state, until all of it is known.
    for case in range(len(inputs)):
        for i in range(len(tape.inputs)):
            v[tape.inputs[i]] = inputs[case, i]
        _execute(tape, _SETUP, v)
        recovering = case > 0 and len(tape.residuals) > 0 and outcome[case - 1, 0] > _STEP_LIMIT
        if case == 0 or not warm or recovering:
            for i in range(len(held)):
                v[tape.states[i]] = v[tape.starts[i]]
        steps = 0
        least = np.inf
        status = _STEP_LIMIT
        diverged = False
        while True:
            _execute(tape, _TEST, v)
            residual = np.inf if steps == 0 else 0.0
            for slot in tape.residuals:
                residual = max(residual, abs(v[slot]))
            least = min(least, residual)
            if diverged:
                status = _DIVERGED
            elif residual < threshold:
                status = _CONVERGED
            last = status != _STEP_LIMIT or steps == limit
            if last or (stride and steps % stride == 0):
                _execute(tape, _READOUT, v)
            if stride and (last or steps % stride == 0):
                for row in range((steps + stride - 1) // stride, path.shape[1] if last else steps // stride + 1):
                    for i in range(len(tape.answer)):
                        path[case, row, i] = v[tape.answer[i]]
                    path[case, row, len(tape.answer)] = least
                least = np.inf
            if last:
                break
            _execute(tape, _UPDATE, v)
            diverged = _any_negative(v, tape.pivots) or _any_negative(v, tape.slack)
            for i in range(len(held)):
                held[i] = v[tape.updates[i]]
                diverged |= not abs(held[i]) < _BLOWN_UP
            if extremes.size and not diverged:
                _widen(v, extremes)
            for i in range(len(held)):
                v[tape.states[i]] = held[i]
            steps += 1
        if extremes.size and not diverged:
            _widen(v, extremes)
        outcome[case, 0] = _INFEASIBLE if _any_negative(v, tape.slack) else status
        outcome[case, 1] = steps
        for i in range(len(tape.answer)):
            x[case, i] = v[tape.answer[i]]
        for i in range(len(held)):
            final[case, i] = v[tape.states[i]]
