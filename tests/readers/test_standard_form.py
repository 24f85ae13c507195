"""MPS and LP files: each reads back as it was meant, or is refused. None is read as something else."""

from dataclasses import dataclass
from itertools import chain

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from optigate import OptigateError
from optigate.readers.standard_form import read_arrays
from support import DATA, needs_shared, shared_json

INF = np.inf
NAMES = ["x", "y2", "name", "NAME", "RHS", "max", "st", "bin", "e1", "flow(1,2)", "v[0]", "inflow", "_C1", "free"]
VALUES = st.sampled_from([0, 0, 1, -1, 2.5, -0.125, 300, 2**-45])
LIMITS = st.sampled_from([(0, INF), (-INF, INF), (-INF, 4), (-2, INF), (1, 1), (-3, -1), (0.5, 8)])


@dataclass
class Program:
    names: list
    maximise: bool
    offset: float
    costs: list
    hessian: np.ndarray
    matrix: list
    rows: list
    bounds: list


@st.composite
def programs(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    vector = st.lists(VALUES, min_size=len(names), max_size=len(names))
    matrix = draw(st.lists(vector, max_size=3))
    half = np.tril([draw(vector) for _ in names]) * draw(st.booleans())
    rows = [draw(LIMITS.filter(lambda limits: limits != (-INF, INF))) for _ in matrix]
    bounds = [draw(LIMITS) for _ in names]
    return Program(names, draw(st.booleans()), draw(VALUES), draw(vector), half + half.T, matrix, rows, bounds)


def as_mps(p, pick):
    indent = pick([" ", "    ", "\t", ""])
    number = pick([repr, "{:.17E}".format, lambda value: f"{value:+.17e}".replace("e", "D")])
    case = pick([str.upper, str.lower])

    def line(*words):
        return indent + "  ".join(word if isinstance(word, str) else number(float(word)) for word in words)

    sense = "MAX" if p.maximise else "MIN"
    lines = pick([[f"*SENSE:{sense.title()}imize", "NAME t"], ["NAME", "OBJSENSE", f" {sense}"], [f"OBJSENSE {sense}"]])
    lines += [case("ROWS"), line("N", "obj")]
    rhs = [line("obj", -p.offset)]
    ranges = []
    for index, (low, high) in enumerate(p.rows):
        kind = pick([k for k, possible in (("L", high < INF), ("G", low > -INF), ("E", high - low < INF)) if possible])
        lines.append(line(kind, f"r{index}"))
        rhs.append(line(*pick([["obj"], []]), f"r{index}", high if kind == "L" else low))
        ranges += [line("R", f"r{index}", high - low)] * (high - low < INF)
    lines.append(case("COLUMNS"))
    for place, name in enumerate(p.names):
        pairs = [("obj", p.costs[place])] + [(f"r{i}", row[place]) for i, row in enumerate(p.matrix) if row[place]]
        step = pick([1, 2])
        lines += [line(name, *chain(*pairs[i : i + step])) for i in range(0, len(pairs), step)]
    bounds = []
    for name, (low, high) in zip(p.names, p.bounds, strict=True):
        lower = line("MI", "B", name) if low == -INF else line("LO", "B", name, low)
        upper = line("PL", "B", name) if high == INF else line("UP", "B", name, high)
        bounds += [line("FX", "B", name, low)] if low == high else pick([[lower, upper], [upper, lower]])
    heading = pick(["QUADOBJ", "QMATRIX", "QSECTION obj"])
    listed = p.hessian if heading == "QMATRIX" else pick([np.tril, np.triu])(p.hessian)
    quadratic = [line(p.names[i], p.names[j], listed[i, j]) for i, j in np.argwhere(listed)]
    sections = [[case("RHS"), *rhs], [case("RANGES"), *ranges], ["BOUNDS", *bounds], [heading, *quadratic]]
    return "\n".join([*lines, *chain(*pick([sections, sections[::-1]])), "* the end", case("ENDATA")])


def as_lp(p, pick):
    gap = pick([" ", "", "\n "])
    times = pick([" ", " * "])

    def terms(values, names):
        return gap.join(f"{float(value):+}{times}{name}" for value, name in zip(values, names, strict=True))

    senses = ["Maximize", "MAX", "maximise"] if p.maximise else ["Minimize", "min", "Minimum"]
    lines = ["\\* a comment *\\", pick(senses), pick(["", " obj: "]) + terms(p.costs, p.names) + f" {p.offset:+}"]
    if len(pairs := np.argwhere(np.tril(p.hessian))):
        products = [f"{p.names[i]} ^ 2" if i == j else f"{p.names[i]} * {p.names[j]}" for i, j in pairs]
        lines.append(f"+ [ {terms([p.hessian[i, j] * (1 + (i != j)) for i, j in pairs], products)} ] / 2")
    lines.append(pick(["Subject To", "s.t.", "ST", "such that"]))
    for index, (row, (low, high)) in enumerate(zip(p.matrix, p.rows, strict=True)):
        shift = pick([0, 2])
        left = terms(row, p.names) + f" + {shift}" * bool(shift)
        if low == high:
            text = f"{left} = {low + shift}"
        elif high - low < INF:
            text = pick([f"{low + shift} <= {left} <= {high + shift}", f"{high + shift} >= {left} >= {low + shift}"])
        elif high < INF:
            text = f"{left} {pick(['<=', '=<', '<', '≤'])} {high + shift}"
        else:
            text = f"{left} {pick(['>=', '=>', '>'])} {low + shift}"
        lines.append(pick([f" c{index}: ", " "]) + text + pick(["", " \\ why"]))
    lines.append("Bounds")
    for name, (low, high) in zip(p.names, p.bounds, strict=True):
        spellings = [f"{low} <= {name} <= {high}", f"{name} >= {low}\n {name} <= {high}"]
        spellings += [f"{name} free"] * ((low, high) == (-INF, INF)) + [f"{name} = {low}"] * (low == high)
        lines.append(" " + pick(spellings))
    return "\n".join([*lines, pick(["End", "END", "end"])])


@pytest.mark.parametrize(("suffix", "write"), [(".mps", as_mps), (".lp", as_lp)])
def test_random_programs_read_back(suffix, write, tmp_path):
    @settings(max_examples=120)
    @given(programs(), st.randoms(use_true_random=False))
    def check(program, random):
        path = tmp_path / f"p{suffix}"
        path.write_text(write(program, random.choice), encoding="utf-8")
        form = read_arrays(path)
        assert (form.names, form.maximise, form.offset) == (program.names, program.maximise, program.offset)
        assert form.costs.tolist() == program.costs
        assert form.matrix.toarray().tolist() == program.matrix
        assert ((0 if form.hessian is None else form.hessian.toarray()) == program.hessian).all()
        assert list(zip(form.row_lower, form.row_upper, strict=True)) == program.rows
        assert list(zip(form.lower, form.upper, strict=True)) == program.bounds

    check()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("c: 3 (x - y) <= 4", "line 4: .*round brackets"),
        ("c: x >= 2 y\n + x <= 3", "line 4: .*variables belong on the left"),
        ("c: x >= y", "line 4: .*variables belong on the left"),
        ("c: x <= 4 + 1", "line 4: .*one number on the right"),
        ("c: 1,5 x <= 4", "line 4: .*decimals with a point"),
        ("c: x <= 1,5", "line 4"),
        ("c: x/2 <= 4", "line 4"),
        ("c: x y <= 4", "line 4"),
        ("c: x <= 4;", "line 4"),
        ("c: [ x^2 ] <= 4", "only the objective"),
        ("Bounds\n 2 x <= 4", "line 5"),
        ("Bounds\n x <= 4\n x <= 5", "line 6: x has two upper bounds"),
        ("Generals\n y", "integer variables are not supported: y"),
        ("End\n c: x <= 1", "line 5: there is more after End"),
    ],
)
def test_what_the_lp_format_lacks_is_refused(body, message, tmp_path):
    (tmp_path / "p.lp").write_text(f"Minimize\n x + y\nSubject To\n{body}\nEnd\n")
    with pytest.raises(OptigateError, match=message):
        read_arrays(tmp_path / "p.lp")


