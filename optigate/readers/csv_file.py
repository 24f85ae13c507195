"""Splits delimited text into rows of cells."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Collection, Iterator

from optigate.support.errors import OptigateError

from .cells import Kind, is_whole, kind_of
from .table import Grid, Row, check_cells

_PLAIN = {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "∞": "inf", "，": ",", "；": ";"}
_THOUSANDS_SPACE = re.compile("[\xa0\u202f\u2009](?<=\\d.)(?=\\d{3}(?!\\d))")
_LINE = re.compile(r"\S[^\n]*")
_COMMENT = re.compile(r"\s*(?:#+(?![,;\t|]|N/A|[A-Z/0]+[!?]|#*$)|#$|%+(?=\s*\w)|//)\s*")
_DECLARATION = re.compile(r'"?sep=(.)"? *', re.IGNORECASE)  # Excel's way to state the delimiter.
_ONE_NUMBER = re.compile(r"\s*[+-]?\d[\d']*(,\d+)?([eE][+-]?\d+)?\s*")
_RUN_TOGETHER = re.compile(r"(?!\d{1,3}( \d{3})+$).*\d\s+[+-]?\d.*")  # Two values in a cell, but not 1 200.
_DELIMITERS = ";\t|,"  # Where two fit equally, the earlier wins: 1,5;2,5 has decimal commas.
_SAMPLE_LINES = 200  # The delimiter is judged on this many lines, and this much of each.
_SAMPLE_CHARACTERS = 2000
_LINES_IN_A_CELL = 5  # The most in a quoted cell, so that a stray quote cannot swallow the table.
_MARKS_IN_A_CELL = 2  # A cell may hold a delimiter of its own in quotes, as in "1,5".

Line = tuple[int, str]


def read_grid(text: str, columns: int | None = None, names: Collection[str] = ()) -> Grid:
    """The cells of a CSV file or the like.

    Whether 1,5 is one number or two is settled by the number of `columns` that the caller expects, or by a title
    above it that is one of the `names` of single columns.
    """
    text = _plain(text)
    lines = _lines(text)
    sample = list(itertools.islice(lines, _SAMPLE_LINES))
    delimiter: str | None
    if sample and (declared := _DECLARATION.fullmatch(sample[0][1])):
        delimiter = declared[1]
        del sample[0]
    else:
        delimiter = _delimiter([line for line in sample if not _COMMENT.match(line[1])], columns, names)
    _check_at_a_glance(text, delimiter)
    rows = []
    comments = []
    total = 0
    for number, line in itertools.chain(sample, lines):
        check_cells(total + line.count(delimiter or " ") * bool(delimiter))
        if mark := _COMMENT.match(line):
            comments.append(Row(number, _comment_cells(line[mark.end() :])))
            total += 1
            continue
        cells = _cells(number, line, delimiter)
        total += len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    check_cells(total)
    return Grid(rows, comments, delimiter)


def _check_at_a_glance(text: str, delimiter: str | None) -> None:
    """Refuse a table that is far past the limit by counting marks, which is quicker than splitting its lines."""
    enough = _MARKS_IN_A_CELL * (Grid.most_cells() + 1)
    lines = text.count("\n") - 2 * text.count("\n\n")  # At least so many are not empty.
    marks = lines + text.count(delimiter) if delimiter else len(text.split(None, enough))
    check_cells(marks // _MARKS_IN_A_CELL)


def _plain(text: str) -> str:
    """The text with a word processor's characters undone."""
    if text.isascii():
        return text
    text = _THOUSANDS_SPACE.sub("'", text)
    for fancy, plain in _PLAIN.items():
        text = text.replace(fancy, plain)
    return text


def _lines(text: str) -> Iterator[Line]:
    """The lines that are not blank, with their numbers. A quoted cell may go on over the next few."""
    number = 1
    counted = position = 0
    while found := _LINE.search(text, position):
        start = text.rfind("\n", position, found.start()) + 1
        position = found.end()
        if found[0].count('"') % 2:
            rest = re.compile(rf'(?:\n[^"\n]*){{1,{_LINES_IN_A_CELL}}}"[^\n]*').match(text, position)
            if rest and re.search(r'(^|[,;\t|])"[^"]*$', found[0]):
                position = rest.end()
        number += text.count("\n", counted, start)
        counted = start
        yield number, text[start:position].replace("\n", " ")


