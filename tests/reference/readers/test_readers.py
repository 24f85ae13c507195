import gzip

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from optigate import Design, OptigateError, from_cvxpy, load
from optigate.reference.readers.data import read_array, read_inputs
from optigate.reference.support import limits
from support import DATA, needs_shared, problem, shared_json, x_error

TABLE = np.array([[1.5, -2.0], [0.25, 4.0]])
MPS = """NAME demo
OBJSENSE MAXIMIZE
ROWS
 N cost
 L cap
COLUMNS
 a cost 1 cap 1
 b cost 2 cap 1
RHS
 cap cap 4 cost -10
RANGES
 r cap 3
BOUNDS
 UP a b 3
ENDATA
"""


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1.5,-2\n0.25,4\n", "utf-8-sig"),
        ("a\tb\r\n1.5\t−2\r\n0.25\t4\r\n", "utf-16"),
        ("1.5,-2\r0.25,4", "utf-16-be"),
        ("Größen, März 2024\n\ngroß;klein\n1,5;-2\n;\n0,25;4,0\n", "cp1252"),
        ('"1,5","-2"\n"0,25","4"\n', "utf-8"),
        ("sep=;\n1.5;-2;\n0.25;4;\n", "utf-8"),
        (",0,1\n0,1.5,-2\n1,0.25,4\n", "utf-8"),
        ("name,u,v\nfirst,1.5,-2\nsecond,0.25,4\n", "utf-8"),
        ("# saved by numpy\n1.5e0  -2\n.25 4\n", "utf-8"),
    ],
)
def test_tables_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert (read_array(tmp_path / "t.csv") == TABLE).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3\n4.5,5", "line 2 has 1 values"),
        ("1.x,2\n3,4", "line 1, column 1"),
        ("1,,2\n3,4,5", "cell is empty"),
        ("1,nan\n2,3", "line 1, column 2"),
        ("1.000;2,5\n3;4", "decimal marks"),
        ("0,1,2\n0.5,1.5,2.5", "header or data"),
        ("a,b\n", "no numbers"),
    ],
)
def test_doubtful_tables_are_refused(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(OptigateError, match=f"t.csv: .*{message}"):
        read_array(tmp_path / "t.csv")


def test_one_column_of_decimal_commas(tmp_path):
    (tmp_path / "t.csv").write_text("1,5\n2,25\n")
    assert read_array(tmp_path / "t.csv", columns=1).tolist() == [1.5, 2.25]
    assert read_array(tmp_path / "t.csv", columns=2).tolist() == [[1, 5], [2, 25]]


def test_binary_formats(tmp_path):
    np.save(tmp_path / "t.npy", TABLE)
    np.savez(tmp_path / "t.npz", T=TABLE, bad=np.array([{}]))
    scipy.io.savemat(tmp_path / "t.mat", {"T": TABLE, "v": TABLE[0], "S": sparse.csc_matrix(TABLE)})
    for name, key in (("t.npy", None), ("t.npz", "T"), ("t.mat", "T")):
        assert (read_array(tmp_path / name, key) == TABLE).all()
    assert read_array(tmp_path / "t.mat", "v").shape == (2,)
    assert (read_array(tmp_path / "t.mat", "S").toarray() == TABLE).all()
    with pytest.raises(OptigateError, match="Python objects"):
        read_array(tmp_path / "t.npz", "bad")


def test_input_columns_go_by_name(tmp_path):
    (tmp_path / "in.csv").write_text("B,run,a,remark\n2,0,1,checked\n2.5,0,1.5\n")
    found = read_inputs(tmp_path / "in.csv", load("fractional-interior").inputs)
    assert {name: rows.ravel().tolist() for name, rows in found.items()} == {"a": [1, 1.5], "b": [2, 2.5]}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_problem_file_from_a_word_processor(encoding, tmp_path):
    text = "Minimise = “(α − 2)² + (lambda + µ)^2”\r\nsubject to = [“α ≤ 1”]"
    text += "\r\n[Variables]\r\nα = {}\r\nlambda = {min = −1}\r\n[constants]\r\nµ = 3"
    (tmp_path / "p.toml").write_bytes(text.encode(encoding))
    assert Design(tmp_path / "p.toml").solve()[0].variables == pytest.approx({"α": 1, "lambda": -1}, abs=1e-3)


@pytest.mark.parametrize("name", ["demo.mps", "DEMO.QPS", "demo.Mps.GZ"])
def test_the_traps_of_the_mps_reader(name, tmp_path):
    text = MPS.replace("ROWS", "rows").encode()
    (tmp_path / name).write_bytes(gzip.compress(text) if "GZ" in name else text)
    result = Design(tmp_path / name).solve()[0]
    assert result.variables == pytest.approx({"a": 1, "b": 3}, abs=3e-3)
    assert result.objective == pytest.approx(17, rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" UP a b 3", " BV a b", "integer variables are not supported: b"),
        ("b cost 2", "b cots 2", "line 8: the row cots is not declared"),
        ("cost 2", "cost 2,5", "line 8: '2,5' is not a number"),
        ("ENDATA", "", "cut short"),
    ],
)
def test_bad_mps_is_refused(old, new, message, tmp_path):
    (tmp_path / "p.mps").write_text(MPS.replace(old, new))
    with pytest.raises(OptigateError, match=message):
        load(tmp_path / "p.mps")