MPS = "NAME\nROWS\n N obj\n L c\nCOLUMNS\n x obj 1 c 1\n y c 1\n{}\nENDATA\n"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("BOUNDS\n UP B x 1\n UP B x 2", "line 10: x has two upper bounds"),
        ("QMATRIX\n x y 1", "gives x y and not y x"),
        ("QSECTION c\n x x 1", "only the objective"),
        ("RANGES\n R obj 1", "type N"),
        ("*SENSE:Maximize\nOBJSENSE\n MIN", "both to minimise and to maximise"),
        ("ENDATA\nQUADOBJ\n x x 1", "more after ENDATA"),
        (" z c 1e16", "a coefficient of z"),
        ("QUADOBJ\n y y inf", "a coefficient of y"),
        ("RHS\n R c -1e30", "bounds of constraint 1 .* no finite value"),
        ("BOUNDS\n LO B x 1e30", "bounds of x .* no finite value"),
    ],
)
def test_doubtful_mps_is_refused(body, message, tmp_path):
    (tmp_path / "p.mps").write_text(MPS.format(body))
    with pytest.raises(OptigateError, match=message):
        read_arrays(tmp_path / "p.mps")


@pytest.mark.parametrize(
    ("kind", "width", "limits"),
    [
        ("L", -2, (3, 5)),
        ("G", -2, (5, 7)),
        ("E", -2, (3, 5)),
        ("E", 2, (5, 7)),
        ("L", 0, (5, 5)),
        ("G", 1e30, (5, INF)),
    ],
)
def test_a_range_gives_a_row_its_second_limit(kind, width, limits, tmp_path):
    (tmp_path / "p.mps").write_text(MPS.replace(" L c", f" {kind} c").format(f"RHS\n R c 5\nRANGES\n R c {width}"))
    form = read_arrays(tmp_path / "p.mps")
    assert (*form.row_lower, *form.row_upper) == limits


@needs_shared
def test_the_public_files_read_as_highs_reads_them(tmp_path):
    for entry in shared_json("data/optima.json"):
        source = DATA / entry["file"]
        if source.suffix != ".gz" and source.stem != "DPKLO1":  # HiGHS takes the name of its RHS set for a row.
            copy = tmp_path / ("p.lp" if source.suffix == ".lp" else "p.mps")
            copy.write_bytes(source.read_bytes())
            highs = highspy.Highs()
            highs.silent()
            highs.readModel(str(copy))
            form = read_arrays(source)
            lp = highs.getLp()
            a = sparse.csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), form.matrix.shape)
            assert (a != form.matrix).nnz == 0, source
            assert (list(lp.col_cost_), list(lp.col_upper_)) == (form.costs.tolist(), form.upper.tolist()), source
            assert (list(lp.row_lower_), list(lp.row_upper_)) == (form.row_lower.tolist(), form.row_upper.tolist())
