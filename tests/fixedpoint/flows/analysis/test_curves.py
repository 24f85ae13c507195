import numpy as np
import pytest

from optigate.fixedpoint.flows.analysis.curves import fuse_curves
from optigate.fixedpoint.flows.analysis.prepare import prepare
from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.emulator.emulator import Emulator, encode
from optigate.fixedpoint.flows.program import Sum
from optigate.graph.algebra import apply, matvec, total
from optigate.graph.intervals import enclose
from optigate.graph.nodes import Apply, Product, Source, evaluate, ordered
from support import quantise, single_step

A, B = np.random.default_rng(1).uniform(-3, 3, (2, 200, 5))


def lowered(operation):
    """The program, after a check of its values."""
    step, cases = single_step(operation), {"a": A, "b": B}
    program = quantise(step, cases, 1, Precision(word=24, guard=4, setup_word=24))
    expected = evaluate(operation(*step.inputs), dict(zip(step.inputs, (A, B), strict=True)))
    runs = Emulator(program).run(encode(program, cases), 1, 0)
    assert runs.x == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())
    return program


def fused(operation):
    """The functions and products that remain once chains are fused."""
    step = prepare(single_step(operation))
    sources = [node for node in ordered(step.roots) if isinstance(node, Source)]
    observed = enclose(step.roots, dict.fromkeys(sources, (np.full(5, -3.0), np.full(5, 3.0))))
    nodes = ordered(fuse_curves(step, observed)[0].roots)
    return [n.function.name if isinstance(n, Apply) else "product" for n in nodes if isinstance(n, Apply | Product)]


@pytest.mark.parametrize(
    "operation",
    [
        lambda a, b: a - 0.3 * a / (1 + a * a) + b,
        lambda a, b: (a - b) * apply("exp", -0.5 * (a - b) * (a - b)),
        lambda a, b: 1 / (1 + apply("exp", -a)),
        lambda a, b: 1 / (0.01 + (a - 2) * (a - 2)),
    ],
    ids=["cauchy", "gaussian", "logistic", "off-centre"],
)
def test_a_chain_on_one_vector_is_one_table(operation):
    lowered(operation)
    assert fused(operation) == ["curve"]


@pytest.mark.parametrize(
    "operation",
    [
        lambda a, b: a * apply("log", a + 3.1),
        lambda a, b: b / (1 + a * apply("tanh", b) + 4),
        lambda a, b: a * apply("exp", a * np.linspace(0.2, 1, 5) + 1),
        lambda a, b: a * apply("sin", 256 * a),
    ],
    ids=["edge", "two-vectors", "unlike-entries", "too-wavy"],
)
def test_other_chains_stay(operation):
    lowered(operation)
    assert "curve" not in fused(operation)


@pytest.mark.parametrize("shift", [[1, 1, np.inf, 1, 1], [np.inf] * 5])
def test_an_absent_bound_is_no_common_shift(shift):
    assert "curve" not in fused(lambda a, b: apply("tanh", apply("tanh", a) + np.array(shift)))


def test_a_matrix_product_and_its_double_are_computed_once():
    matrix = np.random.default_rng(0).uniform(-1, 1, (5, 5))
    program = lowered(lambda a, b: total(a * matvec(matrix, a)) + b * matvec(-2 * matrix, a))
    assert sum((np.abs(op.weights) > 1).sum() for op in program.operations if isinstance(op, Sum)) == 25
