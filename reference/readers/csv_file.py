"""Tables of numbers as spreadsheets save them. What could be read in two ways is refused."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from optigate.reference.support import limits
from optigate.reference.support.arrays import Floats
from optigate.reference.support.errors import OptigateError

from .text import read_text

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": "", "∞": "inf", "，": ","})
Row = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class Table:
    header: list[str] | None
    values: Floats


def _numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _wordy(cell: str) -> bool:
    """Whether a cell is a label, and not a number or an attempt at one."""
    attempt = re.match(r"[+-]?[.,]?\d|#|n/?a$|null$|none$", cell, re.IGNORECASE)
    return bool(cell) and not attempt and not _numeric(cell)


def _split(lines: list[tuple[int, str]], delimiter: str | None) -> list[Row]:
    rows = []
    for number, line in lines:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if delimiter else line.split()
        except csv.Error as error:
            raise OptigateError(f"line {number}: {error}") from None
        cells = [cell.strip().removeprefix("'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows


def _delimiter(lines: list[tuple[int, str]], columns: int | None) -> str | None:
    """Judged on the lines of numbers, since a title may hold anything."""
    bare = [re.sub(r'"[^"]*"', "0", line) for _, line in lines]
    data = [line for line in bare if len(re.findall(r"[^\W\d_eE]", line)) < len(re.findall(r"\d", line))] or bare
    for delimiter in ";\t|":
        if any(delimiter in line.strip() for line in data):
            return delimiter
    if not any("," in line for line in data):
        return None if any(len(line.split()) > 1 for line in data) else ","
    if all(re.fullmatch(r"\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?\s*", line) for line in data):  # One column of 1,5 or two?
        titles = [line for line in bare if line not in data]
        single = any("," not in line or re.search(r",0\d", line) for line in data)
        if (
            single
            or columns == 1
            or (columns is None and titles and "," not in titles[-1] and len(titles[-1].split()) == 1)
        ):
            return ";"
    return ","


def _without_titles(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """The header, and the rows of numbers without a column of labels or pandas' index."""
    labelled = all(_wordy(cells[0]) for _, cells in rows[-2:]) and len(rows[-1][1]) > 1
    header = None
    while rows:
        cells = rows[0][1]
        counting = cells[1:] == [str(i) for i in range(len(cells) - 1)] and not cells[0]
        titled = not any(map(_numeric, cells)) and any(map(_wordy, cells))
        if not (counting or titled or (_wordy(cells[0]) and not labelled and len(cells) != len(rows[-1][1]))):
            break
        header, rows = cells, rows[1:]
    if header is None and len(rows) > 1 and len(first := rows[0][1]) > 2:
        decimals = all(not cell.lstrip("+-").isdigit() for _, cells in rows[1:] for cell in cells)
        if decimals and first == [str(i) for i in range(len(first))]:
            raise OptigateError(f"line {rows[0][0]} may be a header or data; name the columns, or write 0.0, 1.0, ...")
    indexed = header is not None and not header[0] and all(cells[0].isdigit() for _, cells in rows)
    if rows and (indexed or (labelled and all(_wordy(cells[0]) for _, cells in rows))):
        rows = [(number, cells[1:]) for number, cells in rows]
        header = header and header[-len(rows[0][1]) :]
    return header, rows


def _without_remarks(header: list[str], rows: list[Row], wanted: Sequence[str]) -> tuple[list[str], list[Row]]:
    """Drop the columns that hold no number at all, unless their title is a wanted name."""
    padded = [(number, cells + [""] * (len(header) - len(cells))) for number, cells in rows]
    names = tuple(name.lower() for name in wanted)
    remarks = {
        place
        for place, title in enumerate(header)
        if re.sub(r"[\W_\d]+$", "", title.lower()) not in names
        and not any(_numeric(cells[place]) for _, cells in padded)
    }
    header, *kept = (
        [c for i, c in enumerate(cells) if i not in remarks] for cells in (header, *(c for _, c in padded))
    )
    return header, [(number, cells) for (number, _), cells in zip(rows, kept, strict=True)]


def read_table(path: Path, columns: int | None = None, wanted: Sequence[str] = ()) -> Table:
    """`columns` is the width that the caller expects, which settles whether 1,5 is one number or two.

    A caller that names the columns it has `wanted` lets others hold text.
    """
    text = read_text(path).translate(_PLAIN)
    lines = [
        (n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip() and not re.match(r"\s*#(\s|$)", line)
    ]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" "), re.IGNORECASE) if lines else None
    rows = _split(lines[1:], declared[1]) if declared else _split(lines, _delimiter(lines, columns))
    header, rows = _without_titles(rows) if rows else (None, [])
    if not rows:
        raise OptigateError("the file holds no numbers")
    if header and wanted and len(header) >= len(rows[0][1]):
        header, rows = _without_remarks(header, rows, wanted)
    width = len(rows[0][1])
    if width * len(rows) > limits.ENTRIES:
        raise OptigateError(f"{width * len(rows):,} entries are past the limit of {limits.ENTRIES:,}")
    marks: dict[str, str] = {}
    for number, cells in rows:
        if len(cells) != width:
            raise OptigateError(f"line {number} has {len(cells)} values, but line {rows[0][0]} has {width}")
        for column, cell in enumerate(cells, 1):
            if not _numeric(cell) or cell.lower().endswith("nan"):
                found = f"{cell[:30]!r} is not a number" if cell else "the cell is empty"
                raise OptigateError(f"line {number}, column {column}: {found}")
            marks |= {mark: f"{cell} on line {number}" for mark in ".," if mark in cell and mark not in marks}
    if len(marks) > 1:
        raise OptigateError(f"{marks['.']} and {marks[',']} use different decimal marks; remove thousands separators")
    values = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    return Table(header if header and len(header) == width else None, values)
