"""The layout of a table: its titles, header, units, labels and numbers.

One rule holds for every table. Each cell is used as a number, or is recognised as a title, header, label, date or
unit and reported as skipped, or causes a refusal.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from optigate.support import limits
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError

from .cells import Kind, is_unit, is_whole, kind_of, to_numbers

_LABELS = (Kind.TEXT, Kind.DATE)
_YEARS = range(1900, 2101)
_SUMMARY = re.compile(r"(grand |sub-?)?totals?:?|sum|mean|average|summe|gesamt", re.IGNORECASE)
_ROOM_FOR_LABELS = 1.05  # A table at the limit of entries may still have a header and labels.
_LISTED = 4  # The most skipped lines or columns that a notice names.


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Grid:
    """A file's or a sheet's rows that are not empty, without their empty cells at the end."""

    rows: list[Row]
    comments: list[Row]
    delimiter: str | None

    @staticmethod
    def most_cells() -> int:
        return int(limits.ENTRIES * _ROOM_FOR_LABELS)


def check_cells(count: int) -> None:
    if count > Grid.most_cells():
        raise OptigateError(f"the table is past the limit of {limits.ENTRIES:,} entries")


@dataclass(eq=False)
class Table:
    """Rows of data of one width, and the `header` above them if there is one.

    `titles` are the other lines above the data, and `skipped` says what is not used, for the user.
    """

    header: Row | None
    rows: list[Row]
    titles: list[Row]
    delimiter: str | None
    skipped: list[str] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def column(self, place: int) -> list[str]:
        return [row.cells[place] for row in self.rows]

    def title(self, place: int) -> str:
        return self.header.cells[place] if self.header else ""

    def describe(self, places: Sequence[int]) -> str:
        """Some columns by their titles, or else by their numbers."""
        names = [repr(self.title(place)[:30]) if self.title(place) else str(place + 1) for place in places[:_LISTED]]
        return _listing("column", names, len(places))

    @cached_property
    def label_columns(self) -> list[int]:
        """The columns that hold no data: labels, dates, remarks, a margin, or the index of pandas or R."""
        first = self.rows[0].cells
        found = [place for place in range(self.width) if kind_of(first[place]) is not Kind.NUMBER]
        found = [place for place in found if self._holds_labels(place)]
        if self.header is None:
            found = self._at_the_edges(found)
        elif (corner := self._untitled_index()) is not None:
            found = sorted({corner, *found})
        return found

    @cached_property
    def data_columns(self) -> list[int]:
        labels = set(self.label_columns)
        return [place for place in range(self.width) if place not in labels]

    def numbers(self, places: Sequence[int]) -> Floats:
        """The numbers in some columns, with a row for each of the table's."""
        if not places:
            raise OptigateError("the file holds no numbers")

        def place_of(index: int) -> str:
            row, column = divmod(index, len(places))
            return f"line {self.rows[row].line}, column {places[column] + 1}"

        cells = [row.cells[place] for row in self.rows for place in places]
        return to_numbers(cells, place_of, self.delimiter).reshape(len(self.rows), len(places))

    def _holds_labels(self, place: int) -> bool:
        kinds = {kind_of(cell) for cell in set(self.column(place))}
        if kinds == {Kind.EMPTY}:
            return not self.title(place)
        return kinds <= {Kind.EMPTY, *_LABELS}

    def _at_the_edges(self, places: list[int]) -> list[int]:
        """Without a header, text between numbers is a mistake, and so is text after those of a single row."""
        leading = [place for rank, place in enumerate(places) if place == rank]
        trailing = [place for rank, place in enumerate(reversed(places), 1) if place == self.width - rank]
        return sorted({*leading, *trailing}) if len(self.rows) > 1 else leading

    def _untitled_index(self) -> int | None:
        """The column of row numbers that pandas and R write before the first title."""
        titled = next((place for place in range(self.width) if self.title(place)), 0)
        if titled and all(map(is_whole, self.column(titled - 1))):
            return titled - 1
        return 0 if self.title(0) == "Unnamed: 0" else None


