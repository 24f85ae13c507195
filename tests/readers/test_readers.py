import gzip

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from optigate import Design, OptigateError, load
from optigate.readers.data import read_array
from optigate.support import limits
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


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('minimize = "x"\nconstraints = ["x >= 1"]\n[variables]\nx = {}', "did you mean 'subject_to'"),
        ('minimize = "x"\n[variables]\nx = {}\nconstraints = ["x >= 1"]', "above the first .* call it 'subject_to'"),
        ('minimize = "x"\n[variables]\nx = {}\n[solver]\nsubject_to = ["x >= 1"]', "move subject_to above"),
        ('minimize = "x"\n[variables]\nx = { lb = 0 }', "did you mean 'min'"),
    ],
)
def test_a_wrong_key_gets_the_right_hint(text, message, tmp_path):
    with pytest.raises(OptigateError, match=message):
        problem(text, tmp_path)
