"""The emulator beside APyTypes: the same `splitting` step, identical bits, one thread each."""

import timeit

import apytypes
import numpy as np
from apytypes import APyFixedArray, OverflowMode, QuantizationMode

from optigate import Format
from optigate.fixedpoint.flows.analysis.sizing import Analysis, Precision
from optigate.fixedpoint.flows.emulator.emulator import Emulator, encode
from optigate.fixedpoint.flows.lowering.lowering import lower
from optigate.graph.algebra import clip, lift, matvec, named
from optigate.graph.nodes import Source
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.step import Register, Step, state

SIZE, STEPS = 16, 1000
ROUNDS = 50  # The two take turns, so that a busy spell of the machine falls on both.
STATE, OPERAND = Format(4, 18), Format(4, 14)


def fixed(values: np.ndarray, form: Format) -> APyFixedArray:
    return APyFixedArray.from_float(values, int_bits=form.integer, frac_bits=form.fraction)


def cast(array: APyFixedArray, form: Format) -> APyFixedArray:
    return array.cast(form.integer, form.fraction, QuantizationMode.RND, OverflowMode.SAT)


def compare(number: int) -> tuple[float, float]:
    """Nanoseconds per case and step, for the emulator and for APyTypes."""
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0]
    matrix = basis * random.uniform(0.1, 0.9, SIZE) @ basis.T
    weights = Format.holding(np.abs(matrix).max(), 18)
    matrix, offsets = (
        weights.real(weights.quantise(matrix)),
        STATE.real(STATE.quantise(random.uniform(-0.3, 0.3, (number, SIZE)))),
    )

    c, w = Source("parameter", "c", SIZE), state("w", SIZE)
    z = named("z", clip(w, -0.5, 0.5 - STATE.resolution))
    update = w + matvec(matrix, named("r", 2 * z - w)) + c - z
    step = Step(inputs=(c,), registers=(Register(w, lift(np.zeros(SIZE)), update),), residuals=(), answer=w)
    analysis = Analysis(step, {}, FloatSolver(step).observe({"c": offsets}, STEPS, 0.0))
    precision = Precision(word=18, guard=4, setup_word=18, pins={"c": STATE, "w": STATE, "r": OPERAND})
    emulator = Emulator(lower(analysis, precision, 0.0).program)
    inputs = encode(emulator.program, {"c": offsets})

    def ours() -> np.ndarray:
        return emulator.run(inputs, STEPS, 0, threads=1).x

    m, offset, zero = fixed(matrix.T, weights), fixed(offsets, STATE), fixed(offsets * 0, STATE)
    half = Format(0, STATE.fraction)  # Saturating to it is the projection, in APyTypes' quickest form.

    def theirs() -> np.ndarray:
        x = zero
        for _ in range(STEPS):
            limited = x.cast(half.integer, half.fraction, QuantizationMode.TRN, OverflowMode.SAT)
            x = cast(x + cast((limited << 1) - x, OPERAND) @ m + offset - limited, STATE)
        return x.to_numpy()

    if not (ours() == theirs()).all():
        raise SystemExit("the two disagree")
    rounds = [[timeit.timeit(run, number=1) for run in (ours, theirs)] for _ in range(ROUNDS)]
    return tuple(np.min(rounds, axis=0) / (number * STEPS) * 1e9)


if __name__ == "__main__":
    apytypes.reset_thread_pool(1)
    print("| Cases | Emulator (ns a case and step) | APyTypes | Ratio |\n|---|---|---|---|")
    for cases in (256, 1):
        mine, peer = compare(cases)
        print(f"| {cases} | {mine:.0f} | {peer:.0f} | {peer / mine:.1f} |")