def lay_out(grid: Grid, names_in: Callable[[list[str]], int], *, of_cases: bool) -> Table:
    """The table in a grid. `names_in` counts the wanted names in a row of titles, which picks the header.

    `of_cases` says that each row is a case, so that a row too many would go unnoticed.
    """
    rows, notes = _without_notes(grid.rows)
    start = _first_data_row(rows, names_in)
    above = rows[:start]
    data = rows[start:]
    if _is_header_of_numbers(data):
        above.append(data.pop(0))
    width = max(len(row.cells) for row in data)
    header, units = _header(above, data, width, names_in, grid.delimiter)
    comments = [row for row in grid.comments if row.line < data[0].line]
    header = header or _commented_header(comments, width, names_in)
    if header is None:
        _check_first_row(data, of_cases)
        _check_widths(data)
    else:
        width = max(width, len(header.cells))
        _check_widths_under(header, data)
    _check_no_summary(data)
    if grid.delimiter == ",":
        _check_no_split_numbers(data, header, above)
    others = [row for row in above + comments if not (header and row.line == header.line) and row not in units]
    table = Table(header and _padded(header, width), [_padded(row, width) for row in data], others, grid.delimiter)
    notes += [row for row in grid.comments if row.line > data[0].line]
    for what, skipped in (("title or comment", others + notes), ("units", units)):
        if skipped:
            lines = [str(line) for line in sorted(row.line for row in skipped)[:_LISTED]]
            table.skipped.append(f"{_listing('line', lines, len(skipped))} ({what})")
    return table


def _listing(noun: str, first: list[str], count: int) -> str:
    more = f" and {count - len(first):,} more" if count > len(first) else ""
    return f"{noun}{'s' if count > 1 else ''} {', '.join(first)}{more}"


def _padded(row: Row, width: int) -> Row:
    return row if len(row.cells) == width else Row(row.line, row.cells + [""] * (width - len(row.cells)))


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _is_prose(row: Row) -> bool:
    """Whether a row is words, such as "2024 prices" or "Source: survey", with no number as a cell."""
    cells = _filled(row)
    kinds = set(map(kind_of, cells))
    if kinds <= set(_LABELS):
        return True
    return Kind.NUMBER not in kinds and re.search(r"\d\s+[^\W\d]{4,}|[^\W\d]{3,}\s+\w", cells[0]) is not None