def _cells(number: int, line: str, delimiter: str | None) -> list[str]:
    """A line's cells, split at `delimiter`, or at runs of blanks if there is none."""
    if '"' in line:
        line = line if delimiter else line.strip().replace("\t", " ")
        check_cells(line.count(delimiter or " "))
        try:
            cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
        except csv.Error as error:
            raise OptigateError(f"line {number}: {error}") from None
    else:
        cells = line.split(delimiter, Grid.most_cells())
    cells = [cell.strip().removeprefix("'") for cell in cells]  # A spreadsheet's mark of a text cell.
    return _rejoined(cells, delimiter) if "(" in line or "[" in line else cells


def _rejoined(cells: list[str], delimiter: str | None) -> list[str]:
    """The cells, with titles such as X[0,1] and `speed (m/s)` in one piece again."""
    joined: list[str] = []
    for cell in cells:
        titled = bool(joined) and joined[-1][:1].isalpha()
        if titled and re.search(r"[(\[]\d+$", joined[-1]) and re.match(r"\d+[)\]]", cell):
            joined[-1] += f",{cell}"
        elif titled and delimiter is None and re.fullmatch(r"\(\D.*\)|\[\D.*\]", cell):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _comment_cells(comment: str) -> list[str]:
    """A comment split as a header, which NumPy and others write that way with any delimiter."""
    comment = re.sub(r"^\w[\w ]*:", "", comment[: _SAMPLE_LINES * _SAMPLE_CHARACTERS])  # As in "columns: b, a".
    outside_brackets = re.sub(r"\[.*?\]", "", comment)
    delimiter = next((mark for mark in _DELIMITERS if mark in outside_brackets), None)
    return _cells(0, comment.replace('"', ""), delimiter)


def _delimiter(lines: list[Line], columns: int | None, names: Collection[str]) -> str | None:
    """The delimiter that gives the most numbers and the fewest broken ones; None for blanks."""
    texts = [line[:_SAMPLE_CHARACTERS] for _, line in lines]
    if _is_one_column(lines, columns, names):
        return ";"
    unquoted = [re.sub(r'"[^"]*"', "0", text).strip() for text in texts]
    numeric = [text for text in unquoted if re.search(r"(?<![^\W\d])\d|inf", text, re.IGNORECASE)]
    present = [mark for mark in _DELIMITERS if any(mark in text for text in numeric)]
    best = max(present, key=lambda mark: _score(texts, mark), default=None)
    if best is None:
        return None if _has_blank_columns(texts) else "\t"
    cells = [cell for text in texts for cell in _cells(0, text, best)]
    run_together = any(kind_of(cell) is Kind.SPOILT and _RUN_TOGETHER.fullmatch(cell) for cell in cells)
    fits_badly = run_together or Kind.NUMBER not in map(kind_of, cells)
    return None if fits_badly and _score(texts, None) > _score(texts, best) else best


def _has_blank_columns(texts: list[str]) -> bool:
    """Whether the last line with a number has several cells. In one column, a title keeps its blanks."""
    for text in reversed(texts):
        cells = _cells(0, text, None)
        if any(kind_of(cell) is Kind.NUMBER for cell in cells):
            return len(cells) > 1
    return False


def _score(texts: list[str], delimiter: str | None) -> int:
    """How many numbers a delimiter gives, less the cells that look like pieces of numbers."""
    numbers = broken = 0
    for text in texts:
        for cell in _cells(0, text, delimiter):
            kind = kind_of(cell)
            numbers += kind is Kind.NUMBER and not cell.endswith(",")
            broken += kind is Kind.SPOILT or bool(re.search(r"[;\t|] *[+-]?\d", cell))
    return numbers - broken


def _is_one_column(lines: list[Line], columns: int | None, names: Collection[str]) -> bool:
    """Whether lines such as 1,5 are one column with decimal commas."""
    start = next((index for index, (_, line) in enumerate(lines) if _ONE_NUMBER.fullmatch(line)), len(lines))
    data = [line.strip() for _, line in lines[start:]]
    if not all(_ONE_NUMBER.fullmatch(line) for line in data) or all(map(is_whole, data)):
        return False
    above = [line.strip() for _, line in lines[:start]]
    if any(kind_of(cell.strip()) is Kind.NUMBER for line in above[-1:] for cell in re.split("[,;\t]", line)):
        return False
    title = above[-1].strip('"') if above else ""
    if "," in title:
        return False
    if title in names or any(re.search(r",0\d", line) for line in data):
        return True
    if columns is not None:
        return columns == 1
    if any("," not in line for line in data):
        return True
    if len(title.split()) == 1:
        raise OptigateError(
            f"line {lines[start][0]}: {data[0]} may be one number or two; "
            "write decimals with a point, or give each column a title"
        )
    return False
