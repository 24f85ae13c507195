"""Tables: each reads back as it was meant, or is refused. None is read as something else."""

import datetime
import logging
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from odf import opendocument, table
from scipy import sparse

from optigate import OptigateError
from optigate.readers.data import Samples, read_array, read_inputs
from optigate.support import limits

TABLE = [[1.5, -2.0], [0.25, 4.0]]


def declared(**shapes):
    return {name: SimpleNamespace(shape=shape) for name, shape in shapes.items()}


TWO = declared(a=(), b=())


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", name="t.csv"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


def cases_of(path, inputs=TWO):
    return {name: rows.ravel().tolist() for name, rows in read_inputs(path, inputs).items()}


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
        (",2023,2024\nnorth,1.5,-2\nsouth,0.25,4\n", "utf-8"),
        ('"u" "v"\n"1" 1.5 -2\n"2" 0.25 4\n', "utf-8"),
        ('"gain\n(V)",offset\n1.5,-2\n0.25,4\n\nSource: bench test\n', "utf-8"),
        ("Rate,100\nwhen,u,v\n2024-01-02 10:00,1.5,-2\n2024-01-02 10:01,0.25,4\n", "utf-8"),
        ("```csv\n1.5,-2\n0.25,4\n```\n", "utf-8"),
        ("1,5 -2\n0,25 4\n", "utf-8"),
        ("% MATLAB\n1.5D+00, -2\n0.25,\t4\n", "utf-8"),
    ],
)
def test_tables_as_people_save_them(text, encoding, saved):
    assert read_array(saved(text, encoding)).tolist() == TABLE


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1\n-2,-3\n", [[0, 1], [-2, -3]]),
        ('"1,200.5",950\n3,"1,000"\n', [[1200.5, 950], [3, 1000]]),
        ("1.200,5;950\n3;1.000\n", [[1200.5, 950], [3, 1000]]),
        ("1\xa0200,5\n3\n", [1200.5, 3]),
        ("1.125,2\n", [1.125, 2]),
        ("c[1],c[0]\n4,1\n", [1, 4]),
        ("c[1],4\nc[0],1\n", [1, 4]),
        ("unit price\n1\n2\n", [1, 2]),
    ],
)
def test_constants(text, expected, saved):
    assert read_array(saved(text), name="c").tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3\n4.5,5", "line 2 has 1 values"),
        ("1.x,2\n3,4", "line 1, column 1"),
        ("abc,2\n3,4", "line 1, column 1"),
        ("1,x,2", "line 1, column 2"),
        ("1,,2\n3,4,5", "cell is empty"),
        ("1,nan\n2,3", "line 1, column 2"),
        ("a,b\nn/a,n/a\n2,3", "line 2"),
        ("1.000;2,5\n3;4", "decimal marks"),
        ("0,1,2\n0.5,1.5,2.5", "header or data"),
        ("site,2030,2031\nhill,7,8\n", "header or data"),
        ("€7,1\n€8,2\n", "line 1, column 1"),
        ("USD 7,1\nUSD 8,2\n", "line 1, column 1"),
        ("5%,1\n6%,2\n", "line 1, column 1"),
        ("(7.5)\n8\n9\n", "line 1, column 1"),
        ("#DIV/0!,1\n2,3\n", "line 1, column 1"),
        ("u,v\n1,5,2,5\n", "line 2 has 4 values"),
        ("1,050,3\n2,100,4\n", "one number or two"),
        ("gain\n1,2\n3,4\n", "one number or two"),
        ("hill,1,2\ndale,3,4\nTotal,4,6\n", "summary"),
        ("a,b\n", "no numbers"),
    ],
)
def test_doubtful_tables_are_refused(text, message, saved):
    with pytest.raises(OptigateError, match=f"t.csv: .*{message}"):
        read_array(saved(text))


def test_one_column_of_decimal_commas(saved):
    path = saved("1,5\n2,25\n")
    assert read_array(path, name="p", samples=Samples(())).tolist() == [1.5, 2.25]
    assert read_array(path, name="p", samples=Samples((2,))).tolist() == [[1, 5], [2, 25]]
    assert cases_of(saved("b\n1,5\n")) == {"b": [1.5]}


