"""Files that a reader could take for something else. Each gives its right value, or a refusal that names the cause."""

import numpy as np
import pytest

from optigate import OptigateError, load
from optigate.problem.sampling import given_cases
from optigate.readers.data import read_array, read_inputs
from optigate.reference.oracle.oracle import Oracle
from support import DATA, needs_shared

SCALARS = (
    'minimize = "(x - a)**2 + (x - b)**2"\n[variables]\nx = {}\n[parameters]\na = { value = 0 }\nb = { value = 0 }'
)
SAMPLED = """minimize = "sum((x - price)**2)"
[variables]
x = { size = 2 }
[parameters]
price = { size = 2, samples = { file = "samples.csv" } }"""
LABELLED = """minimize = "sum((x - [5, 6])**2) + sum((y - [7, 8])**2)"
[variables]
x = {{ size = 2, {} }}
y = {{ size = 2, {} }}"""
MPS = "NAME p\nROWS\n N cost\n {} need\nCOLUMNS\n{}\nENDATA\n"


def optima(path):
    """The optimum of each case, as results name its entries."""
    problem = load(path)
    oracle = Oracle(problem.model)
    found = [problem.unpack(optimum.x) for optimum in oracle.optima(given_cases(problem.inputs))]
    return {name: np.ravel([case[name] for case in found]).round(5).tolist() for name in found[0]}


def cases(path):
    (path.parent / "scalars.toml").write_text(SCALARS)
    found = read_inputs(path, load(path.parent / "scalars.toml").inputs)
    return {name: rows.ravel().tolist() for name, rows in found.items()}


def constant(path):
    value = read_array(path)
    return (value.toarray() if hasattr(value, "toarray") else value).tolist()


def sampled(path):
    path.with_name("samples.csv").write_bytes(path.read_bytes())
    path.with_name("sampled.toml").write_text(SAMPLED)
    return optima(path.with_name("sampled.toml"))


# Each public file's name, how it is read and its right value; then a file of the same kind, with its own value.
# A text stands for a refusal that holds it.
FAULTS = [
    ("comment.toml", optima, {"x": [2]},
     'minimize = """(x - 4)**2  # near\n + (x - 6)**2  # far"""\n[variables]\nx = {}', {"x": [5]}),
    ("constant-on-the-left.lp", optima, {"x": [3]}, "Max\n v\nst\n 2 + v <= 7\nEnd", {"v": [5]}),
    ("brackets.lp", optima, "line 4: .*round brackets", "Max\n v\nst\n 3 (v + w) <= 9\nEnd", "line 4: .*brackets"),
    ("sense-in-a-comment.mps", optima, {"x": [1], "y": [4]},
     "*SENSE:Maximize\n" + MPS.format("L", " v cost 1 need 1\nRHS\n R need 7"), {"v": [7]}),
    ("two-bounds.mps", optima, "line 12: x has two lower bounds",
     MPS.format("G", " v cost 1 need 1\nBOUNDS\n LO B v 2\n FX B v 5"), "line 9: v has two lower bounds"),
    ("column-called-name.mps", optima, {"x": [1], "name": [0], "z": [0]},
     MPS.format("G", " NAME cost 2 need 1\n w cost 1 need 1\nRHS\n R need 7"), {"NAME": [0], "w": [7]}),
    ("ranges-before-rhs.mps", optima, {"x": [10]},
     MPS.format("G", " v cost -1 need 1\nRANGES\n R need 2\nRHS\n R need 7"), {"v": [9]}),
    ("named-columns.csv", sampled, {"x": [1, 4]}, "price[1],price[0]\n6,5\n", {"x": [5, 6]}),
    ("dated.csv", sampled, {"x": [0.01, 0.02, -0.01, 0.03]},
     "Day,tin,zinc\n2031-03-04,5,6\n2031-03-05,7,8\n", {"x": [5, 6, 7, 8]}),
    ("labels-shared.toml", optima, {"buy[wheat]": [1], "buy[rye]": [2], "sell[wheat]": [3], "sell[rye]": [4]},
     LABELLED.format(*['labels = ["d", "q"]'] * 2), {"x[d]": [5], "x[q]": [6], "y[d]": [7], "y[q]": [8]}),
    ("labels-numbers.toml", optima, {"2023": [1], "2024": [2]},
     LABELLED.format("labels = [10, 20]", "start = 0"), {"10": [5], "20": [6], "y": [7, 8]}),
    ("labels-too-many.toml", optima, "2 entries and 3 labels",
     LABELLED.format('labels = ["d", "q", "0"]', "start = 0"), "2 entries and 3 labels"),
    ("dense-hessian.toml", optima, "Hessian is too large",
     'minimize = "(sum(x) - 1)**2"\n[variables]\nx = { size = 6000 }', "Hessian is too large"),
    ("header-with-units.csv", cases, {"a": [1], "b": [4]}, "b (rad),a (m)\n6,5\n", {"a": [5], "b": [6]}),
    ("header-commented.csv", cases, {"a": [1], "b": [4]}, "# b,a\n6.0e0,5.0e0\n", {"a": [5], "b": [6]}),
    ("header-unrelated.csv", cases, "names no parameter", "clock,rpm\n5,6\n", "line 1: .*names no parameter"),
    ("parameters-as-rows.csv", cases, {"a": [1, 2], "b": [4, 3]}, "b,7,8\na,5,6\n", {"a": [5, 6], "b": [7, 8]}),
    ("thousands-comma.csv", cases, "line 2", 'a,b\n"3,400",7\n', "line 2.*write 3,4000 or 3400"),
    ("thousands-point.csv", cases, "line 2", "a;b\n3.400;7\n", "line 2.*write 3.4000 or 3400"),
    ("header-of-numbers.csv", cases, "line 1 may be a header", "0,1\n5.5,6.5\n", "line 1 may be a header"),
    ("units-row.csv", cases, {"a": [1], "b": [4]}, "b,a\nNm,rpm\n6,5\n", {"a": [5], "b": [6]}),
    ("logger.csv", cases, {"a": [1.5, 3.5], "b": [2.5, 4.5]},
     "t (ms),b (V),a (V)\n0,7,5\n2,8,6\n", {"a": [5, 6], "b": [7, 8]}),
    ("header-of-years.csv", constant, "line 1 may be a header", "site,2030,2031\nhill,7,8\n", "line 1 may be a header"),
    ("currency.csv", constant, "line 1, column 1", "£7.25,1\n£8.25,2\n", "line 1, column 1"),
    ("bracketed-number.csv", constant, "line 1, column 1", "(7)\n8\n", "line 1, column 1"),
    ("matrix-market.mtx", constant, np.diag([2, 0, 1.5]).tolist(),
     "%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 7\n", [[0, 0], [7, 0]]),
]  # fmt: skip


def check(read, path, expected):
    if isinstance(expected, str):
        with pytest.raises(OptigateError, match=expected):
            read(path)
    else:
        assert read(path) == expected


@pytest.mark.parametrize(("name", "read", "_", "text", "expected"), FAULTS, ids=[fault[0] for fault in FAULTS])
def test_each_kind_of_file(name, read, _, text, expected, tmp_path):
    (tmp_path / name).write_text(text, encoding="utf-8")
    check(read, tmp_path / name, expected)


@needs_shared
@pytest.mark.parametrize(("name", "read", "expected"), [f[:3] for f in FAULTS], ids=[fault[0] for fault in FAULTS])
def test_the_public_files(name, read, expected, tmp_path):
    (tmp_path / name).write_bytes((DATA / "misread" / name).read_bytes())
    check(read, tmp_path / name, expected)
