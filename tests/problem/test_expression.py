import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from optigate import OptigateError, Problem, Variable
from optigate.graph.nodes import evaluate, ordered

X = np.array([0.5, -2.0, 3.0, 1.5, -0.25, 4.0])


def model(text, size=6, **more):
    return Problem(minimize=text, variables={"x": Variable(size=size), "a#b": Variable()}, **more).model


def value(text, **more):
    m = model(text, **more)
    return evaluate(m.objective, {m.x: np.append(X, 7.0)}).item()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_comment_ends_with_its_line(end):
    text = "# it's the cost: 2x, |x|, `\n  (x[0] - 1)**2   # tracking\n+ x[1] \\\n + `a#b` # effort".replace("\n", end)
    assert value(text) == 0.25 - 2 + 7


def test_a_constraint_may_have_comments_and_a_single_equals_sign():
    rows = model("x[0]", subject_to=["sum(x.reshape(2, 3), axis = 1)  # each row\n = 1"]).rows
    assert rows.matrix.toarray()[:, :6].tolist() == [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]]
    assert rows.equal.all()


def test_a_flat_sum_of_ten_thousand_terms_is_read():
    assert value(" - ".join(["x[1]"] + ["1e-3"] * 9_999)) == pytest.approx(-2 - 9.999)


TERMS = ["x[0]", "2e-1*x[1]**2", "(x[2] - 1)**2", "x[3]*x[4]/4", "-x[5]", "exp(x[0] - x[2])", "3"]


@settings(max_examples=8)
@given(st.lists(st.tuples(st.sampled_from("+-"), st.sampled_from(TERMS)), min_size=1, max_size=4))
def test_a_long_sum_keeps_its_signs_wherever_it_is_cut(pattern):
    text = "1 " + " ".join(f"{sign} {term}" for sign, term in (pattern * 110)[:110])
    assert value(f"2 * ({text}) - 1") == pytest.approx(2 * eval(text, {"x": X, "exp": np.exp}) - 1)


def test_many_like_terms_become_one_vector_operation():
    text = " + ".join(f"(x[{k % 6}] - {k})**2 - x[0] * exp(x[1] / {k + 1})" for k in range(150))
    assert value(text) == pytest.approx(eval(text, {"x": X, "exp": np.exp}))
    assert len(ordered([model(text).objective])) < 80


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("x'*x", r"x\.T"),
        ("x’ @ x", r"x\.T"),
        ("x'x + x'x", r"x\.T"),
        ("(x - 1)' * (x - 1)", r"\.T"),
        ("x.' * x", r"x\.T"),
        ("sum(2x)", r"2\*x"),
        ("sum(0.5 x)", r"0\.5\*x"),
        ("2(x[0] + 1)", r"2\*\("),
        ("(x[0] + 1)(x[1] + 1)", r"\)\*\("),
        ("x(1)", r"x\[0\]"),
        ("|x[0]|", r"abs\(x\)"),
        ("# nothing", "empty"),
        ("sum(x, axis=1)", "axis must be 0"),
        ("sum(x.reshape(4, 2))", "x has 6 entries"),
        ("exp(x, 2)", r"write exp\(v\)"),
    ],
)
def test_habits_from_elsewhere_get_a_hint(text, hint):
    with pytest.raises(OptigateError, match=f"^minimize: .*{hint}"):
        model(text)


def test_zero_times_a_name_is_no_hexadecimal_number():
    with pytest.raises(OptigateError, match=r"0\*x1"):
        Problem(minimize="x1**2 + 0x1", variables={"x1": Variable()})


@pytest.mark.parametrize("text", ["sum(x)**2 + sum(x**2)", "sum((A @ x)**2)", "sum((x - sum(x))**2)"])
def test_a_dense_hessian_is_refused_before_it_is_formed(text):
    tracemalloc.start()
    try:
        with pytest.raises(OptigateError, match=r"^minimize: .*4,000,000 nonzeros"):
            model(text, size=20_000 - 1, constants={"A": np.ones((2, 20_000 - 1))})
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


def test_a_large_hessian_of_small_blocks_is_read():
    blocks = sparse.block_diag([np.ones((50, 50)) + np.eye(50)] * 60)
    assert model("sum((A @ x)**2)", size=3000, constants={"A": blocks}).quadratic[0].nnz == 60 * 50 * 50


def test_brackets_are_nested_up_to_the_stated_limit():
    assert value("(" * 100 + "`a#b`" + ")" * 100) == 7
    for depth in (101, 190, 5000):
        with pytest.raises(OptigateError, match="nested more than 100 deep"):
            model("(" * depth + "`a#b`" + ")" * depth)


@pytest.mark.parametrize("text", ["M - I", "-2 * I + M", "M + I * x[1] / 4", "(x[0] * I) @ M - M @ I + I", "M * I"])
def test_the_identity_takes_its_size_from_the_matrix_beside_it(text):
    known = {"M": np.array([[1.0, 2], [3, 5]]), "W": np.array([[1.0, 10], [100, 1000]])}
    expected = eval(text, known | {"I": np.eye(2), "x": X})
    assert value(f"sum(W * ({text}))", constants=known) == pytest.approx((known["W"] * expected).sum())


@pytest.mark.parametrize("text", ["I", "sum(I)", "sum(x + I)", "I + 1", "1 / I", "I[0]"])
def test_an_identity_without_a_size_is_refused(text):
    with pytest.raises(OptigateError, match="needs a square matrix"):
        model(text)
