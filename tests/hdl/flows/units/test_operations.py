"""Each operation, and random graphs, in float64, in the emulator and in Verilog."""

import numpy as np
import pytest

from optigate import Format
from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.emulator.emulator import Emulator, encode
from optigate.graph.algebra import apply, clip, concatenate, lift, matvec, named, select, total
from optigate.graph.nodes import Source, evaluate
from optigate.hdl.flows.schedule.products import Budget
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.flows.schedule.tasks import Products
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.step import Register, Step, change, history, state
from support import quantise, rtl_failures, single_step

MATRIX = np.random.default_rng(0).uniform(-1, 1, (5, 5))
OPERATIONS = {
    "add": lambda a, b: a - 0.75 * b + 0.3,
    "matrix": lambda a, b: matvec(MATRIX, a) + total(b),
    "multiply": lambda a, b: a * b,
    "reciprocal": lambda a, b: 1 / (a + 2.1),
    "clip": lambda a, b: clip(a, b - 1, 0.5 + b),
    "select": lambda a, b: select(b, a, 2 * b),
    "sign": lambda a, b: apply("sign", a),
    "abs": lambda a, b: apply("abs", a),
    "exp": lambda a, b: apply("exp", a),
    "log": lambda a, b: apply("log", a + 2.01),
    "sin": lambda a, b: apply("sin", 16 * a),
    "cos": lambda a, b: apply("cos", a),
    "tanh": lambda a, b: apply("tanh", a),
    "sqrt": lambda a, b: (a + 2.01) ** 0.5,
    "rsqrt": lambda a, b: (a + 2.1) ** -0.5,
    "power": lambda a, b: a**5,
    "curve": lambda a, b: a / (1 + a * a),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_in_all_three_readers(name, tmp_path):
    step, (a, b) = single_step(OPERATIONS[name]), np.random.default_rng(1).uniform(-2, 2, (2, 40, 5))
    cases = {"a": a, "b": b}
    expected = evaluate(OPERATIONS[name](*step.inputs), dict(zip(step.inputs, (a, b), strict=True)))
    assert FloatSolver(step).solve(cases, 1, 0.0).x == pytest.approx(expected)
    program = quantise(step, cases, 1, Precision(word=18, guard=4, setup_word=18))
    assert Emulator(program).run(encode(program, cases), 1, 0).x == pytest.approx(
        expected, abs=1e-3 * np.abs(expected).max()
    )
    assert rtl_failures(program, cases, 1, Budget(8), tmp_path) == []


@pytest.mark.slow
def test_every_rounding_and_overflow_mode_in_verilog(tmp_path):
    codes = np.arange(-127, 127).reshape(-1, 2) / 32
    for index, (rounding, overflow) in enumerate(
        [("floor", "wrap"), ("zero", "saturate"), ("even", "wrap"), ("even", "saturate")]
    ):
        pins = {"a": Format(3, 5), "x": Format(3, 5), "y": Format(2, 2, signed=index != 3)}
        precision = Precision(word=8, guard=0, setup_word=8, rounding=rounding, overflow=overflow, pins=pins)
        cases = {"a": codes, "b": codes}
        program = quantise(single_step(lambda a, b: a, 2), cases, 1, precision)
        (folder := tmp_path / str(index)).mkdir()
        assert rtl_failures(program, cases, 1, Budget(1), folder) == []


@pytest.mark.parametrize(("multipliers", "word"), [(4, 16), (24, 24)])
def test_steps_overlap_around_a_dense_product_and_keep_their_overflows(multipliers, word, tmp_path):
    random, size = np.random.default_rng(2), 24
    p, x = Source("parameter", "p", size), state("x", size)
    (past,) = history(x, start := lift(np.zeros(size)), 1)
    update = matvec(random.normal(size=(size, size)) / 8, named("z", clip(x, -1.0, 1.0))) + p
    step = Step(inputs=(p,), registers=(Register(x, start, update), past), residuals=(change(x, past.state),), answer=x)
    cases = {"p": random.uniform(-1, 1, (size, size)) * 0.2 + 3.7 * np.eye(size)}  # Each row overflows in its turn.
    program = quantise(step, cases, 20, Precision(word=word, guard=2, setup_word=word, pins={"x": Format(3, word)}))
    assert {0, 2} <= set(Emulator(program).run(encode(program, cases), 40, 500).status)
    schedule = Schedule.of(program, Budget(multipliers))
    assert schedule.tail > 0
    assert any(task.drains for task in schedule.tasks if isinstance(task, Products))
    assert rtl_failures(program, cases, 6, Budget(multipliers), tmp_path) == []


def random_step(random):
    size = int(random.choice([1, 3, 7, 13]))
    p, states = Source("parameter", "p", size), [state(f"s{i}", size) for i in range(3)]
    nodes = [p, *states, named("once", matvec(random.normal(size=(size, size)), p) * p)]
    for index in range(12):
        a, b, c = (nodes[i] for i in random.integers(len(nodes), size=3))
        matrix = random.normal(size=(size, size)) * (random.random((size, size)) < random.choice([0.25, 1])) / size**0.5
        options = [
            matvec(matrix + 0.1 * np.eye(size), a) + b,
            a * b - 0.5 * c,
            clip(a, -1.0, b * b),
            select(a, b, c),
            a[random.permutation(size)] - 1.5 * b + 0.2,
            total(a * b) * (1 / size) + c,
            apply("tanh", a),
            1 / (1 + a * a),
        ]
        nodes.append(named(f"n{index}", options[random.integers(len(options))]))
    updates = [
        clip(nodes[-1] + nodes[-3], -2.0, 2.0),
        states[0][random.permutation(size)],
        0.5 * states[1] + 0.25 * nodes[-2],
    ]
    registers = tuple(
        Register(s, start, update)
        for s, start, update in zip(states, (p, lift(np.ones(size)), -p), updates, strict=True)
    )
    answer = concatenate([matvec(random.normal(size=(size, size)), states[0]) + p, nodes[8]])
    return Step(inputs=(p,), registers=registers, residuals=(named("moving", states[0] - states[1]),), answer=answer)


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 3)) for seed in range(18)])
def test_a_random_graph(seed, tmp_path):
    random = np.random.default_rng(seed)
    step = random_step(random)
    cases = {"p": random.uniform(-1, 1, (6, step.inputs[0].size))}
    precision = Precision(
        word=(word := int(random.choice([9, 16, 18, 24, 38]))),
        guard=int(random.integers(7)),
        setup_word=word + int(random.integers(10)),
        rounding=str(random.choice(["floor", "zero", "nearest", "even"])),
        overflow=str(random.choice(["saturate", "wrap"])),
    )
    budget = Budget(int(random.choice([1, 2, 5, 30])), int(random.choice([16, 18])))
    simulator = "icarus" if seed >= 12 else "verilator"
    assert rtl_failures(quantise(step, cases, 5, precision), cases, 5, budget, tmp_path, simulator) == []