@pytest.mark.parametrize(
    "text",
    [
        "B,run,a,remark\n7,0,5,checked\n8,0,6\n",
        "b [mA],a / V\n7,5\n8,6\n",
        "b (A) a (V)\n7 5\n8 6\n",
        "# b, a\n7 5\n8 6\n",
        "#b;a\n7;5\n8;6\n",
        "% columns: b a\n7 5\n8 6\n",
        "b,a\nrad/s,degC\n7,5\n8,6\n",
        "V,A\nb,a\n7,5\n8,6\n",
        "Logger,LX2\nRate,100\nt,a,b\ns,V,A\n0.0,5,7\n0.1,6,8\n",
        "b,7,8\na,5,6\n",
        "name,first,second\nb,7,8\na,5,6\n",
        "5,7\n6,8\n",
        "2024-05-01,5,7\n2024-05-02,6,8\n",
        ",0,1\n0,5,7\n1,6,8\n",
    ],
)
def test_cases_go_by_name(text, saved):
    assert cases_of(saved(text)) == {"a": [5, 6], "b": [7, 8]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("clock,rpm\n5,7\n", "names no parameter"),
        ("clock,rpm\ns,A\n5,7\n", "names no parameter"),
        ("# clock,rpm\n5,7\n", "names no parameter"),
        ("# first b and then a\n7,5\n", "looks like a header"),
        ("a,bb\n5,7\n", "'bb' is no parameter"),
        ("a,b,a\n5,7,6\n", "one more of that name"),
        ("a,b\nx5,x7\n5,7\n", "line 2, column 1"),
        ('a,b\n"3,400",7\n', "write 3,4000 or 3400"),
        ("a;b\n3.400;7\n", "write 3.4000 or 3400"),
        ("a\tb\n3.400\t7\n", "thousands separator"),
        ("0,1\n5,7\n", "header or data"),
        ("a,5,6\nc,7,8\n", "'c' is none"),
    ],
)
def test_doubtful_cases_are_refused(text, message, saved):
    with pytest.raises(OptigateError, match=message):
        read_inputs(saved(text), TWO)


@pytest.mark.parametrize("header", ["q[1],q[0]", "Q2,Q1", "q_1 (m),q_0 (m)", "q(2),q(1)"])
@pytest.mark.parametrize("shape", [(2,), None])
def test_samples_and_inputs_share_their_names(header, shape, saved):
    path = saved(f"{header}\n7,5\n")
    assert read_array(path, name="q", samples=Samples(shape)).tolist() == [[5, 7]]
    assert cases_of(path, declared(q=(2,))) == {"q": [5, 7]}


def test_the_entries_of_a_matrix(saved):
    path = saved("M[1,0],M[0,0],M[0,1],M[1,1]\n3,1,2,4\n")
    assert cases_of(path, declared(M=(2, 2))) == {"M": [1, 2, 3, 4]}
    with pytest.raises(OptigateError, match=r"no column q\[1\]"):
        read_inputs(saved("q[0],q[2]\n1,2\n"), declared(q=(3,)))


def test_it_says_what_it_matched_and_skipped(saved, caplog):
    caplog.set_level(logging.INFO, "optigate")
    read_inputs(saved("Bench 3\nTime (s),b (A),a (V)\n0,7,5\n"), TWO)
    read_array(saved("Day,gold,tin\n2024-05-01,5,7\n"), name="q", samples=Samples((2,)))
    assert caplog.messages == [
        "t.csv: a from column 'a (V)'; b from column 'b (A)'; skipped line 1 (title or comment), column 'Time (s)'",
        "t.csv: the header names no parameter, so q takes columns 'gold', 'tin' in order; skipped column 'Day'",
    ]


def test_the_limit_holds_while_reading(saved, monkeypatch):
    monkeypatch.setattr(limits, "ENTRIES", 100)
    assert read_array(saved("1.5,2\n" * 50)).shape == (50, 2)
    for text in ("1.5,2\n" * 60 + '"', "1.5," * 200, "1 " * 200, "# note\n" * 200):
        with pytest.raises(OptigateError, match="limit of 100 entries"):
            read_array(saved(text))