def _without_notes(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows, and the notes at their foot: lines of words that an empty line sets off."""
    start = len(rows)
    while start and _is_prose(rows[start - 1]):
        start -= 1
    if not start:
        raise OptigateError("the file holds no numbers")
    if start < len(rows) and rows[start].line > rows[start - 1].line + 1:
        return rows[:start], rows[start:]
    return rows, []


def _first_data_row(rows: list[Row], names_in: Callable[[list[str]], int]) -> int:
    """Where the data begin. A logger's settings, such as "Rate,100", may come before the header."""
    last = rows[-1]
    labelled = kind_of(_filled(last)[0]) is Kind.TEXT
    start = 0
    for index, row in enumerate(rows[:-1]):
        cells = _filled(row)
        has_numbers = any(kind_of(cell) is Kind.NUMBER for cell in cells)
        is_units = index == start > 0 and all(map(is_unit, cells)) and not set(cells) <= {"1", "-"}
        if is_units or _is_prose(row) or (not has_numbers and names_in(row.cells) > labelled):
            start = index + 1
            continue
        is_setting = kind_of(cells[0]) is Kind.TEXT and (not labelled or len(row.cells) < len(last.cells))
        if not is_setting:
            break
        if not labelled and len(row.cells) < len(last.cells) and len(rows[start - 1].cells) <= len(row.cells):
            start = index + 1
    return start


def _is_header_of_numbers(data: list[Row]) -> bool:
    """Whether the first row has an empty corner above labels, or pandas' 0, 1, ... above its index."""
    first = data[0].cells
    if first[0] or len(data) < 2 or not all(first[1:]):
        return False
    corners = [row.cells[0] for row in data[1:]]
    if all(kind_of(cell) in _LABELS for cell in corners):
        return True
    return _counts_from_zero(first[1:]) and all(map(is_whole, corners))


def _counts_from_zero(cells: list[str]) -> bool:
    return all(cell == str(index) for index, cell in enumerate(cells))


def _header(
    above: list[Row], data: list[Row], width: int, names_in: Callable[[list[str]], int], delimiter: str | None
) -> tuple[Row | None, list[Row]]:
    """The header among the rows above the data, and the rows of units below it."""
    labels = [row.cells[0] for row in data]
    numbered = delimiter != "," and labels == [str(index + 1) for index in range(len(data))]
    has_row_names = width > 2 and (numbered or all(kind_of(cell) in _LABELS for cell in labels))
    fitting = []
    for row in above:
        if len(row.cells) == width - 1 and has_row_names and row.cells[0]:  # R gives its row names no title.
            fitting.append(Row(row.line, ["", *row.cells]))
        elif len(row.cells) == width or (len(row.cells) > width and delimiter and names_in(row.cells)):
            fitting.append(row)
    if not fitting:
        return None, []
    candidates = [fitting[0], *(row for row in fitting[1:] if not all(map(is_unit, _filled(row))))]
    header = max(reversed(candidates), key=lambda row: names_in(row.cells))
    units = [row for row in above if row.line > header.line]
    for row in units if names_in(header.cells) else ():
        for place, cell in enumerate(row.cells):
            if cell and not is_unit(cell) and names_in(header.cells[place : place + 1]):
                raise OptigateError(
                    f"line {row.line}, column {place + 1}: {cell[:30]!r} is neither a number nor a unit"
                )
    return header, units


def _commented_header(comments: list[Row], width: int, names_in: Callable[[list[str]], int]) -> Row | None:
    """The comment that has a word for each column, as NumPy's savetxt writes a header."""
    fitting = [row for row in comments if len(row.cells) == width and set(map(kind_of, row.cells)) == {Kind.TEXT}]
    return max(reversed(fitting), key=lambda row: names_in(row.cells), default=None)


def _check_first_row(data: list[Row], of_cases: bool) -> None:
    """Refuse a first row that may be a header of numbers: pandas' 0, 1, ..., years, or numbered columns."""
    first = [cell for cell in data[0].cells if kind_of(cell) is Kind.NUMBER]
    if len(data) < 2 or not first or not all(is_whole(cell) and len(cell) < 10 for cell in first):
        return
    values = list(map(int, first))
    if values not in (sorted(set(values)), sorted(set(values), reverse=True)):
        return
    labelled = kind_of(data[0].cells[0]) is Kind.TEXT
    below = [cell for row in data[1:] for cell in row.cells if kind_of(cell) is Kind.NUMBER]
    stands_out = not any(map(is_whole, below))
    several = len(first) > 1
    if _counts_from_zero(first):
        suspect = stands_out or (of_cases and several)
    elif all(value in _YEARS for value in values):
        suspect = (several or labelled) and not all(re.fullmatch(r"(19|20)\d\d", cell) for cell in below)
    else:
        suspect = labelled and several and stands_out
    if suspect:
        raise OptigateError(
            f"line {data[0].line} may be a header or data; give the columns names in words, "
            f"or write {first[0]}.0 if it is data"
        )


def _check_widths(data: list[Row]) -> None:
    """Refuse rows of different lengths. Only a remark at the end may be missing."""
    shortest = min(data, key=lambda row: len(row.cells))
    for row in data:
        if any(kind_of(cell) is not Kind.TEXT for cell in row.cells[len(shortest.cells) :]):
            raise OptigateError(
                f"line {shortest.line} has {len(shortest.cells)} values, but line {row.line} has {len(row.cells)}"
            )


def _check_widths_under(header: Row, data: list[Row]) -> None:
    for row in data:
        if len(row.cells) > len(header.cells):
            raise OptigateError(
                f"line {row.line} has {len(row.cells)} values, but the header on line {header.line} "
                f"has {len(header.cells)}"
            )


def _check_no_summary(data: list[Row]) -> None:
    label = _filled(data[-1])[0]
    if len(data) > 2 and _SUMMARY.fullmatch(label):
        raise OptigateError(f"line {data[-1].line}: {label!r} looks like a summary of the rows; remove or rename it")


def _check_no_split_numbers(data: list[Row], header: Row | None, above: list[Row]) -> None:
    """Refuse signs that the commas between cells also stand inside numbers, as in 1,050 or 2,5."""
    if header is not None:
        return
    for row in data:
        for place, cell in enumerate(row.cells):
            if place and cell[:1] == "0" and cell[1:2].isdigit() and is_whole(row.cells[place - 1]):
                raise OptigateError(
                    f"line {row.line}: {row.cells[place - 1]},{cell} may be one number or two; "
                    "write decimals with a point, and no thousands separators"
                )
    if above and above[-1].line + 1 == data[0].line:
        titles = above[-1].cells
        too_few = len(titles) > 1 and all(all(map(is_whole, row.cells[1:-1])) for row in data)
        split_at_blanks = len(titles) == 1 and len(titles[0].split()) == len(data[0].cells[0].split()) > 1
        if too_few or split_at_blanks:
            _check_widths_under(above[-1], data)
