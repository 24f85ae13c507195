import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optigate import OptigateError, Parameter, Problem, Variable
from optigate.graph.calculus import gradient
from optigate.graph.functions import DEFINITIONS, Function
from optigate.graph.intervals import enclose
from optigate.graph.nodes import Apply, Linear, Node, Source, evaluate, ordered
from optigate.problem.presolve import log_objective
from optigate.reference.flows.simulate.float_solver import FloatSolver
from support import single_step

Q = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 3.0]])
EXPRESSIONS = {
    "x @ Q @ x + 2^3": lambda x: x @ Q @ x + 8,
    "sum(exp(x) * sin(x)) - cos(x[0]) / tanh(x[1])": lambda x: (
        (np.exp(x) * np.sin(x)).sum() - np.cos(x[0]) / np.tanh(x[1])
    ),
    "prod(x)**0.2 + log(sum(x[1:]))": lambda x: x.prod() ** 0.2 + np.log(x[1:].sum()),
    "(1 - x[0]) / sqrt(x.T @ Q.T @ x)": lambda x: (1 - x[0]) / np.sqrt(x @ Q @ x),
    "sum(abs(x - 3)) + x[-1]**x[0] - x[1]**-3 * pi": lambda x: abs(x - 3).sum() + x[2] ** x[0] - np.pi / x[1] ** 3,
    "-x[0]^2 + 2*x[1]^6 + Q[1] @ x": lambda x: -(x[0] ** 2) + 2 * x[1] ** 6 + Q[1] @ x,
}
points = st.lists(st.floats(0.5, 2), min_size=3, max_size=3).map(np.array)


def model(text, **more):
    return Problem(minimize=text, variables={"x": Variable(size=3)}, constants={"Q": Q}, **more).model


@pytest.mark.parametrize("text", EXPRESSIONS)
@given(x=points)
def test_values_gradients_and_intervals_agree_with_numpy(text, x):
    m, exact = model(text), EXPRESSIONS[text]
    assert evaluate(m.objective, {m.x: x}).item() == pytest.approx(exact(x))
    slope = [(exact(x + step) - exact(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert evaluate(m.slope, {m.x: x})[0] == pytest.approx(slope, rel=1e-5, abs=1e-6)
    low, high = enclose([m.objective], {m.x: (np.full(3, 0.5), np.full(3, 2.0))})[m.objective]
    assert low[0] - 1e-9 <= exact(x) <= high[0] + 1e-9


@pytest.mark.parametrize("name", DEFINITIONS)
def test_each_function_has_one_value_slope_and_range_in_every_reader(name):
    function = Function(name, 1.5 if name == "power" else 0.0)
    x, at = Source("variable", "x", 1), np.linspace(0.3, 2, 9)[:, None]
    y = Apply(function, x)
    slope = (function(at + 1e-6) - function(at - 1e-6)) / 2e-6
    assert evaluate(gradient(y, x), {x: at}) == pytest.approx(slope, abs=1e-6)
    low, high = function.interval(at[0], at[-1])
    assert (low <= function(at)).all() and (function(at) <= high).all()
    step = single_step(lambda a, b: Apply(function, a), size=1)
    assert FloatSolver(step).solve({"a": at, "b": at}, 1, 0.0).x == pytest.approx(function(at))


@pytest.mark.parametrize("make", [lambda x: Apply(Function("erf"), x), lambda x: Node(1, [x])])
def test_an_unknown_function_or_node_is_an_error_in_every_reader(make):
    x = Source("variable", "x", 1)
    for read in (
        lambda: gradient(make(x), x),
        lambda: enclose([make(x)], {}),
        lambda: FloatSolver(single_step(lambda a, b: make(a), size=1)),
    ):
        with pytest.raises((TypeError, ValueError), match=r"erf|Node"):
            read()


def test_a_quadratic_form_keeps_its_matrix():
    hessian, q = model("0.5 * x @ Q @ x + p @ x", parameters={"p": Parameter(size=3)}).quadratic
    assert hessian.toarray() == pytest.approx(Q)
    assert q.roles == {"parameter"}
    dense = [n for n in ordered([model("1 / sqrt(x @ Q @ x)").slope]) if isinstance(n, Linear) and len(n.weights) == 9]
    assert len(dense) <= 2


def test_a_product_of_densities_becomes_a_sum_of_logarithms():
    m = log_objective(model("-prod(0.01 / (1 + (x - 1)**2))"))
    x = np.array([3.0, -2.0, 0.5])
    assert evaluate(m.objective, {m.x: x}).item() == pytest.approx(np.log(100 * (1 + (x - 1) ** 2)).sum())


def test_a_long_sum_is_not_a_deep_one():
    m = model(" + ".join(["x[0]**2"] * 600))
    assert evaluate(m.objective, {m.x: np.ones(3)}).item() == 600


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('touch pwned')",
        "x.__class__",
        "[y for y in x]",
        "(lambda: 1)()",
        "sum(x, start=1)",
        "'a' * 9",
        "9**9**9**9",
    ],
)
def test_expressions_never_execute(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(OptigateError, match=r"^minimize: "):
        model(text)
    assert not list(tmp_path.iterdir())