def write_xlsx(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_excel_workbooks(tmp_path):
    day = datetime.date(2024, 5, 1)
    path = write_xlsx(tmp_path / "t.xlsx", log=[["Bench"], [], ["day", "b", "a"], [day, 1.234, 5], [day, 8, 6]])
    assert cases_of(path) == {"a": [5, 6], "b": [1.234, 8]}
    assert read_array(path, "a").tolist() == [5, 6]
    path = write_xlsx(tmp_path / "t.xlsx", Q=TABLE, R=[[3]])
    assert read_array(path, "Q").tolist() == read_array(path, name="Q").tolist() == TABLE
    assert read_array(path, sheet="R") == 3
    with pytest.raises(OptigateError, match="'Q', 'R' all hold numbers"):
        read_array(path)


@pytest.mark.parametrize(
    "rows",
    [
        [[1.5, 2], [3, "#DIV/0!"]],
        [[1.5, 2], ["#N/A", "#N/A"]],
        [["#N/A", 2.5], ["#N/A", 3]],
        [[1.5, "=A1*2"], [3, "=A2*2"]],
        [[1.5, True], [3, False]],
    ],
)
def test_a_cell_without_a_number_does_not_vanish(rows, tmp_path):
    with pytest.raises(OptigateError, match=r"line|column|cell"):
        read_array(write_xlsx(tmp_path / "t.xlsx", data=rows))


def test_a_far_cell_is_refused_before_its_rectangle_is_made(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ9000"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(OptigateError, match="past the limit"):
        read_array(tmp_path / "t.xlsx")


def test_open_document_workbooks(tmp_path):
    book = opendocument.OpenDocumentSpreadsheet()
    book.spreadsheet.addElement(sheet := table.Table(name="data"))
    for values in TABLE:
        sheet.addElement(row := table.TableRow())
        for value in values:
            row.addElement(table.TableCell(valuetype="float", value=value))
    book.save(tmp_path / "t.ods")
    assert read_array(tmp_path / "t.ods").tolist() == TABLE


def test_matrix_market(tmp_path, saved):
    symmetric = np.array([[2, -1], [-1, 0.5]])
    for matrix in (np.array(TABLE), sparse.coo_array(TABLE), sparse.coo_array(symmetric)):
        scipy.io.mmwrite(tmp_path / "t.mtx", matrix)
        assert (sparse.coo_array(read_array(tmp_path / "t.mtx")).toarray() == sparse.coo_array(matrix).toarray()).all()
    head = "%%MatrixMarket matrix coordinate real general\n% note\n"
    assert read_array(saved(head + "2 1 1\n2 1 +1.5E0\n", name="t.txt")).tolist() == [0, 1.5]
    for body, message in (
        ("2 2 1\n1 1 1,5\n", "line 4"),
        ("2 2 2\n1 1 1\n1 1 2\n", "twice"),
        ("2 2 2\n1 1 1\n", "cannot read"),
        ("2 2 3000000\n", "limit"),
    ):
        with pytest.raises(OptigateError, match=message):
            read_array(saved(head + body))


NUMBERS = st.one_of(
    st.integers(-3, 3), st.integers(-30000, 30000), st.integers(-(10**7), 10**7).map(lambda n: n / 1000)
)


@st.composite
def spelt_tables(draw):
    """A table of cases for p0, p1, ..., and one way to save it."""
    width = draw(st.integers(1, 4))
    values = draw(st.lists(st.lists(NUMBERS, min_size=width, max_size=width), min_size=1, max_size=4))
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", " ", "|"]))
    decimal_comma = draw(st.booleans())
    # Only where a locale's own delimiter shows it can a point between thousands be told from a decimal one.
    grouped = draw(st.booleans()) and (not decimal_comma or (delimiter == ";" and width > 1))
    style = draw(st.sampled_from(["", ".3f", ".9e"]))

    def cell(value):
        text = format(value, "," * grouped + style)
        text = text.translate(str.maketrans(".,", ",.")) if decimal_comma else text
        return f'"{text}"' if "," in text and "," in delimiter else text

    header = draw(st.sampled_from([None, "{}", "{} (V)", '"{}"', "{} [m/s]"]))
    order = draw(st.permutations(range(width))) if header else range(width)
    rows = [[cell(row[place]) for place in order] for row in values]
    label = draw(st.sampled_from([None, "2024-05-0{}", "0{}.05.2024", "case_{}"]))
    if label:
        rows = [[label.format(index + 1), *row] for index, row in enumerate(rows)]
    lines = [delimiter.join(row) for row in rows]
    if header:
        titles = ["when"] * bool(label) + [header.format(f"p{'abcd'[place]}") for place in order]
        comment = draw(st.sampled_from(["", "", "# "]))
        units = [delimiter.join(["V"] * len(titles))] * (not comment and draw(st.booleans()))
        lines = [comment + delimiter.join(titles), *units, *lines]
    lines = draw(st.sampled_from([[], ["Bench results", ""], ["# exported today by the logger"]])) + lines
    return values, draw(st.sampled_from(["\n", "\r\n"])).join(lines)


def test_random_tables_read_back_or_are_refused(saved):
    outcomes = []

    @settings(max_examples=400)
    @given(spelt_tables())
    def check(spelt):
        values, text = spelt
        inputs = declared(**{f"p{letter}": () for letter in "abcd"[: len(values[0])]})
        try:
            cases = read_inputs(saved(text), inputs)
        except OptigateError:
            outcomes.append(False)
            return
        outcomes.append(True)
        assert np.hstack([cases[name] for name in inputs]).tolist() == values

    check()
    assert np.mean(outcomes) > 0.8