@pytest.mark.parametrize(
    ("part", "value", "expected"),
    [("rhs", [4.3], [1.3, 3]), ("bounds", [0, 0, 2.8], [1.2, 2.8]), ("objective", [1.1, 1.9], [1, 3])],
)
def test_parts_of_an_mps_file_as_inputs(part, value, expected, tmp_path):
    (tmp_path / "p.mps").write_text(MPS)
    result = Design(load(tmp_path / "p.mps", parameters={part: 0.1})).solve({part: value})[0]
    assert result.status == "converged"
    assert x_error(result.x, expected) <= 1e-3


def test_limits_refuse_at_once(tmp_path, monkeypatch):
    with pytest.raises(OptigateError, match="20,000"):
        problem('minimize = "sum(x)"\n[variables]\nx = {size = 1000000}', tmp_path)
    with pytest.raises(OptigateError, match="nested"):
        problem(f'minimize = "{"sin(" * 150}x{")" * 150}"\n[variables]\nx = {{}}', tmp_path)
    monkeypatch.setattr(limits, "FILE_BYTES", 2**20)
    (tmp_path / "bomb.mps.gz").write_bytes(gzip.compress(b" " * 2**21))
    with pytest.raises(OptigateError, match="limit of 1 MiB"):
        load(tmp_path / "bomb.mps.gz")


@needs_shared
@pytest.mark.parametrize(
    "entry",
    [
        pytest.param(e, marks=[] if "DPKLO1" in e["file"] else pytest.mark.slow, id=e["file"])
        for e in shared_json("data/optima.json")
    ],
)
def test_public_problems(entry):
    design = Design(DATA / entry["file"])
    for result in (design.solve(model=model)[0] for model in ("float", "fixed")):
        assert result.status == entry["status"].replace("optimal", "converged")
        if result.status == "converged":
            assert abs(result.objective - entry["f_star"]) <= 1e-3 * max(1, abs(entry["f_star"]))
            assert result.violation <= 1e-3
            assert not entry["unique"] or x_error(result.x, entry["x_star"]) <= 1e-3


def test_cvxpy_keeps_names_shapes_and_the_objective():
    x, gain = cp.Variable((2, 2), name="X 1", nonneg=True), cp.Variable(name="gain")
    target = cp.Parameter((2, 2), name="target", value=TABLE)
    model = cp.Problem(cp.Maximize(3 + gain - cp.sum_squares(x - target) - cp.abs(gain - 1) * 2), [cp.sum(x) <= 5])
    design = Design(from_cvxpy(model))
    target.value = TABLE * 1.05
    model.solve()
    result = design.solve({"target": target.value})[0]
    assert x_error(result.variables["X 1"], x.value) <= 2e-3
    assert result.objective == pytest.approx(model.value, abs=3e-2)


def test_cvxpy_refuses_by_name():
    x, a = cp.Variable(2), cp.Parameter(2, name="row", value=[1, 2])
    with pytest.raises(OptigateError, match="row is inside a matrix"):
        from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x)), [a @ x >= 1]))
    assert a.value.tolist() == [1, 2]
    with pytest.raises(OptigateError, match="whole is integer"):
        from_cvxpy(cp.Problem(cp.Minimize(cp.Variable(name="whole", integer=True))))


@needs_shared
@pytest.mark.slow
def test_one_core_traces_the_hang_seng_frontier(tmp_path):
    numbers = np.array((DATA / "portfolio/port1.txt").read_text().split(), dtype=float)
    (mean, deviation), pairs = numbers[1:63].reshape(31, 2).T, numbers[63:].reshape(-1, 3)
    correlation, (i, j) = np.zeros((31, 31)), pairs[:, :2].astype(int).T - 1
    correlation[i, j] = correlation[j, i] = pairs[:, 2]
    covariance = correlation * np.outer(deviation, deviation)
    returns, variances = np.loadtxt(DATA / "portfolio/portef1.txt")[np.linspace(0, 1999, 100).astype(int)].T
    x, target = cp.Variable(31, name="x"), cp.Parameter(name="target")
    model = cp.Problem(cp.Minimize(cp.quad_form(x, covariance)), [mean @ x == target, cp.sum(x) == 1, x >= 0])
    built = Design(from_cvxpy(model, ranges={"target": (returns.min(), returns.max())})).build(tmp_path)
    checked = built.verify({"target": returns})
    assert checked.passed
    assert [r.x @ covariance @ r.x for r in checked.results] == pytest.approx(variances, rel=0.01)
